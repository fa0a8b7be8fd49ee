"""Fits a model of each transform and form, and chooses among them by their leave-one-out errors."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..arrays import Array
from ..dimensions import spans_of, unrolled
from ..prediction.floor import Floor, find_floor
from ..prediction.intervals import FEWEST_RUNS, error_patterns
from ..prediction.transforms import Transform
from ..solver_choice import build_solver
from ..solvers.interface import Solver
from ..solvers.sized import run_sizes
from ..structure import SPARE_RUNS, Structure
from ..trends.basic import independent_columns
from .cell_sample import CellSample
from .optimiser import Mode
from .posterior_mode import LikelihoodMaker, estimate, run_batches

SCORED_CELLS = 2000
_CLEARLY_BETTER = 2.0
"""Standard errors by which another candidate must beat the preferred one."""
_FEWEST_SIZE_CELLS = 10
_MOST_ALLOWANCE = 1.3
_BELOW_FLOOR = 0.01
_FEW_LEVELS = 4
_DECADES, _FEWEST_LOG_RUNS = 30, 10
_ROUNDING = 1e-12
"""A mean squared error below this share of the variance leaves nothing to gain."""


@dataclass(frozen=True, eq=False)
class Candidate:
    structure: Structure
    transform: Transform
    mode: Mode
    errors: Array
    """Each run's mean squared leave-one-out error, on the scale that is scored."""
    rmse: float
    """The leave-one-out error in the output's units."""
    patterns: float
    """How many independent cells those errors are worth."""
    seconds: float

    @property
    def form(self) -> str:
        return self.structure.settings.form

    @property
    def parameters(self) -> int:
        return int(self.structure.space.free.sum()) + (len(self.structure.names) + 1) * bool(self.structure.size)

    def allowance(self, patterns: float) -> float:
        """How much leave-one-out flatters parameters that were fitted to the same runs, as in Akaike's criterion."""
        return float(np.exp(self.parameters / (len(self.errors) * patterns)))

    def score(self, patterns: float) -> float:
        return float(np.sqrt(self.errors.mean())) * self.allowance(patterns)


@dataclass(frozen=True)
class Choice:
    best: Candidate
    tried: list[Candidate]
    patterns: float
    of_roots: bool
    """The errors are of the output's square root."""
    only_product: str | None
    """Why no other form was tried."""


def floor_for(structure: Structure, sample: CellSample) -> Floor:
    asked = structure.settings.floor
    if isinstance(asked, float) and sample.lowest < asked - _BELOW_FLOOR * np.ptp(sample.values):
        raise InputError(f'model.floor: the runs go down to {sample.lowest:g}. Lower it, or set floor = "none".')
    if asked == "none" or (asked == "auto" and structure.settings.transform == "log"):
        return Floor()
    points = unrolled(structure.x, structure.dimensions, spans_of(structure.x, structure.dimensions))
    found = find_floor(points, sample.head(SCORED_CELLS).values, sample.lowest, asked) or Floor()
    # The papers' model knows no floor but zero.
    return Floor() if asked == "auto" and structure.settings.form == "product" and found.level != 0 else found


def transforms_for(structure: Structure, sample: CellSample, floor: Floor) -> list[Transform]:
    """For a sample of depths, the preferred one first. None of the automatic ones depends on the units."""
    name, lowest = structure.settings.transform, sample.lowest
    floored = lowest >= 0 and structure.settings.floor != "none"
    if name != "auto":
        found = [Transform.for_output(name, lowest)]
    elif not floored:
        found = [Transform("none", False)]
    elif lowest > 0:
        found = [Transform(name, True) for name in ("none", "sqrt", "log")]
    else:
        found = [Transform("sqrt", True), Transform("none", True), Transform("log1p", True, sample.typical_wet)]
    return [replace(each, floored=floored, dry=floor) for each in found]


def choose(
    structure: Structure, sample: CellSample, transforms: list[Transform], maker: LikelihoodMaker | None
) -> Choice:
    """The transform is chosen with the product of kernels, and then the form with that transform."""
    asked = structure.settings.form
    on_a_grid = asked == "auto" and bool(structure.leaks.grid)
    # Errors in the output's units serve the deepest flows, and overlook a few centimetres over all the dry land.
    of_roots = sample.has_dry_cells(transforms[0]) and not structure.must_be_product
    trial = _Trial(sample, maker, of_roots)

    def fit_product(structure: Structure, transform: Transform) -> Candidate:
        bounds = {"max_ranges": _longest_ranges(structure)} if on_a_grid else {}
        return trial.fit(structure.with_settings(form="product", **bounds), transform)

    tried = [fit_product(structure, transform) for transform in transforms]
    product = _best(tried, np.inf)
    # Whoever names a kernel or a range has a particular model in mind.
    free = structure.settings.form != "product" and len(trial.y) >= _FEWEST_LOG_RUNS
    for name in _spanning_decades(structure, product.transform.forward(trial.y)) if free else []:
        logged = fit_product(replace(structure, logs=(*product.structure.logs, name)), product.transform)
        if _best([product, logged], np.inf) is logged:
            tried[tried.index(product)] = logged
            product = logged
    structure = replace(structure, logs=product.structure.logs)
    only_product = structure.must_be_product or (trial.no_gain(product) if asked == "auto" else None)
    only_product = only_product or ("the others go astray between the levels of a grid" if on_a_grid else None)
    if only_product:
        return Choice(product, tried, product.patterns, of_roots, only_product)
    others = []
    if asked in ("auto", "two_scales"):
        others.append(trial.fit(structure.with_settings(form="two_scales"), product.transform))
    if asked in ("auto", "two_scales_and_size"):
        try:
            others.append(trial.fit_with_size(product))
        except InputError:
            if asked != "auto":
                raise
    forms = [product] * (asked == "auto") + others
    # Flows prefer the richest form that the runs can bear, and other outputs the plainest.
    borne = [each for each in forms if of_roots and each.allowance(product.patterns) < _MOST_ALLOWANCE]
    best = _best([*borne[-1:], *forms], product.patterns)
    return Choice(best, tried + others, product.patterns, of_roots, None)


