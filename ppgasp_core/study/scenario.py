"""What a scenario is: a value for each input, as users write it, and the thresholds to map."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..categories import category_codes
from ..emulator.settings import PredictionOptions
from ..errors import InputError, listing, nearest
from ..formats.numbers import parse_number
from ..gp.arrays import Array
from ..gp.settings import InputSettings
from ..paths import file_names
from ..runs.fingerprints import digest
from ..settings import parse
from .schema import Study


@dataclass(frozen=True)
class Scenario:
    x: Array
    """One row."""
    values: dict[str, float | str]
    options: PredictionOptions

    @classmethod
    def of(
        cls, study: Study, inputs: dict[str, InputSettings], given: Mapping[str, object], thresholds: list[float] | None
    ) -> "Scenario":
        for name in given:
            if name not in inputs:
                raise InputError(f"scenario: the study has no input {name!r}. {nearest(name, inputs)}")
        if missing := [name for name in inputs if given.get(name) in (None, "")]:
            raise InputError(f"scenario: no value for {listing(missing, 30)}. Give every input a value.")
        x = np.array([[_coded(name, entry, given[name]) for name, entry in inputs.items()]])
        values = {name: entry.shown(x[:, at]).item() for at, (name, entry) in enumerate(inputs.items())}
        asked = {
            "variables": ["median", "lower", "upper"],
            "level": (study.predict or study.validation).level,
            "thresholds": thresholds or (study.hazard or study.validation).thresholds or [],
        }
        return cls(x, values, parse(PredictionOptions, asked, "scenario"))

    @property
    def label(self) -> str:
        return ", ".join(f"{name}={_text(value)}" for name, value in self.values.items())

    @property
    def folder(self) -> str:
        """The digest tells apart what a file's name cannot."""
        return f"{file_names([self.label])[0]}_{digest([self.values, self.options])[:6]}"


def named_values(pairs: list[str], names: Collection[str]) -> dict[str, str]:
    """From NAME=VALUE, where either may hold an = of its own."""
    given: dict[str, str] = {}
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"--at: {pair!r} is not NAME=VALUE. Write no spaces around the =, and quote any others.")
        name = max((name for name in names if pair.startswith(f"{name}=")), key=len, default=pair.partition("=")[0])
        if (name := name.strip()) in given:
            raise InputError(f"--at: {name} is given twice. Give it once, and run again for another scenario.")
        given[name] = pair[pair.index("=", len(name)) + 1 :]
    return given


def _coded(name: str, entry: InputSettings, value: object) -> float:
    if entry.categories:
        return category_codes([value], entry.categories, f"scenario: {name}")[0]
    # 1,500 is two different numbers in two countries.
    number = None if "," in (text := str(value).strip()) else parse_number(text, ".")
    if number is None or not np.isfinite(number):
        raise InputError(f"scenario: {name}: {text[:40]!r} is not a number. Write it as 1500, 1.5 or 2e6.")
    return number + 0.0


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}".replace("e+", "e")
