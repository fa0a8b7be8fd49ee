"""The base of every table of settings, and the wording of its faults."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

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
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config.get("extra") == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {nearest(str(key), cls.model_fields)}")
        return given


SettingsT = TypeVar("SettingsT", bound=Settings)


def parse(kind: type[SettingsT], given: Any, place: str) -> SettingsT:
    """Validate settings, reporting every fault under the key that the user wrote."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        by_key: dict[str, list[str]] = {}
        for fault in error.errors():
            key = _written_key(fault["loc"], given, missing=fault["type"] == "missing")
            by_key.setdefault(key, []).append(_cause(fault))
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
    return ".".join([*parts, str(location[-1])] if missing else parts)


def _cause(fault: Any) -> str:
    if fault["type"] == "missing":
        return "this key is required; add it"
    message = str(fault["msg"]).removeprefix("Value error, ").replace("Input should", "should")
    shown = fault["type"] != "value_error" and isinstance(fault["input"], str | int | float)
    return f"{message}, not {fault['input']!r}" if shown else message
