"""Scores and diagnostic tables of predictions against the truth, as sums that add up over tiles."""

from dataclasses import dataclass

import numpy as np

from ..gp.arrays import Array, blocks
from ..gp.prediction.model import Cells
from ..results.validation import LevelScore, MapScore, RunScore, Scores

RESIDUAL_EDGES = np.linspace(-8, 8, 161)
_LEVEL_SHARES = np.array([0, 0.05, 0.25, 1, 3])
_VALUE_BINS = 60
_BLOCK_VALUES = 1 << 19
_POOR_EXPLAINED = 0.8
_POOR_SHORTFALL = 0.1
_POOR_CELL, _REACHED, _FAR_WORSE, _LIVELY = 0.25, 0.1, 50, 0.1
_VARIATION_EDGES = np.arange(-200.0, 201.0)
"""Of log2: which poor cells vary enough to matter is only known once all tiles are in."""

Sums = dict[str, Array]


@dataclass(frozen=True)
class Yardstick:
    """What is fixed before any tile is scored, so that all tiles bin alike."""

    level: float
    wet: float
    thresholds: tuple[float, ...]
    low: float
    high: float
    typical: float
    """The mean wet value; 0 for outputs without dry cells."""

    @property
    def value_edges(self) -> Array:
        return np.linspace(self.low, self.high if self.high > self.low else self.low + 1, _VALUE_BINS + 1)

    @property
    def level_edges(self) -> Array:
        return _LEVEL_SHARES * self.typical if self.typical else self.value_edges[10:-1:10]


class Scorer:
    """Accumulates one tile's sums, a block of runs at a time. Cells count by their areas, except in the histograms."""

    def __init__(self, cells: Cells, areas: Array, runs: int, yardstick: Yardstick) -> None:
        self.cells, self.areas, self.yardstick = cells, areas.astype(float), yardstick
        self.sums: Sums = {}
        self.by_run = np.zeros((runs, 3 + 2 * len(yardstick.thresholds)))
        self.by_cell = np.zeros((5, len(cells.fixed)))
        self.centre = cells.fixed.copy()
        self.centre[cells.varying] = cells.output(cells.latent.mean(axis=0))

    def add(self, first_run: int, truth: Array, mean: Array, scale: Array) -> None:
        for rows in blocks(len(truth), _BLOCK_VALUES // truth.shape[1]):
            runs = slice(first_run + rows.start, first_run + rows.stop)
            self._add(runs, truth[rows].astype(float), mean[rows], scale[rows])

    def _add(self, runs: slice, truth: Array, mean: Array, scale: Array) -> None:
        stick = self.yardstick
        found = {name: np.empty(truth.shape) for name in ("median", "lower", "upper")}
        self.cells.summarise(mean, scale, stick.level, found)
        median, lower, upper = found.values()
        scored = ~np.isnan(truth + median)
        error = np.where(scored, median - truth, 0)
        miss = np.where(scored, np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0), 0)
        ground, film = self.cells.ground, self.cells.model.transform.dry.film
        covered = scored & (miss <= film + 1e-12 * np.abs(truth))
        wet = scored & (truth - ground > max(stick.wet, film or -np.inf))
        squares = error * error
        offset = np.where(scored, truth - self.centre, 0)
        for row, values in enumerate((scored, squares, covered, offset, offset * offset)):
            self.by_cell[row] += values.sum(axis=0)
        columns = [scored, squares, covered]
        for threshold in stick.thresholds:
            predicted, true = scored & (median > threshold), scored & (truth > threshold)
            columns += [predicted & true, predicted | true]
        self.by_run[runs] = np.column_stack([self._over_cells(column) for column in columns])

        depth, median, truth_scored = (median - ground)[scored], median[scored], truth[scored]
        classes = sum((depth > edge).view(np.uint8) for edge in stick.level_edges)
        pairs = _bins(truth_scored, stick.value_edges) * _VALUE_BINS + _bins(median, stick.value_edges)
        areas, kinds = np.broadcast_to(self.areas, scored.shape)[scored], len(stick.level_edges) + 1
        by_level = np.bincount(classes * 2 + covered[scored], areas, 2 * kinds)
        _add_sums(
            self.sums,
            {
                "interval": np.array([(upper - lower)[scored] @ areas, self._over_cells(miss).sum()]),
                "wet": np.array([self._over_cells(each).sum() for each in (wet, covered & wet, squares * wet)]),
                "by_level": np.column_stack([by_level.reshape(-1, 2), np.bincount(classes, minlength=kinds)]),
                "pairs": np.bincount(pairs, minlength=_VALUE_BINS**2),
                "residuals": self._residual_counts(truth, mean, scale),
            },
        )

    def _over_cells(self, values: Array) -> Array:
        return np.einsum("ij,j->i", values, self.areas)

    def _residual_counts(self, truth: Array, mean: Array, scale: Array) -> Array:
        """Standardised errors, without those where a dry truth says only that the latent value is low."""
        model = self.cells.model
        with np.errstate(divide="ignore", invalid="ignore"):
            depth = (truth - self.cells.ground).take(self.cells.varying, axis=1)
            latent = model.transform.forward(np.where(np.abs(depth) > model.transform.dry.film, depth, 0))
            errors = (latent - mean) / model.intervals.deviation(mean, scale)
        shown = np.isfinite(errors) & (latent > model.transform.floor)
        return np.bincount(_bins(errors[shown], RESIDUAL_EDGES), minlength=len(RESIDUAL_EDGES) - 1)

    def maps(self) -> dict[str, Array]:
        count, squares, covered = self.by_cell[:3]
        with np.errstate(invalid="ignore"):
            return {"rmse": np.sqrt(squares / count), "coverage": covered / count}

    def totals(self) -> Sums:
        count, squares, _, offsets, offset_squares = self.by_cell
        variations = offset_squares - offsets**2 / np.maximum(count, 1)
        # A cell that few runs reach is always poorly predicted, and shows as such in the low and high cases.
        latent, judged = self.cells.latent, np.zeros(len(count), bool)
        judged[self.cells.varying] = np.sum(latent > latent.min(axis=0), axis=0) >= max(5, _REACHED * len(latent))
        poor = variations[judged & (squares > _POOR_CELL * variations) & (variations > 0)]
        return self.sums | {
            "by_run": self.by_run,
            "variation": np.array([variations @ self.areas, self.areas[self.cells.varying].sum()]),
            "poor_cells": np.bincount(_bins(np.log2(poor), _VARIATION_EDGES), minlength=len(_VARIATION_EDGES) - 1),
        }


