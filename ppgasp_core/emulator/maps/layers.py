"""Counts the events at each place of a layer: small places in batches, and large ones in pieces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from ...cluster.pool import Handle
from ...geometry import TILE_VALUES
from ...gp.arrays import Array
from ...gp.prediction.model import Model
from ...hazard.counting_limits import CELLS_AT_ONCE, HITS_AT_ONCE, OUTCOMES
from ...hazard.sampling import BLOCK_SAMPLES
from ...hazard.tally import Chances, Tally, Weights
from ...results.base import Json
from ...surface.cover import Cover, counted
from ..places.layer import Layer
from ..tiles.totals import Totals
from ..tiles.workplace import Runs, Workplace
from .counting import Count
from .hits import CellReader, Hits
from .job import Job
from .stream import EventBlock

_PIECE = 1 << 18
_GOLDEN = (5**0.5 - 1) / 2
_SUMMED = ("probability", "probability_lower", "probability_upper", "event_probability", "source_share", "classes")

HitsOf = Callable[[int, slice, EventBlock], Array]


@dataclass(frozen=True)
class Wanted:
    maps: bool = True
    breakdowns: bool = True
    scores: bool = False
    """Those three for each place. The last is of the emulator, on its cells."""
    amounts: bool = False
    """The weight that each event exposes, which takes memory by the events."""


@dataclass(frozen=True)
class _Batch:
    places: Array
    """In the layer."""
    cover: Cover
    weights: Array
    wanted: Wanted


@dataclass
class Counted:
    """The places lie along the last axis."""

    extent: Array
    """As in `Hits`."""
    each: dict[str, Array] = field(default_factory=dict)
    """The maps, and `classes`: classes × thresholds of the event probability. NaN where a place is not modelled."""
    totals: Totals = field(default_factory=Totals)
    """Some of those, summed by weight. `amounts` is as in `add_amounts`, after `Count.sides` × thresholds."""
    scores: dict[int, Json] = field(default_factory=dict)

    def add(self, places: Array, found: Totals) -> None:
        self.totals.add(Totals(found.sums))
        for name, values in found.maxima.items():
            if name == "extent":
                self.extent[:, places] = values
                continue
            if name not in self.each:
                self.each[name] = np.full((*values.shape[:-1], self.extent.shape[1]), np.nan, "float32")
            self.each[name][..., places] = values


def count_layer(
    place: Workplace, step: str, layer: Layer, wanted: Wanted, job: Job, held: Handle, models: list[Handle]
) -> Counted:
    """`held` is the job on the workers."""
    cover, count = layer.cover, job.count
    sizes = np.bincount(cover.place, cover.stop - cover.start, cover.places)
    most = _cells_at_once(job.runs(place.runs))
    firsts = np.searchsorted(cover.place, np.arange(cover.places + 1))

    def batch(places: Array) -> _Batch:
        own, stretches = counted(firsts[places], firsts[places + 1])
        part = Cover(len(places), own, cover.start[stretches], cover.stop[stretches])
        return _Batch(places, part, layer.weights[places], wanted)

    found, is_large = Counted(np.zeros((3, cover.places))), sizes > (0 if wanted.scores else most)
    small = np.flatnonzero((sizes > 0) & ~is_large)
    # Neighbours go together, so that each tile is read about once.
    small = small[np.argsort(cover.start[firsts[small]], kind="stable")]
    most_places = max(1, HITS_AT_ONCE // (len(count.sides) * len(count.thresholds) * BLOCK_SAMPLES))
    batches = [batch(small[some]) for some in _groups(sizes[small], most, most_places)]
    shared = place.runs, held, *models
    for position, totals in place.in_parts(f"{step}-small", f"counting at {step}", count_batch, batches, *shared):
        found.add(batches[position].places, totals)

    large = [batch(np.array([at])) for at in np.flatnonzero(is_large)]
    cuts = [list(_cut(own.cover, _PIECE)) for own in large]
    pieces, left, merged = list(chain(*cuts)), list(map(len, cuts)), dict[int, Totals]()
    owners = [at for at, own in enumerate(cuts) for _ in own]
    for position, totals in place.in_parts(
        f"{step}-large", f"counting over {step}", count_piece, pieces, wanted.scores, *shared
    ):
        merged.setdefault(at := owners[position], Totals()).add(totals)
        left[at] -= 1
        if not left[at]:
            whole = merged.pop(at)
            found.add(large[at].places, place.call(count_pieces, large[at], whole, held))
            found.scores[int(large[at].places[0])] = job.place_scores(whole.sums)
    return found


def _cells_at_once(runs: list[Runs]) -> int:
    return max(1, min(CELLS_AT_ONCE, TILE_VALUES // sum(each.count for each in runs)))


def _groups(sizes: Array, most_size: int, most_members: int) -> Iterator[slice]:
    ends, start = np.append(0, np.cumsum(sizes)), 0
    while start < len(sizes):
        stop = min(int(np.searchsorted(ends, ends[start] + most_size, "right")) - 1, start + most_members)
        yield slice(start, start := stop)


def _cut(cover: Cover, size: int) -> Iterator[Cover]:
    """One place, into parts of so many cells."""
    ends = np.cumsum(lengths := cover.stop - cover.start)
    for first in range(0, ends[-1], size):
        some = slice(np.searchsorted(ends, first, "right"), np.searchsorted(ends, first + size) + 1)
        start = cover.start[some] + np.maximum(first - (ends[some] - lengths[some]), 0)
        yield Cover(1, cover.place[some], start, cover.stop[some] - np.maximum(ends[some] - first - size, 0))


def count_batch(batch: _Batch, runs: Runs, job: Job, *models: Model) -> Totals:
    hits = Hits(job.count, models, list(map(CellReader, job.runs(runs))), batch.cover)
    return _summed(batch, job.count, hits.of, hits.counted, hits.extent)


def count_piece(piece: Cover, scored: bool, runs: Runs, job: Job, *models: Model) -> Totals:
    """The piece's hits in all events."""
    count, readers, totals = job.count, list(map(CellReader, job.runs(runs))), Totals()
    best = np.zeros((len(count.sides), len(count.thresholds), count.events, 1), "float32")
    for part in _cut(piece, _cells_at_once(job.runs(runs))):
        hits = Hits(count, models, readers, part)
        for source, stream in enumerate(count.streams if len(hits.counted) else ()):
            for events, block, _ in chain(*(count.blocks(source, each) for each in range(stream.replicates))):
                np.maximum(best[:, :, events], hits.of(source, events, block), out=best[:, :, events])
        own = [y[:, hits.modelled] for y in hits.runs], hits.areas[hits.modelled]
        totals.add(Totals({"extent": hits.extent} | (job.left_out(models, *own) if scored else {})))
    return Totals(totals.sums, {"hits": best})


