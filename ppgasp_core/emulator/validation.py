"""Scores the emulator and its maps on held-out runs or, without any, by leave-one-out."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..analysis.scores import histograms
from ..errors import InputError
from ..gp.arrays import Array
from ..gp.fitting.candidates import SCORED_CELLS
from ..gp.prediction.model import Model
from ..results.validation import Scores
from ..runs.design import id_array
from ..store.layout import STORES
from .events import Events
from .scoring import Standard, score_cells, yardstick_for
from .settings import ValidationOptions
from .tiles.totals import Totals
from .tiles.workplace import Fitted, HeldOut, Layout, Tile, Workplace

_EXAMPLE_SIZES = (0.5, 0.8, 0.97)


@dataclass(frozen=True)
class Extent:
    """Of the runs that are scored."""

    low: float
    high: float
    totals: Array
    """Each run's sum over the cells."""


@dataclass(frozen=True)
class Validated:
    scores: Scores
    signatures: dict[str, Array]


def validate(
    place: Workplace,
    fitted: Fitted,
    options: ValidationOptions,
    heldout: HeldOut | None = None,
    events: Events | None = None,
    calibrated: bool = True,
    extent: Extent | None = None,
) -> Validated:
    """The maps are scored for `events`. An `extent` that is not known costs a pass over the runs."""
    truth, x, ids = (heldout.runs, heldout.x, heldout.ids) if heldout else (None, None, fitted.run_ids)
    if extent is None:
        found = place.over_tiles("measuring the runs", measure_tile, truth=truth)
        extent = Extent(-float(found.maxima["below"]), float(found.maxima["above"]), found.sums["totals"])
    yardstick = yardstick_for(fitted.summary, (extent.low, extent.high), options)
    examples = example_rows(extent.totals)
    small = xr.Dataset(coords={"example": id_array(ids)[examples]})
    place.prepare(Layout("validation", dict.fromkeys(STORES["validation"], place.result_type), small))
    sample = place.sample(SCORED_CELLS, fitted.seed) if calibrated else None
    standard = place.call(Standard.of, fitted.model, sample, yardstick, x, events)
    totals = place.over_tiles("scoring", validate_tile, fitted.model, x, standard, examples, truth=truth)
    result = standard.result(totals.sums, ids, heldout is not None)
    if result.rmse is None:
        raise InputError(
            "validation: the held-out runs have no value in any modelled cell. Check their mask and no-data."
        )
    place.add(xr.Dataset(histograms(totals.sums, yardstick)))
    warnings = result.warnings + ([] if x is None else _overlap_warnings(fitted.x, x))
    return Validated(result.model_copy(update={"warnings": warnings}), totals.signatures)


def measure_tile(tile: Tile) -> Totals:
    truth = tile.truth(slice(None))
    below, above = (np.fmax.reduce(values, axis=None, initial=-np.inf) for values in (-truth, truth))
    return Totals({"totals": np.nansum(truth, axis=1, dtype=float)}, {"below": below, "above": above})


def validate_tile(tile: Tile, model: Model, x: Array | None, standard: Standard, examples: list[int]) -> Totals:
    sums, maps = score_cells(tile.cells(model), tile.areas, x, tile.truth, standard, examples)
    for name, values in maps.items():
        tile.write(name, values, signed=name if name == "rmse" else None)
    return Totals(sums)


def _overlap_warnings(training: Array, heldout: Array) -> list[str]:
    trained = set(map(tuple, training))
    count = sum(tuple(row) in trained for row in heldout)
    return [f"{count} held-out runs have the inputs of a training run, which flatters the scores."] * bool(count)


def example_rows(totals: Array) -> list[int]:
    """A middling, a large and a very large run: chosen by size, not by how well they are predicted."""
    order = np.argsort(totals, kind="stable")
    order = order[totals[order] != 0] if np.any(totals) else order
    return list(dict.fromkeys(int(order[int(share * len(order))]) for share in _EXAMPLE_SIZES))
