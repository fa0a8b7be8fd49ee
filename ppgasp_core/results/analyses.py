"""sensitivity.json, calibration.json, suggest.json and compare.json."""

from .base import Result


class SobolIndices(Result):
    first_order: float
    total: float
    low: float
    high: float


class SensitivitySummary(Result):
    transform: str
    inputs: dict[str, SobolIndices]


class PosteriorSummary(Result):
    lower: float
    median: float
    upper: float
    r_hat: float
    effective_size: float


class CalibrationSummary(Result):
    measurements: int
    discrepancy: str
    parameters: dict[str, PosteriorSummary]
    converged: bool
    misfit: float
    warnings: list[str]


class SuggestionSummary(Result):
    aim: str
    uncertainty_left: float
    runs: dict[str, list[float] | list[str]]
    learning_curve: dict[str, list[int] | list[float]]


class ComparisonSummary(Result):
    about: str
    tables: dict[str, dict[str, dict[str, float | None]]]
    """Title, row and column."""
    left_out: dict[str, str]