def refitted(
    choice: Choice, structure: Structure, sample: CellSample, maker: LikelihoodMaker | None, seconds: float
) -> Choice:
    """With the chosen candidate fitted again, after `seconds` spent on changing its structure."""
    best = _Trial(sample, maker, choice.of_roots).fit(structure, choice.best.transform, choice.best.seconds + seconds)
    return replace(choice, best=best, tried=[best if each is choice.best else each for each in choice.tried])


def _longest_ranges(structure: Structure) -> dict[str, float]:
    """A few levels cannot show a range beyond their span, which would make the intervals between them far too short."""
    leaks, spans = structure.leaks, structure.product.spans(structure.x)
    return {structure.names[at]: float(spans[at]) for at in leaks.grid if leaks.levels[at].max() < _FEW_LEVELS}


def _spanning_decades(structure: Structure, latent: Array) -> list[str]:
    """The inputs for which a log scale is worth a fit: the runs are more even on it, or a straight line is better."""
    x, found = unrolled(structure.x, structure.dimensions, np.ones(len(structure.names))), []

    def unexplained(columns: Array) -> float:
        columns = (columns - columns.mean(axis=0)) / np.maximum(np.ptp(columns, axis=0), 1e-300)
        centred = latent - latent.mean(axis=0)
        return float(np.sum((centred - columns @ np.linalg.lstsq(columns, centred)[0]) ** 2))

    for (name, entry), column in zip(structure.inputs.items(), structure.x.T, strict=True):
        if entry.scale == "auto" and entry.dimension().is_line and 0 < column.min() < column.max() / _DECADES:
            skewed = np.median(column) < 0.2 * column.max()
            if skewed or (
                len(x) > 3 * x.shape[1] and unexplained(np.column_stack([x, np.log(column)])) < unexplained(x) / 2
            ):
                found.append(name)
    return found


@dataclass(frozen=True)
class _Trial:
    sample: CellSample
    maker: LikelihoodMaker | None
    of_roots: bool

    @property
    def y(self) -> Array:
        return self.sample.head(SCORED_CELLS).values

    def _scored(self, y: Array) -> Array:
        return np.sqrt(y, dtype=float) if self.of_roots else y

    def no_gain(self, product: Candidate) -> str | None:
        if len(self.y) < FEWEST_RUNS:
            return f"there are under {FEWEST_RUNS} runs"
        exact = product.errors.mean() < _ROUNDING * self._scored(self.y).var(axis=0, dtype=float).mean()
        return "it predicts the runs exactly" if exact else None

    def fit(self, structure: Structure, transform: Transform, seconds: float = 0.0) -> Candidate:
        started = time.perf_counter()
        mode = estimate(structure, self.sample, transform, self.maker)
        seconds += time.perf_counter() - started
        solver: Solver = build_solver(structure, mode.parameters)
        latent = transform.forward(self.y)
        with np.errstate(over="ignore", invalid="ignore"):
            predicted = transform.inverse(latent - solver.residuals(latent))
            misses = self._scored(predicted) - self._scored(self.y)
            rmse = float(np.sqrt(np.mean((predicted - self.y) ** 2)))
            return Candidate(
                structure, transform, mode, np.mean(misses**2, axis=1), rmse, error_patterns(misses), seconds
            )

    def fit_with_size(self, product: Candidate) -> Candidate:
        started, structure = time.perf_counter(), product.structure
        if self.sample.varying < _FEWEST_SIZE_CELLS:
            raise InputError(f"model.form: a run's size needs {_FEWEST_SIZE_CELLS} cells that vary. Remove the key.")
        if structure.space.nugget is not None:
            raise InputError("model.form: a run's size needs an estimated nugget. Remove one of the two keys.")
        sizes = run_sizes(self.y)
        if np.ptp(sizes) < 1e-6:
            raise InputError("model.form: all the runs have the same size. Remove the key.")
        alone = CellSample.of(sizes[:, None], 0, 1, 0)
        mode = estimate(structure.with_settings(cells=1), alone, Transform("none", False), rough=True)
        sized = structure.with_size(sizes, mode.parameters).with_settings(form="two_scales_and_size")
        basis = sized.trend(sized.x)
        if independent_columns(basis).shape[1] < basis.shape[1] or len(basis) < basis.shape[1] + SPARE_RUNS:
            raise InputError("model.form: the trend gives the runs' size already. Remove the key.")
        run_batches(sized)
        return self.fit(sized, product.transform, time.perf_counter() - started)


def _best(candidates: list[Candidate], patterns: float) -> Candidate:
    """The lowest error, among the first candidate and those that beat it by more than chance.

    A few large runs dominate the error, so a plain minimum often picks by luck.
    """
    errors = [each.errors * each.allowance(patterns) ** 2 for each in candidates]

    def clearly_better(other: int) -> bool:
        gain = errors[0] - errors[other]
        halved = errors[other].mean() < errors[0].mean() / 2
        return bool(halved or gain.mean() > _CLEARLY_BETTER * gain.std(ddof=1) / np.sqrt(len(gain)))

    with np.errstate(invalid="ignore", over="ignore"):
        return candidates[min([0, *filter(clearly_better, range(1, len(errors)))], key=lambda at: errors[at].mean())]
