"""What is learned of the events before any cell is counted: where they lie among the runs, and how rare ones count."""

from dataclasses import dataclass, replace

import numpy as np

from ...gp.arrays import Array
from ...gp.design_range import DesignRange
from ...gp.prediction.model import Model
from ...hazard.occurrence import Rate
from ...hazard.sampling import Samples
from ...hazard.tally import Question
from ..events import Events

_MATERIAL = 0.2
"""As a share of `Events.rarest`: fewer events than this cannot move a map."""
_ONE_WAY = 0.8
_MOST_GROWTH = 3
_TABLE_SLACK = 10


@dataclass(frozen=True)
class Survey:
    shares: Array
    """Of the events that lie nearest to each run."""
    growth: Array | None = None
    """For each input, 1 if nearly all cells rise with it and -1 if they fall. None if no event is in doubt."""

    def doubts(self, covered: DesignRange, x: Array) -> Array:
        """Which events lie far from the runs, other than on the side where the output dies down."""
        if self.growth is None:
            return np.zeros(len(x), bool)
        far = covered.far(x)
        far[:, :-1] &= np.sign(x - covered.clip(x)) * self.growth >= 0
        return np.asarray(far.any(axis=1))


@dataclass(frozen=True)
class Outlook:
    survey: Survey
    question: Question
    unseen: float
    far: float
    """The probability of the events that lie beyond the sliver about the runs."""


def question_for(events: Events) -> Question:
    settings = events.settings
    tails = np.array(
        [[events.rate.tail_for(quantile, years) for quantile in settings.levels] for years in settings.years]
    )
    interval = settings.interval if settings.uncertainty else None
    return Question(tuple(settings.years), tails, events.rate, events.sampler.replicates, interval)


def survey_events(model: Model, y: Array, events: Events, shares: Array) -> Outlook:
    """`y` is a sample of the cells. Their slopes come from a plain regression, which cannot fail as an emulator can."""
    covered, some, question = model.design_range, events.sampler.some(), question_for(events)
    points = covered.points(covered.runs)
    slopes = np.linalg.lstsq(points - points.mean(axis=0), model.transform.latent(y), rcond=1e-6)[0]
    agreement = slopes.sum(axis=1) / np.maximum(np.abs(slopes).sum(axis=1), 1e-300)
    lines = np.array([each.is_line for each in covered.dimensions])
    firsts = np.cumsum([0, *(each.size for each in covered.dimensions[:-1])])
    growth = np.trunc(np.clip(agreement[firsts] / _ONE_WAY, -1, 1)) * lines
    survey = Survey(shares, growth)

    if some.case_weights is not None and question.tails.size:
        order = np.argsort(-covered.points(some.x) @ slopes.sum(axis=1))
        question = replace(
            question, tails=_learned_tails(some, order, events.rate, question.years, events.settings.levels)
        )
    doubted = some.weights @ survey.doubts(covered, some.x)
    if doubted < _MATERIAL * events.rarest:
        survey = Survey(shares)
    elif question.tails.size and y.size:
        beyond = np.max(np.abs(some.x - covered.clip(some.x)) / (covered.high - covered.low) * lines, axis=1)
        reach = np.quantile(beyond, max(0.0, 1 - question.tails.min() / 4), weights=some.weights, method="inverted_cdf")
        question = replace(question, ceiling=(float(_MOST_GROWTH * (1 + reach)), float(np.ptp(y, axis=0).max())))
    # The lightest samples are those that were drawn for the tails.
    lightest, slack = (0.5, _TABLE_SLACK) if events.sampler.only_table else (0.01, 1)
    unseen = float(np.quantile(some.weights[some.weights > 0], lightest)) * len(some.weights) / events.sampler.count
    unseen *= unseen > slack * events.rarest
    # A table is the distribution itself, and has no sampling error.
    question = replace(question, unseen=0.0 if events.sampler.only_table else unseen)
    return Outlook(survey, question, unseen, float(some.weights @ covered.far(some.x).any(axis=1)))


def _learned_tails(some: Samples, order: Array, rate: Rate, periods: tuple[float, ...], levels: list[float]) -> Array:
    """The event probabilities at which the chance, averaged over what was learned, is that of each level.

    The events that exceed a level are taken to be the first in the order, the largest.
    """
    assert some.case_weights is not None
    steps = np.unique(np.geomspace(1, len(order), 400).astype(int)) - 1
    plain, cases = (np.cumsum(each[order], axis=0, dtype=float)[steps] for each in (some.weights, some.case_weights))
    cases *= (plain / np.maximum(cases.mean(axis=1), 1e-300))[:, None]
    chances = [rate.chance(np.minimum(cases, 1), years).mean(axis=1) for years in periods]
    return np.array([np.interp(1 - np.array(levels), [0, *each], [0, *plain], right=1) for each in chances])
