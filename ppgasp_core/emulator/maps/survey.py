"""What is learned of the events before any cell is counted: where they lie among the runs, and how rare ones count."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ...gp.arrays import Array
from ...gp.design_range import DesignRange
from ...gp.prediction.model import Model
from ...hazard.breakdown import InputClasses
from ...hazard.question import Question, Source
from ...hazard.sampling import Samples
from ..event_source import EventSource

_MATERIAL = 0.2
"""As a share of `EventSource.rarest`: fewer events than this cannot move a map."""
_ONE_WAY = 0.8
_MOST_GROWTH = 3
_TABLE_SLACK = 10


@dataclass(frozen=True)
class Survey:
    shares: Array
    """Of all sources' events, those that lie nearest to each run."""
    growth: Array | None = None
    """For each input, 1 if nearly all cells rise with it and -1 if they fall. None if no event is in doubt."""
    classes: list[InputClasses] = field(default_factory=list)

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
    source: Source
    unseen: float
    far: float
    """The probability of the events that lie beyond the sliver about the runs."""


def survey_events(model: Model, y: Array, events: EventSource, question: Question, shares: Array) -> Outlook:
    """`y` is a sample of the cells. Their slopes come from a plain regression, which cannot fail as an emulator can."""
    covered, sampler, some = model.design_range, events.sampler, events.sampler.some()
    points = covered.points(covered.runs)
    slopes = np.linalg.lstsq(points - points.mean(axis=0), model.transform.latent(y), rcond=1e-6)[0]
    agreement = slopes.sum(axis=1) / np.maximum(np.abs(slopes).sum(axis=1), 1e-300)
    lines = np.array([each.is_line for each in covered.dimensions])
    firsts = np.cumsum([0, *(each.size for each in covered.dimensions[:-1])])
    growth = np.trunc(np.clip(agreement[firsts] / _ONE_WAY, -1, 1)) * lines
    survey = Survey(shares, growth, _input_classes(events, some))

    source = Source(events.rate, sampler.replicates, question.tails(events.rate))
    if some.case_weights is not None and source.tails.size:
        source = _with_learned(source, question, some, np.argsort(-covered.points(some.x) @ slopes.sum(axis=1)))
    if some.weights @ survey.doubts(covered, some.x) < _MATERIAL * events.rarest:
        survey = replace(survey, growth=None)
    elif source.tails.size and y.size:
        beyond = np.max(np.abs(some.x - covered.clip(some.x)) / (covered.high - covered.low) * lines, axis=1)
        reach = np.quantile(beyond, max(0.0, 1 - source.tails.min() / 4), weights=some.weights, method="inverted_cdf")
        source = replace(source, ceiling=(float(_MOST_GROWTH * (1 + reach)), float(np.ptp(y, axis=0).max())))
    # The lightest samples are those that were drawn for the tails.
    lightest, slack = (0.5, _TABLE_SLACK) if sampler.only_table else (0.01, 1)
    unseen = float(np.quantile(some.weights[some.weights > 0], lightest)) * len(some.weights) / sampler.count
    unseen *= unseen > slack * events.rarest
    # A table is the distribution itself, and has no sampling error.
    source = replace(source, unseen=0.0 if sampler.only_table else unseen)
    return Outlook(survey, source, unseen, float(some.weights @ covered.far(some.x).any(axis=1)))


def _input_classes(events: EventSource, some: Samples) -> list[InputClasses]:
    return [
        InputClasses(name, column, np.empty(0), categories=tuple(entry.categories))
        if entry.categories
        else InputClasses.of(name, column, some.x[:, column], some.weights, events.rarest, entry.period)
        for column, (name, entry) in enumerate(events.inputs.items())
        if np.ptp(some.x[:, column]) > 1e-12 * np.abs(some.x[:, column]).max()
    ]


def _with_learned(source: Source, question: Question, some: Samples, order: Array) -> Source:
    """Its tails are where the chance, averaged over what was learned, is that of each level.

    The events that exceed a level are taken to be the first in the order, the largest.
    """
    assert some.case_weights is not None
    rate, steps = source.rate, np.unique(np.geomspace(1, len(order), 400).astype(int)) - 1
    plain, cases = (np.cumsum(each[order], axis=0, dtype=float)[steps] for each in (some.weights, some.case_weights))
    cases = np.minimum(cases * (plain / np.maximum(cases.mean(axis=1), 1e-300))[:, None], 1)
    plain, cases, tails = np.append(0, plain), np.pad(cases, ((1, 0), (0, 0))), source.tails.copy()
    for at, (years, quantile) in enumerate(product(question.years, question.quantiles)):
        tails[at] = np.interp(1 - quantile, rate.chance(cases, years).mean(axis=1), plain, right=max(1, tails[at]))
    yearly = [np.quantile(cases * rate.cases(), end, axis=1) for end in question.ends]
    return replace(source, tails=tails, learned=np.array([plain, *yearly]))
