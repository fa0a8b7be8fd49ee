"""model.json."""

from .base import Result


class TriedTransform(Result):
    transform: str
    leave_one_out_rmse: float


class TriedModel(TriedTransform):
    form: str
    score: float


class Combination(Result):
    """A direction among the inputs along which the field changes."""

    share: float
    weights: dict[str, float]
    text: str


class RangeUncertainty(Result):
    method: str
    log_standard_errors: dict[str, float]
    note: str = ""
    r_hat: dict[str, float] = {}
    effective_size: dict[str, float] = {}
    converged: bool = True
    acceptance: float | None = None


class EstimatedSmoothness(Result):
    """The order of the Matérn kernel, with its profile likelihood interval."""

    estimate: float
    lower: float
    upper: float
    level: float
    note: str


class ModelSummary(Result):
    """The defaults are for models that were saved without those fields."""

    form: str = "product"
    explanation: list[str] = []
    candidates: list[TriedModel] = []
    combinations: list[Combination] = []
    ranges: dict[str, float]
    relevance: dict[str, float]
    inert_inputs: list[str]
    log_inputs: list[str] = []
    flattery: float = 1.0
    emulator: str
    solver: str
    trend_terms: int
    estimator: str
    range_uncertainty: RangeUncertainty | None
    smoothness: EstimatedSmoothness | None = None
    nugget: float
    jitter: float
    transform: str
    transform_scale: float
    transforms_tried: list[TriedTransform]
    likelihood: str
    batches: int
    intervals: str
    converged: bool
    seconds: float
    runs: int
    cells: int
    varying_cells: int
    estimation_cells: int
    typical_wet_value: float
    floor: float | str = 0.0
    film: float = 0.0
    untouched_floor: bool = False
    """The floor was assumed, and no run reached it."""
    notes: list[str]
    log_posterior: float | None = None
    nodata: str = "error"
