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
    method: str = "bayes"
    categories: dict[str, dict[str, float]] = {}
    """The posterior probabilities of each calibrated choice."""
    observed: dict[str, list[float] | list[str]] = {}
    """Each event's observed inputs, which have no posterior. The field is that of the first event."""

    def remarks(self) -> list[str]:
        """What the table of parameters does not tell."""
        lines = [
            f"{name}: {', '.join(f'{category} {chance:.0%}' for category, chance in chances.items())}."
            for name, chances in self.categories.items()
        ]
        lines += [
            f"{name} is observed, so it has no posterior. The field is that of the first event, at {values[0]}."
            for name, values in self.observed.items()
        ]
        return lines + ["The inputs are those closest to reality (L2), with a bootstrap's intervals."] * (
            self.method == "l2"
        )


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
