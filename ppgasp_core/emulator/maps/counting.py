"""Pushes all sources' events through a block of cells, for its maps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...gp.arrays import Array, varies
from ...gp.prediction.model import Model
from ...hazard.counting_limits import CELLS_AT_ONCE
from ...hazard.exceedance import Exceedance
from ...hazard.levels import Levels, SourceLevels
from ...hazard.probabilities import probability_maps
from ...hazard.question import Question
from ...hazard.tally import Tally, Weights
from .counter import Counter
from .patches import alike_together
from .stream import EventBlock, EventStream


@dataclass(frozen=True)
class Count:
    """What is to be counted. Functions that take it also take a model, and some cells' runs, for each emulator."""

    question: Question
    thresholds: Array
    streams: list[EventStream]
    emulators: list[int]
    """With the streams: for each source."""
    exceedances: list[Exceedance | None]
    """For each emulator. All are None where medians are counted."""

    @property
    def calibrated(self) -> bool:
        return self.exceedances[0] is not None

    @property
    def sides(self) -> list[int | None]:
        """What is counted of each event: None for the map itself, and then the ends of its interval."""
        return [None, *range(0 if self.calibrated else len(self.question.ends))]

    @property
    def events(self) -> int:
        return sum(stream.count for stream in self.streams)

    def blocks(self, source: int, replicate: int) -> Iterator[tuple[slice, EventBlock, Weights]]:
        """Each with its place among the events of all sources."""
        stream = self.streams[source]
        start = sum(each.count for each in self.streams[:source]) + replicate * stream.count // stream.replicates
        for block, weights in stream.replicate(replicate):
            yield slice(start, start := start + len(block.x)), block, weights

    def counters(self, models: Sequence[Model], runs: Sequence[Array]) -> list[Counter]:
        streams = [self.streams[self.emulators.index(at)] for at in range(len(models))]
        interval = self.question.interval
        each = zip(models, runs, self.exceedances, streams, strict=True)
        return [Counter(model, y, self.thresholds, own, interval, stream) for model, y, own, stream in each]

    def run(
        self, tallies: list[Tally], add: Callable[[int, slice, EventBlock, Weights], None], levels: Levels | None = None
    ) -> dict[str, Array]:
        """`add` gets a source's number and each of its `blocks`."""
        counted = any(len(tally.counted) for tally in tallies)
        for replicate in range(max(stream.replicates for stream in self.streams) if counted else 0):
            for source, stream in enumerate(self.streams):
                if replicate < stream.replicates:
                    if levels and replicate:
                        levels.sources[source].begin_replicate()
                    for block in self.blocks(source, replicate):
                        add(source, *block)
                    tallies[source].end_replicate()
            if levels:
                levels.end_replicate()
        return probability_maps(self.question, [tally.sums() for tally in tallies]) | (levels.maps() if levels else {})


def hazard_maps(count: Count, models: Sequence[Model], runs: Sequence[Array]) -> dict[str, Array]:
    """Every map for a block of cells."""
    varying = np.any([varies(model.transform.dry.snapped(y)) for model, y in zip(models, runs, strict=True)], axis=0)
    maps: dict[str, Array] = {}
    dtype, most = np.result_type(*(y.dtype for y in runs), "float32"), CELLS_AT_ONCE // len(count.streams)
    order = alike_together(runs[0])
    for cells in order[varying[order]], np.flatnonzero(~varying):
        for part in np.array_split(cells, -(-len(cells) // most)) if len(cells) else []:
            for name, values in _maps(count, models, [y.take(part, axis=1) for y in runs]).items():
                if name not in maps:
                    maps[name] = np.empty((*values.shape[:-1], len(varying)), dtype)
                maps[name][..., part] = values
    return maps


def _maps(count: Count, models: Sequence[Model], runs: list[Array], cut: bool = True) -> dict[str, Array]:
    question, counters = count.question, count.counters(models, runs)
    own = [counters[emulator] for emulator in count.emulators]
    tallies = [Tally(question, source, c.always, c.varying) for source, c in zip(question.sources, own, strict=True)]
    levels = _levels(count, own, [runs[at] for at in count.emulators], cut) if question.level_rates.size else None

    def add(source: int, _: slice, block: EventBlock, weights: Weights) -> None:
        for chances in own[source].chances(block, (levels.sources[source], weights) if levels else None):
            tallies[source].add(chances, weights)

    maps = count.run(tallies, add, levels)
    if levels and len(misread := levels.misread(maps)):
        for name, values in _maps(count, models, [y.take(misread, axis=1) for y in runs], cut=False).items():
            maps[name][..., misread] = values
    return maps


def _levels(count: Count, counters: list[Counter], runs: list[Array], cut: bool) -> Levels:
    """From each source's counter and runs."""
    question, sources = count.question, []
    for source, counter, stream in zip(question.sources, counters, count.streams, strict=True):
        points = counter.exceedance.quadrature(source.tails.min(), stream.count) if counter.exceedance else None
        sources.append(SourceLevels(question, source, counter.level_scale(), points, stream.dtype, cut))
    limits = [source.ceiling for source in question.sources if source.ceiling]
    growth, spread = np.max(limits or [(0, 0)], axis=0)
    ceiling = np.max([y.min(axis=0) + growth * np.maximum(np.ptp(y, axis=0), spread) for y in runs], axis=0)
    floors = {each.dry.level if each.floored else None for each in (c.cells.model.transform for c in counters)}
    floor = floors.pop() if len(floors) == 1 else None
    return Levels(question, sources, ceiling if limits else None, np.nan if floor is None else floor)
