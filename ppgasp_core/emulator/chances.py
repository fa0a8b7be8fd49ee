"""The chance that a new run exceeds a threshold."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..gp.arrays import Array
from ..gp.fitting.candidates import SCORED_CELLS
from ..gp.fitting.cell_sample import CellSample
from ..gp.prediction.intervals import FEWEST_RESIDUALS, FEWEST_RUNS, Intervals
from ..gp.prediction.model import Model
from ..hazard.exceedance import Exceedance
from .scoring import calibrated_exceedance
from .tiles.workplace import Fitted, Workplace

NOT_CALIBRATED = (
    f"Too few runs or cells to calibrate the chances (that takes {FEWEST_RUNS} runs and {FEWEST_RESIDUALS} varying "
    "values), so they are those of the emulator's predictive distribution, and may be too sure."
)
_SCORES = np.linspace(-5, 5, 501)


@dataclass(frozen=True)
class Predictive:
    """Stands in for an `Exceedance`, with the distribution whose quantiles are the predictive bounds."""

    intervals: Intervals
    multipliers: Array
    """Class × normal score."""

    @classmethod
    def of(cls, intervals: Intervals) -> "Predictive":
        table = np.column_stack([intervals.multipliers(chance) for chance in ndtr(_SCORES)])
        return cls(intervals, np.maximum.accumulate(table, axis=1))

    def chances(self, mean: Array, scale: Array, thresholds: Array) -> list[Array]:
        classes, found = np.broadcast_to(self.intervals.classes(mean, scale), mean.shape), []
        for threshold in thresholds:
            gaps = np.divide(threshold - mean, scale, out=np.where(mean > threshold, -np.inf, np.inf), where=scale > 0)
            for each in np.unique(classes):
                own = classes == each
                gaps[own] = np.interp(gaps[own], self.multipliers[each], _SCORES, -np.inf, np.inf)
            found.append(ndtr(-gaps))
        return found


ChanceRule = Exceedance | Predictive


def chance_rule(place: Workplace, fitted: Fitted) -> ChanceRule:
    """Calibrated on the same sample of the place's cells as a hazard map is."""
    return place.call(_rule_of, fitted.model, place.sample(SCORED_CELLS, fitted.seed))


def _rule_of(model: Model, sample: CellSample) -> ChanceRule:
    return calibrated_exceedance(model, sample) or Predictive.of(model.intervals)