def count_pieces(batch: _Batch, pieces: Totals, job: Job) -> Totals:
    hits, extent = pieces.maxima["hits"], pieces.sums["extent"]
    return _summed(batch, job.count, lambda _, events, block: hits[:, :, events], np.flatnonzero(extent[0]), extent)


def _summed(batch: _Batch, count: Count, hits_of: HitsOf, hit: Array, extent: Array) -> Totals:
    """Each place's own values travel as maxima."""
    from ...hazard.counting import add_amounts  # Late, so that only workers load the compiler.

    weights, modelled = batch.weights[hit], extent[0] > 0
    classes = [np.zeros((len(count.thresholds), len(hit), len(stream.class_shares))) for stream in count.streams]
    shape = len(count.sides) * batch.wanted.amounts, len(count.thresholds), count.events
    amounts = np.zeros((*shape, OUTCOMES if count.calibrated else 1))

    def watch(source: int, events: slice, block: EventBlock, own: Weights, hits: Array) -> None:
        stream, shifts = count.streams[source], (np.arange(events.start, events.stop) + 0.5) * _GOLDEN % 1
        classes[source] += hits[0].mT @ (own.plain[:, None] * block.marks) * (stream.share / stream.replicates)
        for at in np.ndindex(amounts.shape[:2]):
            add_amounts(hits[at], weights, shifts, amounts[at][events])

    maps = tally_hits(count, hits_of, hit, modelled, watch)
    by_class = np.concatenate(classes, axis=-1).transpose(2, 0, 1)
    maps["classes"] = np.zeros((len(by_class), 1, 1)) * maps["event_probability"]
    maps["classes"][..., hit] = by_class
    parts = maps | (
        {"source_share": maps["source_share"] * maps["event_probability"]} if count.question.by_source else {}
    )
    sums = {name: parts[name][..., modelled] @ batch.weights[modelled] for name in _SUMMED if name in parts}
    wanted = batch.wanted
    each = {name: values for name, values in maps.items() if (wanted.breakdowns if name == "classes" else wanted.maps)}
    return Totals(sums | {"amounts": amounts}, each | {"extent": extent})


def tally_hits(
    count: Count, hits_of: HitsOf, hit: Array, modelled: Array, watch: Callable[..., None] | None = None
) -> dict[str, Array]:
    """The maps of some places, each tallied as one cell. `hits_of` covers those in `hit`; no event hits the others."""
    question, never = count.question, np.tile(np.where(modelled, 0.0, np.nan), (len(count.thresholds), 1))
    tallies = [Tally(question, source, never, hit) for source in question.sources]

    def add(source: int, events: slice, block: EventBlock, weights: Weights) -> None:
        hits = np.ascontiguousarray(hits_of(source, events, block), weights.plain.dtype)
        for at, index in np.ndindex(hits.shape[:2]):
            chances = Chances(slice(0, len(hit)), np.arange(len(block.x)), count.sides[at], index, hits[at, index])
            tallies[source].add(chances, weights)
        if watch:
            watch(source, events, block, weights, hits)

    return count.run(tallies, add)