def _bins(values: Array, edges: Array) -> Array:
    """Even bins; values beyond the ends fall into the end bins."""
    return np.clip((values - edges[0]) / (edges[1] - edges[0]), 0, len(edges) - 2).astype(np.intp)


def _add_sums(total: Sums, part: Sums) -> None:
    for name, values in part.items():
        total[name] = total.get(name, 0) + np.asarray(values, dtype=float)


def _ratio(top: float, bottom: float) -> float | None:
    return float(top / bottom) if bottom > 0 else None


def _root(value: float | None) -> float | None:
    return None if value is None else float(np.sqrt(value))


def scores(
    sums: Sums,
    yardstick: Yardstick,
    run_ids: list[str],
    method: str,
    counting: str,
    map_events: str,
    maps: list[MapScore],
) -> Scores:
    totals = sums["by_run"].sum(axis=0)
    count, squares, covered = totals[:3]
    length, miss = sums["interval"]
    wet, wet_covered, wet_squares = sums["wet"]
    variation, varying = sums["variation"]
    unexplained = _ratio(squares, variation)
    lively = np.exp2(_VARIATION_EDGES[:-1]) * varying >= _LIVELY * variation
    edges = [None, *yardstick.level_edges.tolist(), None]

    def overlaps(row: Array) -> list[float | None]:
        return [_ratio(both, either) for both, either in row[3:].reshape(-1, 2)]

    result = Scores(
        method=method,
        counting=counting,
        map_events=map_events,
        maps=maps,
        rmse=_root(_ratio(squares, count)),
        coverage=_ratio(covered, count),
        interval_length=_ratio(length, count),
        interval_score=_ratio(length + 2 / (1 - yardstick.level) * miss, count),
        coverage_wet=_ratio(wet_covered, wet),
        rmse_wet=_root(_ratio(wet_squares, wet)),
        variance_explained=None if unexplained is None else 1 - unexplained,
        poor_cells=int(sums["poor_cells"][lively].sum()),
        level=yardstick.level,
        wet=yardstick.wet,
        runs=len(run_ids),
        thresholds=list(yardstick.thresholds),
        overlap=overlaps(totals),
        by_level=[
            LevelScore(above=edges[index], up_to=edges[index + 1], count=int(values), coverage=hit / (missed + hit))
            for index, (missed, hit, values) in enumerate(sums["by_level"].tolist())
            if missed + hit
        ],
        by_run=[
            RunScore(
                run=run, rmse=_root(_ratio(row[1], row[0])), coverage=_ratio(row[2], row[0]), overlap=overlaps(row)
            )
            for run, row in zip(run_ids, sums["by_run"], strict=True)
        ],
        warnings=[],
    )
    return result.model_copy(update={"warnings": _warnings(result)})


def histograms(sums: Sums, yardstick: Yardstick) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Counts of standardised residuals and of (true, predicted) pairs, with their bins' centres."""
    values, residuals = ((edges[1:] + edges[:-1]) / 2 for edges in (yardstick.value_edges, RESIDUAL_EDGES))
    return {
        "residual": (("residual",), residuals),
        "true_value": (("true_value",), values),
        "predicted_value": (("predicted_value",), values),
        "residual_count": (("residual",), sums["residuals"]),
        "pair_count": (("true_value", "predicted_value"), sums["pairs"].reshape(_VALUE_BINS, -1)),
    }


def _warnings(result: Scores) -> list[str]:
    found = []
    explained = result.variance_explained
    if explained is not None and explained < _POOR_EXPLAINED:
        found.append(
            f"This emulator is poor: it explains only {max(explained, 0):.0%} of the variation between runs. "
            "Do not base decisions on its maps. Add runs, and check that no important input is left out."
        )
    elif explained is not None and result.poor_cells and _FAR_WORSE * (1 - explained) < _POOR_CELL:
        found.append(
            f"The emulator is good overall, but poor in {result.poor_cells:,} cells, where it misses over "
            f"{_POOR_CELL:.0%} of the variation between runs. They may follow an input that the others do not. "
            "Find them in the validation's rmse, and fit an emulator to them alone with a mask."
        )
    for held, where in ((result.coverage, "of all values"), (result.coverage_wet, "of the wet values")):
        if held is not None and held < result.level - _POOR_SHORTFALL:
            found.append(
                f"The error bars are too narrow: the {result.level:.0%} intervals hold only "
                f'{held:.0%} {where}. Add runs, and keep intervals = "calibrated".'
            )
            break
    return found
