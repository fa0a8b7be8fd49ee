"""The base of every table of settings, and the wording of its faults."""

import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from .errors import InputError, nearest


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_no_boolean)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_no_boolean)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_no_boolean)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_no_boolean)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        if not isinstance(given, Mapping | cls):
            needed = [key for key, field in cls.model_fields.items() if field.is_required()]
            keys = ", ".join(f"{key} = ..." for key in (needed or list(cls.model_fields))[:2])
            raise PydanticCustomError("table_type", "should be a table", {"example": f"{{ {keys} }}"})
        if isinstance(given, dict) and cls.model_config.get("extra") == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {nearest(str(key), cls.model_fields)}")
        return given


SettingsT = TypeVar("SettingsT", bound=Settings)
_WORDS = {
    "table_type": "should be a table, such as {written}{example}",
    "dict_type": "should be a table of names, such as {written}{{ name = ... }}",
    "missing": "has too few values; add the rest",
    "too_short": "should list {min_length} or more values",
    "too_long": "should list no more than {max_length} values",
    "string_too_short": "should hold some text",
    "string_type": 'should be text in "quotes"',
    **dict.fromkeys(("list_type", "tuple_type", "set_type"), "should be a list, such as {written}[..., ...]"),
    **dict.fromkeys(("float_type", "float_parsing"), "should be a number"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float", "int_parsing_size"), "should be a whole number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "should be true or false"),
}
"""By pydantic's type of fault, where its own words are Python's and not the study file's."""


def parse(kind: type[SettingsT], given: Any, place: str) -> SettingsT:
    """Validate settings, reporting every fault under the key that the user wrote."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        by_key: dict[str, list[str]] = {}
        for fault in error.errors():
            key = _written_key(fault["loc"], given, missing=_lacks_key(fault))
            by_key.setdefault(key, []).append(_cause(fault, key))
        lines = [
            f"{place}: {key + ': ' if key else ''}{'; or '.join(dict.fromkeys(causes))}"
            for key, causes in by_key.items()
        ]
        raise InputError("\n".join(lines)) from None


def _written_key(location: tuple[int | str, ...], given: Any, missing: bool) -> str:
    """Drop the parts of pydantic's location that name a member of a union, not a key."""
    parts = []
    for part in location:
        if isinstance(given, dict) and part in given:
            given = given[part]
            parts.append(str(part))
        elif isinstance(given, list) and isinstance(part, int) and part < len(given) and isinstance(given[part], dict):
            given = given[part]
            parts.append(str(given.get("name") or part + 1))
    return ".".join([*parts, str(location[-1])] if missing else parts)


def _lacks_key(fault: Any) -> bool:
    return fault["type"] == "missing" and isinstance(fault["loc"][-1], str)


def _cause(fault: Any, key: str) -> str:
    kind, given = fault["type"], fault["input"]
    if _lacks_key(fault):
        return "this key is required; add it"
    if kind in ("value_error", "assertion_error"):
        return str(fault["ctx"]["error"])
    name = key.rpartition(".")[2]
    written = f"{name if re.fullmatch('[A-Za-z0-9_-]+', name) else json.dumps(name, ensure_ascii=False)} = " * bool(key)
    message = (
        _WORDS[kind].format(written=written, **fault.get("ctx", {}))
        if kind in _WORDS
        else re.sub(r"^\w+ should", "should", str(fault["msg"]))
    )
    if kind in ("table_type", "dict_type") and isinstance(given, list) and given and isinstance(given[0], dict):
        return f"{message}, not a list of them; a heading takes single brackets"
    return f"{message}, not {given!r}" if isinstance(given, str | int | float) else message
