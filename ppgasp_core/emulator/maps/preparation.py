"""Before any cell is counted: calibrates each emulator's counting, and surveys and samples its sources' events."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...cluster.pool import Handle
from ...errors import InputError
from ...formats.align import Mismatch, align
from ...formats.field import Field
from ...geometry import Geometry
from ...gp.fitting.candidates import SCORED_CELLS
from ...gp.fitting.cell_sample import CellSample
from ...gp.prediction.intervals import FEWEST_RESIDUALS, FEWEST_RUNS
from ...gp.prediction.model import Model
from ...results.hazard import Outside
from ...results.model import ModelSummary
from ...results.validation import MapScore, Scores
from ..events import Events, about
from ..scoring import Standard, nearest_shares, yardstick_for
from ..settings import ValidationOptions
from ..tiles.workplace import Fitted, Runs, Workplace
from .job import left_out_scores, left_out_sums
from .mistakes import unreached_warnings
from .outside import measure_outside
from .stream import EventStream, Recipe, event_stream, working_type
from .survey import Outlook, survey_events

_NOT_CALIBRATED = (
    f"Too few runs or cells to calibrate the counting (that takes {FEWEST_RUNS} runs and {FEWEST_RESIDUALS} "
    "varying values), so each event counts by the emulator's median. That leaves out the emulator's error and "
    "any noise, and tends to understate the far zone. Add runs."
)


@dataclass(frozen=True)
class Emulated:
    fitted: Fitted
    runs: Runs


@dataclass(frozen=True)
class Underway:
    """The work on an emulator's sample of cells."""

    fitted: Fitted
    scored: Handle
    surveyed: Handle


@dataclass(frozen=True)
class SampledSource:
    outlook: Outlook
    stream: EventStream
    outside: Outside


@dataclass(frozen=True)
class Prepared:
    standards: list[Standard]
    """For each emulator."""
    sources: list[SampledSource]
    maps: list[MapScore]
    """Those of the emulator with the largest error."""
    quality_warnings: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class _Scored:
    standard: Standard
    quality: Scores | None
    warnings: list[str]


@dataclass(frozen=True)
class _Surveyed:
    outlooks: dict[str, Outlook]
    dtype: str
    warnings: list[str]


def check_same_cells(own: Geometry, study: Geometry) -> None:
    """Of a source's emulator. Its cells must also come in the same order."""
    field = Field(own, np.float32, lambda window: np.empty(0))
    try:
        if align(field, study).read is not field.read:
            raise Mismatch(f"its cells are {own.describe()}, in another order than the study's {study.describe()}")
    except Mismatch as error:
        cause = str(error).rpartition(". ")[0] or error
        raise InputError(f"load: {cause}. Fit it to runs on the same cells as the study's.") from None


def study_sample(place: Workplace, emulated: Emulated, events: Events, load: str | None) -> Underway:
    """Waits for nothing: one worker scores, while another surveys."""
    own, fitted, submit = events.under(load), emulated.fitted, place.pool.submit
    given = fitted.model, fitted.summary, place.over(emulated.runs).sample(SCORED_CELLS, fitted.seed), own
    share = own.rate.mean / events.rate.mean
    return Underway(fitted, submit(score_sample, *given), submit(survey_sample, *given, share))


def prepare_events(place: Workplace, studies: Mapping[str | None, Underway], events: Events) -> Prepared:
    surveyed: dict[str | None, _Surveyed] = {
        load: place.pool.gather([each.surveyed])[0] for load, each in studies.items()
    }
    sources = []
    for position, (source, share) in enumerate(zip(events.sources, events.shares, strict=True)):
        fitted, found = studies[source.settings.load].fitted, surveyed[source.settings.load]
        outlook = found.outlooks[source.settings.name]
        recipe = Recipe(events.settings, source, share, outlook.survey, found.dtype)
        stream = event_stream(place, fitted, recipe, position, len(events.sources))
        with about(source.settings):
            outside = measure_outside(stream.outside, fitted.design_range, list(fitted.inputs), events.settings)
        outlook = replace(outlook, source=replace(outlook.source, outside=outside.probability, doubted=stream.doubted))
        sources.append(SampledSource(outlook, stream, outside.model_copy(update={"doubted": stream.doubted})))

    scored: list[_Scored] = place.pool.gather([each.scored for each in studies.values()])
    quality_warnings, warnings = list[str](), list[str]()
    for load, score in zip(studies, scored, strict=True):
        named = str if load is None else events.under(load).sources[0].settings.named
        quality_warnings += map(named, score.quality.warnings if score.quality else [])
        warnings += map(named, surveyed[load].warnings + score.warnings)
    standards = [each.standard for each in scored]
    if not all(standard.exceedance for standard in standards):
        standards = [replace(standard, exceedance=None) for standard in standards]
    maps = [each.quality.maps for each in scored if each.quality]
    worst = max(maps, key=lambda own: max(each.error or 0 for each in own), default=[])
    return Prepared(standards, sources, worst, quality_warnings, warnings)


def estimated_errors(place: Workplace, fitted: Fitted, events: Events) -> list[MapScore]:
    """Those that `map_hazard` would give, with no map made."""
    sample = place.sample(SCORED_CELLS, fitted.seed)
    quality = place.call(score_sample, fitted.model, fitted.summary, sample, events).quality
    return quality.maps if quality else []


def score_sample(model: Model, summary: ModelSummary, sample: CellSample, events: Events) -> _Scored:
    """Calibrates the counting, and scores it by leave-one-out, so that no map is made without a word on its worth."""
    y, settings = sample.values, events.settings
    span = sample.lowest, float(y.max(initial=sample.lowest))
    yardstick = yardstick_for(summary, span, ValidationOptions(thresholds=settings.thresholds))
    standard = Standard.of(model, sample if settings.counting == "calibrated" else None, yardstick, None, events)
    quality = left_out_scores(left_out_sums(model, y, sample.areas, standard), standard) if y.size else None
    warnings = [_NOT_CALIBRATED] * (quality is not None and standard.counting != settings.counting)
    return _Scored(standard, quality, warnings)


def survey_sample(model: Model, summary: ModelSummary, sample: CellSample, events: Events, share: float) -> _Surveyed:
    """`events` are this emulator's, and `share` is their part of all events."""
    shares = nearest_shares(model, model.structure.x, events.some())
    outlooks = {
        source.settings.name: survey_events(model, sample.values, source, events.question, share * shares)
        for source in events.sources
    }
    warnings = unreached_warnings(model, sample, events, shares)
    return _Surveyed(outlooks, working_type(model, summary.typical_wet_value), warnings)
