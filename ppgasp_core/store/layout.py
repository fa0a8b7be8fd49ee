"""Every stored field, declared once. The simulator's own dimensions follow the leading ones."""

from dataclasses import dataclass
from typing import TypeVar

from ..errors import InputError
from ..results.base import Json

FORMAT_VERSION = 2
"""Format 1 has tables where 2 has their JSON text, no grid mapping and no shards. Both are read as they are."""
VERSION_KEY = "format_version"
KIND_KEY = "ppgasp_store"
COORDINATE_SUFFIX = "_coordinate"
Value = TypeVar("Value")


@dataclass(frozen=True)
class Variable:
    leading: tuple[str, ...]
    meaning: str
    units: str = "1"
    """A template in which {} stands for the output's units."""

    def attributes(self, output_units: str | None) -> dict[str, object]:
        if "{}" in self.units and not output_units:
            return {"long_name": self.meaning}
        return {"long_name": self.meaning, "units": self.units.format(output_units)}


_RUNS = {
    "output": Variable(("run",), "the simulator's output", "{}"),
    "mask": Variable((), "1 where a cell is modelled"),
}
_SAMPLE = ("sample",)
_EVENT = ("threshold",)
_PERIOD = ("years", "threshold")
_LEVEL = ("years", "quantile")
_RETURN = ("return_period",)

STORES: dict[str, dict[str, Variable]] = {
    "runs": _RUNS,
    "model": _RUNS,
    "predictions": {
        "mean": Variable(_SAMPLE, "predictive mean", "{}"),
        "variance": Variable(_SAMPLE, "predictive variance", "({})^2"),
        "median": Variable(_SAMPLE, "predictive median", "{}"),
        "lower": Variable(_SAMPLE, "lower bound of the predictive interval", "{}"),
        "upper": Variable(_SAMPLE, "upper bound of the predictive interval", "{}"),
        "quantiles": Variable(("quantile", "sample"), "predictive quantiles", "{}"),
        "probability": Variable(("threshold", "sample"), "probability that a run exceeds the threshold"),
        "draws": Variable(("draw", "sample"), "joint draws from the predictive distribution", "{}"),
        "latent_mean": Variable(_SAMPLE, "predictive mean on the transformed scale"),
        "latent_variance": Variable(_SAMPLE, "predictive variance on the transformed scale"),
    },
    "validation": {
        "rmse": Variable((), "root mean square error of the median", "{}"),
        "coverage": Variable((), "share of runs inside the interval"),
        "example_true": Variable(("example",), "the simulator's output in a few runs", "{}"),
        "example_predicted": Variable(("example",), "the emulator's median for those runs", "{}"),
    },
    "sensitivity": {
        "first_order": Variable(("input",), "share of the variance that the input causes alone"),
        "total": Variable(("input",), "share of the variance in which the input has a part"),
        "variance": Variable((), "variance of the emulator's mean over the inputs, on the transformed scale"),
    },
    "calibration": {
        "field": Variable((), "posterior mean of the real field", "{}"),
        "discrepancy": Variable((), "posterior mean of reality less the simulator", "{}"),
    },
    "hazard": {
        "event_probability": Variable(_EVENT, "probability that one event exceeds the threshold"),
        "event_probability_error": Variable(_EVENT, "Monte Carlo standard error of event_probability"),
        "event_probability_lower": Variable(_EVENT, "event_probability, low case"),
        "event_probability_upper": Variable(_EVENT, "event_probability, high case"),
        "outside_share": Variable(_EVENT, "share of event_probability due to inputs outside the design"),
        "probability": Variable(_PERIOD, "probability that the threshold is exceeded in the period"),
        "probability_error": Variable(_PERIOD, "Monte Carlo standard error of probability"),
        "probability_lower": Variable(_PERIOD, "probability, low case"),
        "probability_upper": Variable(_PERIOD, "probability, high case"),
        "level": Variable(_LEVEL, "quantile of the largest value in the period", "{}"),
        "level_error": Variable(_LEVEL, "Monte Carlo standard error of level", "{}"),
        "level_lower": Variable(_LEVEL, "level, low case", "{}"),
        "level_upper": Variable(_LEVEL, "level, high case", "{}"),
        "return_level": Variable(_RETURN, "value that is exceeded once in the return period, on average", "{}"),
        "return_level_error": Variable(_RETURN, "Monte Carlo standard error of return_level", "{}"),
        "return_level_lower": Variable(_RETURN, "return_level, low case", "{}"),
        "return_level_upper": Variable(_RETURN, "return_level, high case", "{}"),
        "source_share": Variable(("source", "threshold"), "share of the exceedances that come from the source"),
    },
}

FIELD_NAMES = {name for store in STORES.values() for name in store}
RESERVED_DIMS = {"run", "input", "sample", "quantile", "draw", "example", "threshold", "years"}
"""A simulator's dimension of such a name is renamed. Adding one would rename it in users' results."""


def own_names(coords: dict[str, Value], taken: set[str]) -> dict[str, Value]:
    """A simulator's coordinate gives way to a variable of the same name."""
    return {name + COORDINATE_SUFFIX * (name in taken): coord for name, coord in coords.items()}


def check_version(path: str, attributes: Json) -> None:
    version = attributes.get(VERSION_KEY)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer ppgasp; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade ppgasp, or use another workdir."
        )
