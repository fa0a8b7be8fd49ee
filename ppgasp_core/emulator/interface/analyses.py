"""Designs, sensitivity, calibration and the next runs, from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...analysis.settings import CalibrationOptions, DesignSettings, SensitivitySettings, SuggestSettings
from ...formats.readers import read_table
from ...gp.settings import InputSettings
from ...paths import absolute
from ...results.base import Json
from ...settings import parse
from ..calibration import infer
from ..events import Events, build_events
from ..first_design import design_table
from ..sensitivity import apportion
from ..suggestion import Suggestion, suggest_runs
from .arguments import described_inputs, whole_number
from .emulator import Emulator
from .hazard_arguments import as_table, hazard_settings, prior_keys


def design(
    inputs: Mapping[str, Any],
    runs: int | None = None,
    *,
    method: str = "maximin",
    seed: int = 0,
    hazard: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """A design table for inputs given as `{"volume": (low, high)}`, or as in a study's [inputs].

    With `hazard`, a study's [hazard], the runs lie where that is made, and `method` is not used.
    """
    settings = parse(DesignSettings, {"runs": runs, "method": method if hazard is None else "hazard"}, "design")
    described, seed = described_inputs(inputs), whole_number(seed, "seed")
    return design_table(described, settings, seed, "run", _own_events(hazard, described, seed))


def _own_events(hazard: Mapping[str, Any] | None, inputs: dict[str, InputSettings], seed: int) -> Events | None:
    settings, objects = (None, {}) if hazard is None else hazard_settings(hazard, inputs)
    own = settings and settings.of_own_emulator
    return build_events(own, inputs, seed, objects=objects) if own else None


def sensitivity(emulator: Emulator, *, samples: int = 8192, seed: int = 0) -> xr.Dataset:
    """Maps of Sobol indices, as in sensitivity.zarr, with their variance-weighted means as `overall_…`.

    They are of the emulator's mean on the transformed scale, for independent inputs, uniform over their ranges.
    """
    place, settings = emulator._place(), parse(SensitivitySettings, {"samples": samples}, "sensitivity")
    apportion(place, emulator._fitted, settings, whole_number(seed, "seed"))
    return place.result


@dataclass(frozen=True)
class Calibrated:
    posterior: xr.Dataset
    """A variable (chain, draw) for each unobserved input and estimated scale; `arviz.summary` takes it as it is."""
    summary: Json
    """As in calibration.json: medians, 95% intervals, R-hat and effective sample sizes."""
    field: xr.Dataset
    """The posterior mean of the real `field`, and the `discrepancy` in it."""


def calibrate(
    emulator: Emulator,
    measurements: Any,
    *,
    noise_sd: float | None = None,
    discrepancy: str = "none",
    fixed: Mapping[str, float | str] | None = None,
    priors: Mapping[str, Any] | pd.DataFrame | None = None,
    catalogue: Mapping[str, Any] | None = None,
    observed: Sequence[str] = (),
    method: str = "bayes",
    steps: int = 1000,
    seed: int = 0,
) -> Calibrated:
    """The posterior of the inputs, given a table of measurements. The arguments are those of a study's [calibrate]."""
    given = {"noise_sd": noise_sd, "discrepancy": discrepancy, "fixed": dict(fixed or {}), "steps": steps}
    keys, objects = prior_keys(priors, catalogue, emulator._fitted.inputs)
    given |= keys | {"observed": observed, "method": method}
    is_path = isinstance(measurements, str | os.PathLike)
    table = read_table(absolute(measurements)) if is_path else as_table(measurements, "measurements")
    place, options = emulator._place(), parse(CalibrationOptions, given, "calibrate")
    posterior, summary = infer(place, emulator._fitted, table, options, whole_number(seed, "seed"), objects)
    for warning in summary.warnings:
        place.progress.warn(warning)
    return Calibrated(posterior, summary.to_json(), place.result)


def suggest(
    emulator: Emulator,
    runs: int = 10,
    *,
    hazard: Mapping[str, Any] | None = None,
    candidates: Any = None,
    seed: int = 0,
) -> Suggestion:
    """The runs that shrink the uncertainty most: of the map of `hazard` (a study's [hazard]), else of the emulator."""
    count, seed = parse(SuggestSettings, {"runs": runs}, "suggest").runs, whole_number(seed, "seed")
    events = _own_events(hazard, emulator._fitted.inputs, seed)
    pool = None if candidates is None else emulator._inputs(candidates, "candidates")
    found = suggest_runs(
        emulator._place(), emulator._fitted, count, events, None if pool is None else pool.values, seed
    )
    if pool is not None and pool.ids:
        return replace(found, runs=found.runs.set_axis(pd.Index(np.array(pool.ids)[found.runs.index], name="run")))
    return found
