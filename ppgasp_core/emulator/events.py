"""The events of [hazard], from all its sources."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..gp.settings import InputSettings
from ..hazard.occurrence import Rate
from ..hazard.question import Question
from ..hazard.sampling import Samples
from ..hazard.settings import EventSourceSettings, HazardSettings, ScipySettings
from .event_source import EventSource, build_source


@dataclass(frozen=True)
class Events:
    settings: HazardSettings
    sources: tuple[EventSource, ...]

    @property
    def rate(self) -> Rate:
        """Of several sources, only the mean."""
        return Rate(sum(each.rate.mean for each in self.sources)) if self.sources[1:] else self.sources[0].rate

    @property
    def shares(self) -> list[float]:
        return [each.rate.mean / self.rate.mean for each in self.sources]

    @property
    def luck(self) -> float:
        """A table is all the events that there are, so the luck of its rows is part of its map."""
        tables = [(share, each.sampler.only_table) for share, each in zip(self.shares, self.sources, strict=True)]
        return sum(float(np.sum((share * rows.weights / rows.weights.sum()) ** 2)) for share, rows in tables if rows)

    @property
    def question(self) -> Question:
        """Its sources are added once the events are surveyed."""
        own = self.settings
        asked = tuple(own.years), tuple(own.levels), tuple(own.return_periods)
        return Question(*asked, own.interval if own.uncertainty else None, by_source=bool(own.sources))

    def under(self, load: str | None) -> "Events":
        """Those of one emulator: a saved one or, with None, the study's own."""
        return replace(self, sources=tuple(each for each in self.sources if each.settings.load == load))

    def some(self) -> Samples:
        """`Sampler.some` of sources that share an emulator."""
        found = [each.sampler.some() for each in self.sources]
        weights = [share * each.weights for share, each in zip(self.shares, found, strict=True)]
        return Samples(np.vstack([each.x for each in found]), np.concatenate(weights), None)


@contextmanager
def about(source: EventSourceSettings) -> Iterator[None]:
    """Errors name the source."""
    try:
        yield
    except InputError as error:
        raise InputError(source.named(str(error))) from None


def table_paths(settings: HazardSettings) -> list[str]:
    holders = [holder for source in settings.all_sources for holder in (source.catalogue, *source.inputs.values())]
    return [path for each in holders if not isinstance(each, ScipySettings) and (path := getattr(each, "file", None))]


def build_events(
    settings: HazardSettings,
    inputs: dict[str, InputSettings],
    seed: int,
    calibration: str | None = None,
    objects: dict[str, Any] | None = None,
    loaded: Mapping[str, dict[str, InputSettings]] | None = None,
) -> Events:
    """`calibration` is the table of posterior draws. `objects` has the tables and distributions given by name.

    `loaded` has the inputs of the sources' saved emulators.
    """
    sources = []
    for source in settings.all_sources:
        with about(source):
            own = inputs if source.load is None else (loaded or {})[source.load]
            sources.append(build_source(settings, source, own, seed, calibration, objects or {}))
    return Events(settings, tuple(sources))
