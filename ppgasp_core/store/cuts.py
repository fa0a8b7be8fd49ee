"""How a stored field is cut: into chunks, which are read, and into shards of them, which are the stored objects."""

from dataclasses import dataclass
from math import ceil, prod

from ..geometry import Tiling

CHUNK_VALUES = 1 << 18
MOST_RUN_SHARDS = 4096
FEW_CHUNKS = 256


@dataclass(frozen=True)
class Cut:
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None

    @classmethod
    def of_result(cls, tiling: Tiling, leading: list[int], rows: int | None = None) -> "Cut":
        """A shard for each group of tiles or, in a small field, for each chunk."""
        steps = [1] * (len(leading) - 1) + [rows or rows_per_chunk(tiling, size) for size in leading[-1:]]
        counts = [ceil(size / step) for size, step in zip(leading, steps, strict=True)]
        groups = tiling.grouped()
        small = len(groups) == len(tiling) and prod(counts) * len(tiling) <= FEW_CHUNKS
        return cls._of((*steps, *tiling.tile), (*([1] * len(counts) if small else counts), *groups.tile))

    @classmethod
    def of_runs(cls, tiling: Tiling, runs: int, rows: int) -> "Cut":
        """A shard has one row of chunks, so that it stays as it is when runs are added."""
        return cls._of((rows, *tiling.tile), (1, *tiling.grouped(run_groups(runs, rows)).tile))

    @classmethod
    def _of(cls, chunks: tuple[int, ...], per_shard: tuple[int, ...]) -> "Cut":
        return cls(chunks, tuple(step * count for step, count in zip(chunks, per_shard, strict=True)))

    def objects(self, shape: tuple[int, ...]) -> int:
        return len(Tiling(shape, self.shards or self.chunks))


def run_groups(runs: int, rows: int) -> int:
    """The most groups of tiles that a block of runs is stored in. It changes only when the number of runs doubles."""
    return max(1, MOST_RUN_SHARDS // ceil((1 << (runs - 1).bit_length()) / rows))


def rows_per_chunk(tiling: Tiling, rows: int | None = None) -> int:
    """Leading rows that make a chunk of about a megabyte."""
    wanted = min(4096, ceil(CHUNK_VALUES / tiling.tile_cells))
    return max(1, wanted if rows is None else min(rows, wanted))
