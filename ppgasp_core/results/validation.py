"""validation.json."""

from .base import Result


class MapErrors(Result):
    error: float | None
    bias: float | None
    missed: float | None


class Reliability(Result):
    cells: int
    mapped: float
    simulated: float


class MapScore(MapErrors):
    years: float
    threshold: float
    measured: MapErrors
    reliability: list[Reliability]


def error_text(maps: list[MapScore]) -> str:
    """The worst map's error, for a headline."""
    known = [entry for entry in maps if entry.error is not None]
    if not known:
        return "no map error, as no run exceeds a threshold"
    worst = max(known, key=lambda entry: entry.error or 0)
    return (
        f"estimated map error {'up to ' * (len(known) > 1)}{worst.error:.2g} "
        f"(bias {worst.bias:+.1g}, above {worst.threshold:.4g})"
    )


class LevelScore(Result):
    above: float | None
    up_to: float | None
    count: int
    coverage: float


class RunScore(Result):
    run: str
    rmse: float | None
    coverage: float | None
    overlap: list[float | None]


class Scores(Result):
    method: str
    counting: str
    map_events: str
    maps: list[MapScore]
    rmse: float | None
    coverage: float | None
    interval_length: float | None
    interval_score: float | None
    coverage_wet: float | None
    rmse_wet: float | None
    variance_explained: float | None
    poor_cells: int = 0
    level: float
    wet: float
    runs: int
    thresholds: list[float]
    overlap: list[float | None]
    by_level: list[LevelScore]
    by_run: list[RunScore]
    warnings: list[str]
