"""Scores a block of cells: each prediction against its truth, and the map of them all against the true one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..analysis.scores import Scorer, Sums, Yardstick, scores
from ..gp.arrays import CACHED_VALUES, Array, blocks
from ..gp.fitting.cell_sample import CellSample
from ..gp.prediction.intervals import alone, enough_to_calibrate
from ..gp.prediction.model import Cells, Model
from ..hazard.exceedance import Exceedance
from ..hazard.map_check import MapCheck
from ..hazard.sampling import Samples
from ..hazard.tally import as_stored
from ..results.model import ModelSummary
from ..results.validation import Scores
from .events import Events
from .settings import ValidationOptions


def yardstick_for(summary: ModelSummary, span: tuple[float, float], options: ValidationOptions) -> Yardstick:
    """Without thresholds, outlines are compared at the edge of the wet area, if one value marks it."""
    typical, floor = summary.typical_wet_value, 0.0 if summary.floor == "none" else summary.floor
    fallback = []
    if (options.wet or typical) and isinstance(floor, float):
        fallback = [floor + (options.wet or 0.1 * typical)]
    return Yardstick(options.level, options.wet or 0.0, tuple(options.thresholds or fallback), *span, typical)


def calibrated_exceedance(model: Model, sample: CellSample) -> Exceedance | None:
    """None if there are too few runs or cells."""
    cells = model.cells(sample.values)
    if not enough_to_calibrate(cells.latent):
        return None
    told, (mean, scale) = ~alone(cells.latent), cells.left_out()
    has_dry_cells = sample.above(model.transform.dry).has_dry_cells(model.transform)
    return Exceedance.calibrate(cells.latent[told], mean[told], scale[told] / model.flattery, has_dry_cells)


def nearest_shares(model: Model, runs: Array, events: Samples | None) -> Array:
    """Of the events that lie nearest to each run."""
    if events is None:
        return np.full(len(runs), 1 / len(runs))
    return np.bincount(model.nearest_runs(runs, events.x), events.weights, len(runs))


@dataclass(frozen=True)
class Standard:
    """All that the tiles are scored by."""

    yardstick: Yardstick
    check: MapCheck
    exceedance: Exceedance | None
    """None where medians are counted."""

    @classmethod
    def of(
        cls,
        model: Model,
        sample: CellSample | None,
        yardstick: Yardstick,
        heldout: Array | None,
        events: Events | None = None,
    ) -> "Standard":
        """`heldout` are the inputs of those runs. Without a sample of cells, medians are counted."""
        some = events.some() if events else None
        own = nearest_shares(model, model.structure.x, some)
        held = None if heldout is None else nearest_shares(model, heldout, some)
        period = (events.luck, events.rate, tuple(events.settings.years)) if events else ()
        check = MapCheck.of(yardstick.thresholds, own, held, *period)
        return cls(yardstick, check, None if sample is None else calibrated_exceedance(model, sample))

    @property
    def counting(self) -> str:
        return "median" if self.exceedance is None else "calibrated"

    def result(self, sums: Sums, run_ids: list[str], heldout: bool) -> Scores:
        method = "held-out" if heldout else "leave-one-out"
        return scores(sums, self.yardstick, run_ids, method, self.counting, self.check.events, self.check.result(sums))


class _MapCounter:
    """The emulator's and the simulator's event probabilities in a tile, with the scored runs as the events."""

    def __init__(self, cells: Cells, standard: Standard) -> None:
        self.cells, self.standard = cells, standard
        self.ours, self.true = np.zeros((2, len(standard.check.thresholds), len(cells.fixed)))

    def add(self, runs: slice, truth: Array, mean: Array, scale: Array) -> None:
        cells, check, exceedance = self.cells, self.standard.check, self.standard.exceedance
        thresholds, weights = as_stored(np.array(check.thresholds), truth.dtype), check.weights[runs]
        latent = cells.thresholds(thresholds)
        for rows in blocks(len(truth), CACHED_VALUES // truth.shape[1]):
            # A cell without a value in some run is compared on the others.
            known = weights[rows, None] * ~np.isnan(truth[rows] + cells.fixed)
            chances = (
                exceedance.chances(mean[rows], scale[rows], latent) if exceedance else mean[rows] > latent[:, None]
            )
            for index, threshold in enumerate(thresholds):
                ours = known.sum(axis=0) * (cells.fixed > threshold)
                ours[cells.varying] = np.einsum("ij,ij->j", known[:, cells.varying], chances[index])
                self.ours[index] += ours
                wet = np.abs(truth[rows] - cells.ground) > cells.model.transform.dry.film
                self.true[index] += np.einsum("ij,ij->j", known, np.where(wet, truth[rows], cells.ground) > threshold)


def score_cells(
    cells: Cells,
    areas: Array,
    x: Array | None,
    truth: Callable[[slice], Array],
    standard: Standard,
    examples: list[int],
) -> tuple[Sums, dict[str, Array]]:
    """The tile's sums and its part of validation.zarr. With x None, each training run is left out in turn."""
    runs = len(cells.latent if x is None else x)
    yardstick = standard.yardstick
    scorer, counter = Scorer(cells, areas, runs, yardstick), _MapCounter(cells, standard)
    true, predicted = (np.empty((len(examples), len(cells.fixed))) for _ in range(2))
    for rows in blocks(runs, runs if x is None else cells.model.rows_at_once(len(cells.fixed))):
        values = truth(rows)
        mean, scale = cells.left_out() if x is None else cells.latent_at(x[rows])
        scorer.add(rows.start, values, mean, scale)
        counter.add(rows, values, mean, scale)
        for place, row in enumerate(examples):
            if rows.start <= row < rows.stop:
                own = slice(row - rows.start, row - rows.start + 1)
                cells.summarise(mean[own], scale[own], yardstick.level, {"median": predicted[place : place + 1]})
                true[place] = values[own] + 0 * cells.fixed
    sums = scorer.totals() | standard.check.sums(counter.ours, counter.true, areas)
    return sums, scorer.maps() | {"example_true": true, "example_predicted": predicted}
