"""Builds [calibrate.priors] as the distributions of a hazard are built, and says where they do not suit the runs."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.box import Box
from ..analysis.calibration_prior import Prior
from ..analysis.settings import CalibrationOptions
from ..errors import InputError, listing
from ..gp.arrays import Array
from ..gp.settings import InputSettings
from ..hazard import settings as kinds
from ..hazard.distributions import Fixed, Rows
from ..hazard.sampling import Part, Sampler, in_drawing_order
from .event_source import input_parts

_LEAST_KEPT = 0.05
_NOTABLE_CUT = 0.01
_FEWEST_ROWS = 20


def build_prior(
    options: CalibrationOptions,
    inputs: dict[str, InputSettings],
    box: Box,
    fixed: dict[str, float],
    objects: dict[str, Any],
    seed: int,
) -> tuple[Prior, list[str]]:
    """With warnings about the distributions."""
    entries: dict[str, Any] = {
        name: options.priors.get(name) or kinds.ScipySettings(distribution="uniform", low=low, high=high)
        for name, low, high in zip(box.names, box.low, box.high, strict=True)
        if name not in fixed
    }
    for name, entry in entries.items():
        if isinstance(entry, kinds.FrictionSettings) and entry.given in options.observed:
            raise InputError(
                f"calibrate.priors.{name}: {entry.given} is observed, so this law would give each event its own "
                f"{name}, but the events share one. Give it a prior that does not depend on {entry.given}."
            )
    source = kinds.EventSourceSettings.model_construct(name="", rate=1, inputs=entries, catalogue=options.catalogue)
    try:
        parts, notes = input_parts(source, inputs, seed, objects)
        parts = [*map(_in_order, parts), *(Part((name,), Fixed(value)) for name, value in fixed.items())]
        sampler = Sampler(box.names, in_drawing_order(parts), 0, False, seed)
        periods = np.array([entry.period or 0 for entry in inputs.values()], float)
        prior = Prior(sampler, box, periods, np.array([name not in fixed for name in box.names]))
        beyond = prior.beyond(prior.draws)
    except InputError as error:
        raise InputError(_renamed(str(error))) from None
    if (cut := beyond.any(axis=1).mean()) > 1 - _LEAST_KEPT:
        raise InputError(
            f"calibrate.priors: {cut:.0%} of the prior lies beyond the range of {_ranges(box, beyond.sum(axis=0))}. "
            "Check its units, or add runs there."
        )
    return prior, list(map(_renamed, notes))


def _renamed(text: str) -> str:
    return re.sub(r"\bhazard\.(?=catalogue)", "calibrate.", re.sub(r"\bhazard\.inputs\b", "calibrate.priors", text))


def _in_order(part: Part) -> Part:
    """Sorts a table, so that a walker's small step leads to a like row."""
    if type(rows := part.distribution) is not Rows:
        return part
    order = np.lexsort(rows.values.T[::-1])
    return replace(part, distribution=Rows(rows.values[order], rows.weights[order]))


def _ranges(box: Box, which: Array) -> str:
    return listing([f"{box.names[at]} ({box.low[at]:g} to {box.high[at]:g})" for at in np.flatnonzero(which)])


def prior_warnings(prior: Prior, x: Array) -> list[str]:
    """`x` are the posterior's draws."""
    warnings, cuts = [], prior.beyond(prior.draws).mean(axis=0)
    ends = prior.inputs(np.outer([1e-9, 1 - 1e-9], np.ones(prior.sampler.dimensions)))
    # However little of a prior is cut, it matters if the measurements lead there.
    pressed = (np.abs(prior.shares(x) - 0.5) > 0.49).mean(axis=0) > 0.05
    if (notable := (cuts > _NOTABLE_CUT) | pressed & ((cuts > 0) | prior.beyond(ends).any(axis=0))).any():
        warnings.append(
            f"calibrate.priors: the prior was cut to the range of {_ranges(prior.box, notable)}, which leaves out "
            f"{100 * prior.beyond(prior.draws).any(axis=1).mean():.2g}% of it"
            f"{', and the posterior lies against that edge' * bool((pressed & notable).any())}. "
            "Add runs beyond it if such values are possible."
        )
    for part in prior.sampler.parts:
        if type(rows := part.distribution) is Rows and len(np.unique(rows.values, axis=0)) > _FEWEST_ROWS:
            counts = np.unique(x[:, list(map(prior.box.names.index, part.names))], axis=0, return_counts=True)[1]
            if (effective := len(x) ** 2 / np.sum(counts**2.0)) < _FEWEST_ROWS:
                warnings.append(
                    f"calibrate.priors: the posterior of {listing(part.names)} rests on about {effective:.0f} of the "
                    "table's rows, so its intervals are rough. Give more rows, or a distribution."
                )
    return warnings
