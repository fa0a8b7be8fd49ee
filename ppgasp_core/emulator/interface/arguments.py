"""Turns the arguments of `fit` into the settings of a study file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError, nearest
from ...gp.settings import InputSettings, ModelSettings
from ...settings import parse


def array_names(count: int, inputs: Mapping[Any, Any] | None) -> list[str]:
    """`inputs` names a plain array's columns, in order, if it lists them all."""
    automatic = [f"x{column}" for column in range(count)]
    naming = inputs and len(inputs) == count and all(isinstance(key, str) and key not in automatic for key in inputs)
    return list(inputs or ()) if naming else automatic


def _named(key: Any, names: list[str]) -> Any:
    return names[key] if isinstance(key, int | np.integer) and -len(names) <= key < len(names) else key


def input_settings(names: list[str], inputs: Mapping[Any, InputSettings]) -> dict[str, InputSettings]:
    described = {_named(key, names): entry for key, entry in inputs.items()}
    for name in described.keys() - set(names):
        raise InputError(f"inputs: x has no column {name!r}. {nearest(str(name), names)}")
    return {name: described.get(name, InputSettings()) for name in names}


def described_inputs(inputs: Any) -> dict[Any, InputSettings]:
    """Each entry is a table as under [inputs], a pair (low, high), or any other list: its categories."""
    if not isinstance(inputs, Mapping):
        raise InputError('inputs: give a dictionary by name, such as {"volume": (5, 7), "direction": {"period": 360}}.')

    def table(entry: Any) -> Any:
        words = isinstance(entry, tuple | list) and all(isinstance(each, str) for each in entry)
        if words or (isinstance(entry, list) and len(entry) > 2):
            return {"categories": list(entry)}
        pair = isinstance(entry, tuple | list) and len(entry) == 2
        return {"low": entry[0], "high": entry[1]} if pair else dict(entry) if isinstance(entry, Mapping) else entry

    return {name: parse(InputSettings, table(entry), f"inputs.{name}") for name, entry in inputs.items()}


def whole_number(value: Any, name: str, lowest: int = 0) -> int:
    if not isinstance(value, int | float | np.integer) or not float(value).is_integer() or value < lowest:
        raise InputError(f"{name}: give a whole number from {lowest} up, not {value!r}.")
    return int(value)


def model_settings(names: list[str], model: dict[str, Any]) -> ModelSettings:
    """Python callers may give inputs by position, and a value for each input as a sequence."""
    model = {key: value for key, value in model.items() if not callable(value) or key != "trend"}
    if isinstance(model.get("trend"), list | tuple):
        model["trend"] = [_named(key, names) for key in model["trend"]]
    for key in ModelSettings.BY_INPUT:
        value = model.get(key)
        if hasattr(value, "items"):
            model[key] = {_named(name, names): each for name, each in value.items()}  # type: ignore[union-attr]
        elif value is not None:
            values = np.ravel(value).tolist()
            values *= len(names) if len(values) == 1 else 1
            if len(values) != len(names):
                raise InputError(f"{key}: give a value for each of the {len(names)} inputs, not {len(values)}.")
            model[key] = dict(zip(names, values, strict=True))
    return parse(ModelSettings, model, "fit")
