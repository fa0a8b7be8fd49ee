"""Shares an ingest out among tasks, so that each shard has one writer and a file's blocks are seldom decoded twice."""

from dataclasses import dataclass
from math import prod

from ..geometry import Tiling
from ..gp.arrays import blocks
from ..store.cuts import Cut, rows_per_chunk, run_groups
from .settings import SourceSettings
from .sources import Packing, Run

_SPOOLED_VALUES = 1 << 28


@dataclass(frozen=True)
class Block:
    """The runs of one row of chunks."""

    first_row: int
    runs: list[Run]
    previous_rows: list[int | None]
    """Where each run already is in the previous store."""
    unchanged: bool
    """The previous store has these very shards."""

    @property
    def new(self) -> list[Run]:
        return [run for run, row in zip(self.runs, self.previous_rows, strict=True) if row is None]


@dataclass(frozen=True)
class Part:
    """A task's share: whole shards."""

    blocks: list[Block]
    tiles: range


@dataclass(frozen=True)
class IngestPlan:
    tiling: Tiling
    runs: int
    stacked: bool
    windowed: bool

    @classmethod
    def of(cls, settings: SourceSettings | None, tiling: Tiling, runs: int, windowed: bool) -> "IngestPlan":
        """Any run may have to be resampled, which reads it whole."""
        return cls(tiling, runs, bool(settings and settings.stack), windowed and not (settings and settings.resample))

    @property
    def rows(self) -> int:
        """Runs in a chunk. Files that are read whole wait together in a worker's spool."""
        rows = rows_per_chunk(self.tiling)
        if self.windowed or self.stacked:
            return rows
        return max(1, min(rows, _SPOOLED_VALUES // prod(self.tiling.shape)))

    @property
    def cut(self) -> Cut:
        return Cut.of_runs(self.tiling, self.runs, self.rows)

    def parts(
        self, runs: list[Run], previous_rows: list[int | None], alike: bool, packing: Packing, at_once: int
    ) -> list[Part]:
        """`alike`: the previous store is cut as this one is."""
        all_blocks = []
        for rows in blocks(len(runs), self.rows):
            unchanged = alike and previous_rows[rows] == list(range(rows.start, rows.stop))
            all_blocks.append(Block(rows.start, runs[rows], previous_rows[rows], unchanged))
        if not self.windowed:
            groups = [all_blocks] if self.stacked else [[block] for block in all_blocks]
            return [Part(group, range(len(self.tiling))) for group in groups]
        spans = self._spans(max(at_once // min(self.rows, len(runs)), 2 * packing.cells(self.tiling.shape)))
        return [Part(group, tiles) for group in _sharing_no_block(all_blocks, packing) for tiles in spans]

    def _spans(self, cells: int) -> list[range]:
        """Each but the last has at least so many cells."""
        spans: list[range] = []
        for tiles in self.tiling.groups(run_groups(self.runs, self.rows)):
            short = (
                spans and self.tiling.cell_range(tiles[0]).start - self.tiling.cell_range(spans[-1][0]).start < cells
            )
            spans.append(range(spans.pop().start, tiles.stop) if short else tiles)
        return spans

    @property
    def shards(self) -> int:
        """No ingest has more tasks."""
        return self.cut.objects((self.runs, *self.tiling.shape))


def _sharing_no_block(all_blocks: list[Block], packing: Packing) -> list[list[Block]]:
    """Runs that a stack has compressed together go to one task."""
    last = {packing.together(run): at for at, block in enumerate(all_blocks) for run in block.new}
    groups: list[list[Block]] = []
    reach = -1
    for at, block in enumerate(all_blocks):
        if at > reach:
            groups.append([])
        groups[-1].append(block)
        reach = max([reach, *(last[packing.together(run)] for run in block.new)])
    return groups
