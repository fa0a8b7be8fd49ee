"""Gu and Berger's Tables 1, 3 and 4 for the study's own runs, on a sample of cells."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..analysis.settings import CompareSettings
from ..errors import InputError
from ..gp.arrays import Array, blocks
from ..gp.fitting.cell_sample import CellSample, merge_samples
from ..gp.fitting.posterior_mode import run_batches
from ..gp.fitting.whole_model import train
from ..gp.kernels.interface import Parameters
from ..gp.prediction.floor import Floor
from ..gp.prediction.model import Model
from ..gp.prediction.transforms import Transform
from ..gp.settings import MOST_DENSE_RUNS, ModelSettings
from ..gp.solver_choice import dense_solver
from ..gp.structure import Structure
from ..results.analyses import ComparisonSummary
from .tiles.workplace import Fitted, HeldOut, Runs, Workplace

_HELD_BACK = 0.2
_LEVEL = 0.95
_SHARED_KEYS = {
    "kernel",
    "roughness",
    "smoothness",
    "inner_exponent",
    "outer_exponent",
    "isotropic",
    "trend",
    "nugget",
    "prior",
    "prior_a",
    "prior_b",
    "starts",
}
_FULL, _ICML, _PER_CELL = "parallel partial", "ICML, predicting with all runs", "one for each cell"


@dataclass(frozen=True)
class _Split:
    structure: Structure
    y: Array
    x_test: Array
    y_test: Array
    transform: Transform
    lowest: float

    def rmse(self, latent: Array) -> float:
        return float(np.sqrt(np.mean((self.transform.inverse(latent) - self.y_test) ** 2)))

    def mean(self, parameters: Parameters, rows: Any = slice(None)) -> Array:
        solver = dense_solver(self.structure.with_settings(form="product").of_runs(rows), parameters)
        return solver.weights(self.x_test)[0] @ self.transform.forward(self.y[rows])


def sample_tiles(tiles: range, sources: list[Runs], size: int, seed: int) -> CellSample:
    def sample(tile: int) -> CellSample:
        tiling = sources[0].tiling
        y = np.vstack([runs.modelled_window(tiling.window(tile), slice(None)) for runs in sources])
        return CellSample.of(y, tiling.cell_range(tile).start, size, seed)

    return merge_samples(map(sample, tiles), size)


def _split(
    place: Workplace, emulator: Fitted, heldout: HeldOut | None, asked: ModelSettings, cells: int, seed: int
) -> _Split:
    sources, x = (
        ([place.runs, heldout.runs], np.vstack([emulator.x, heldout.x])) if heldout else ([place.runs], emulator.x)
    )
    parts = place.pool.map(sample_tiles, place.runs.tiling.groups(), sources, cells, seed)
    sample = merge_samples((part for _, part in parts), cells)
    order = np.arange(len(x)) if heldout else np.random.default_rng([seed, 20]).permutation(len(x))
    fitted, tested = np.split(order, [len(emulator.x) if heldout else len(x) - max(1, int(_HELD_BACK * len(x)))])
    if len(fitted) > MOST_DENSE_RUNS or not sample.varying:
        raise InputError(f"compare: this needs cells that vary, and at most {MOST_DENSE_RUNS:,} runs. Set runs.limit.")
    transform: Transform = place.call(getattr, emulator.model, "transform")
    sample, transform = sample.above(transform.dry), replace(transform, dry=Floor())
    structure, y = Structure(x[fitted], emulator.inputs, asked, seed), sample.values.astype(float)
    structure.check()
    lowest = max(sample.lowest, 0) if transform.floored else sample.lowest
    return _Split(structure, y[fitted], x[tested], y[tested], transform, lowest)


def _contenders(split: _Split) -> dict[str, ModelSettings]:
    own, runs = split.structure.settings, len(split.y)
    usual = own.model_dump(include=_SHARED_KEYS) | {"intervals": "student", "likelihood": "full"}
    if own.prior == "uniform":
        # It is the compact solver's alone.
        del usual["prior"]
    knots = {"solver": "predictive_process", "knots": max(4, min(own.knots, runs // 4))}
    changes: dict[str, dict[str, Any]] = {
        _FULL: {},
        _PER_CELL: {"emulator": "per_cell"},
        "principal components": {"emulator": "principal_components"},
        "separable": {"emulator": "separable"},
        "nearest neighbours": {"solver": "vecchia", "neighbours": own.neighbours},
        "compact support": {
            "solver": "compact",
            "kernel": "bohman",
            "trend": "legendre",
            "isotropic": False,
            "sparsity": own.sparsity or 0.2,
        },
        f"predictive process, {knots['knots']} knots by variance": knots,
        f"predictive process, {knots['knots']} knots by coverage": knots | {"knot_selection": "coverage"},
        _ICML: {"likelihood": "icml", "batch_size": own.batch_size or min(50, max(4, runs // 2))},
    }
    return {"this study's model": own} | {name: ModelSettings(**usual | change) for name, change in changes.items()}


@dataclass(frozen=True)
class _Trial:
    sums: Array
    """Of squared errors, values held and interval lengths."""
    seconds: float
    parameters: Parameters


def try_emulator(job: tuple[str, ModelSettings, slice], split: _Split) -> _Trial | str:
    """Sums for some of the cells, or why this emulator cannot take these runs."""
    _, settings, columns = job
    started, y, truth = time.perf_counter(), split.y[:, columns], split.y_test[:, columns]
    # Each share of the per-cell work starts from the same shared fit, which is not counted as its time.
    sample = replace(CellSample.of(split.y, 0, split.y.shape[1], 0), lowest=split.lowest)
    try:
        structure = replace(split.structure, settings=settings)
        structure.check()
        model: Model = train(structure, sample, transform=split.transform).model
    except InputError as error:
        return str(error).partition(": ")[2].partition(". ")[0]
    started = time.perf_counter() if settings.emulator == "per_cell" else started
    found = model.cells(y).predict(split.x_test, ["median", "lower", "upper"], _LEVEL)
    inside = (found["lower"] <= truth) & (truth <= found["upper"])
    sums = [np.sum((found["median"] - truth) ** 2), inside.sum(), np.sum(found["upper"] - found["lower"])]
    return _Trial(np.array(sums), time.perf_counter() - started, model.parameters)


def oracle(split: _Split, start: Parameters) -> tuple[Parameters, float]:
    """The parameters that predict the held-out runs best, found by looking at them."""
    space = replace(split.structure.with_settings(form="product").space, ranges=None, budget=np.inf)
    found = minimize(
        lambda vector: np.log(split.rmse(split.mean(space.parameters(vector))) + 1e-300),
        space.vector(start),
        method="L-BFGS-B",
        bounds=list(zip(*space.bounds(), strict=True)),
        options={"maxiter": 25, "eps": 1e-4},
    )
    return space.parameters(found.x), float(np.exp(found.fun))


def batchwise_rmse(split: _Split, settings: ModelSettings, parameters: Parameters) -> float | None:
    batches = run_batches(replace(split.structure, settings=settings))
    with np.errstate(all="ignore"):
        error = split.rmse(np.mean([split.mean(parameters, rows) for rows in batches], axis=0))
    return error if np.isfinite(error) else None


def compare(
    place: Workplace,
    emulator: Fitted,
    heldout: HeldOut | None,
    asked: ModelSettings,
    settings: CompareSettings,
    seed: int,
) -> ComparisonSummary:
    """`asked` are the settings with which the emulator was fitted."""
    if emulator.summary.smoothness:
        asked = asked.model_copy(update={"smoothness": emulator.summary.smoothness.estimate})
    split, pool = _split(place, emulator, heldout, asked, settings.cells, seed), place.pool
    contenders, cells, shared = _contenders(split), split.y.shape[1], pool.broadcast(replace, split)
    shares = {
        name: list(blocks(cells, -(-cells // (2 * pool.size)) if name == _PER_CELL else cells)) for name in contenders
    }
    jobs = [(name, own, share) for name, own in contenders.items() for share in shares[name]]
    results: dict[str, list[Any]] = {name: [] for name in contenders}
    with place.progress.bar("fitting each emulator", len(jobs)) as advance:
        for (name, _, _), found in pool.map(try_emulator, jobs, shared):
            results[name].append(found)
            advance()
    refused = {name: parts[0] for name, parts in results.items() if isinstance(parts[0], str)}
    rows = {name: _row(parts, split.y_test.size) for name, parts in results.items() if name not in refused}
    estimated = results[_FULL][0].parameters
    best, best_rmse = place.call(oracle, shared, estimated)
    likelihoods = {"full likelihood": rows[_FULL]}
    if _ICML in rows:
        batchwise = place.call(batchwise_rmse, shared, contenders[_ICML], results[_ICML][0].parameters)
        likelihoods |= {_ICML: rows.pop(_ICML), "ICML, averaging the batches' predictions": {"rmse": batchwise}}

    def described(parameters: Parameters, rmse: float | None) -> dict[str, float | None]:
        return (
            {"rmse": rmse}
            | dict(zip(split.structure.range_names, parameters.ranges.tolist(), strict=True))
            | {"nugget": parameters.nugget}
        )

    tables = {
        "Emulators": rows,
        "Likelihoods": likelihoods,
        "Ranges": {"estimated": described(estimated, rows[_FULL]["rmse"]), "oracle": described(best, best_rmse)},
    }
    about = (
        f"Fitted to {len(split.y)} runs and scored on {len(split.y_test)} others, on a sample of "
        f"{cells} varying cells, with the "
        f"{split.transform.name} transform. All but the first have textbook 95% intervals. Seconds "
        "are of one core, to fit and predict."
    )
    return ComparisonSummary(about=about, tables=tables, left_out=refused)


def _row(parts: list[_Trial], count: int) -> dict[str, float | None]:
    squares, covered, length = (np.sum([part.sums for part in parts], axis=0) / count).tolist()
    return {
        "rmse": squares**0.5,
        "coverage": covered,
        "length": length,
        "seconds": sum(part.seconds for part in parts),
    }
