"""Reads and writes a field in Zarr's sharded format: chunks one after another, then an index of offsets and sizes.

Zarr's own writer holds a shard in memory, and rewrites it for each chunk; its reader takes a lost shard for the fill
value, and milliseconds for each chunk. Here shards are streamed, and their equal constant chunks share their bytes.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import ceil, prod
from typing import Any

import numpy as np

from .. import files
from ..geometry import Window, window_shape
from .chunks import (
    DamagedStore,
    checked,
    decode_constant,
    decompress,
    encode,
    encode_constant,
    may_be_constant,
    only_value,
    with_checksum,
)

Place = tuple[int, ...]
"""Of a chunk or a shard, in the grid of them."""
_Range = tuple[str, int, int | None]
_ABSENT = 2**64 - 1
_MOST_INDEXED_CHUNKS = 1 << 23


def _read_ranges(ranges: list[_Range]) -> list[bytes]:
    """Each as a slice of its file; from an object store, side by side."""
    if not ranges or not files.is_remote(ranges[0][0]):
        return list(itertools.starmap(_local_range, ranges))
    paths, starts, ends = map(list, zip(*ranges, strict=True))
    with files.reached(paths[0]) as (fs, _):
        found: list[bytes] = fs.cat_ranges(paths, starts, ends, on_error="return")
        for path, content in zip(paths, found, strict=True):
            if isinstance(content, Exception):
                raise DamagedStore(path, "missing") if isinstance(content, FileNotFoundError) else content
    # A plain web server answers with the whole file.
    return [
        content[start:end] if len(content) > abs((end or 0) - start) else content
        for (_, start, end), content in zip(ranges, found, strict=True)
    ]


def _local_range(path: str, start: int, end: int | None) -> bytes:
    try:
        with open(path, "rb", buffering=0) as stream:
            stream.seek(start if start >= 0 else max(0, stream.seek(0, 2) + start))
            return stream.readall() if end is None else stream.read(end - start)
    except FileNotFoundError:
        raise DamagedStore(path, "missing") from None


class FieldArray:
    """Indexed by integers, slices and an ellipsis. A lost or damaged object is an error that names it."""

    def __init__(self, array: Any, folder: str) -> None:
        """`array` is Zarr's view of it, and `folder` holds its shards."""
        self.shape, self.chunks, self.ndim, self.dtype = array.shape, array.chunks, array.ndim, np.dtype(array.dtype)
        self.attrs, self.folder = dict(array.attrs), folder
        self.shards: tuple[int, ...] | None = array.shards
        """None where each chunk is an object of its own, as in format 1."""
        self.separator: str = array.metadata.chunk_key_encoding.separator
        self.per_shard = tuple(size // step for size, step in zip(self.shards or self.chunks, self.chunks, strict=True))
        self._indexes: dict[Place, Any] = {}
        self._constants: dict[_Range, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_indexes": {}, "_constants": {}}

    def key(self, shard: Place) -> str:
        return self.separator.join(["c", *map(str, shard)])

    def path(self, shard: Place) -> str:
        return files.join(self.folder, self.key(shard))

    def shard_places(self, index: Any = ...) -> Iterator[Place]:
        return _places(self.window(index), self.shards or self.chunks)

    def shard_of(self, chunk: Place) -> tuple[Place, Place]:
        """The shard, and the chunk's place in it."""
        shard, inner = zip(*map(divmod, chunk, self.per_shard), strict=True)
        return shard, inner

    def window(self, index: Any) -> Window:
        """The box around what is indexed."""
        spans = (each if isinstance(each, range) else [each] for each in self._selected(index))
        return tuple(slice(min(at[0], at[-1]), max(at[0], at[-1]) + 1) if at else slice(0, 0) for at in spans)

    def _selected(self, index: Any) -> list[int | range]:
        parts = index if isinstance(index, tuple) else (index,)
        at = parts.index(...) if ... in parts else len(parts)
        before, after = parts[:at], parts[at + 1 :]
        every = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        return [range(size)[part] for part, size in zip(every, self.shape, strict=True)]

    def overlaps(self, window: Window) -> Iterator[tuple[Place, Window, Window]]:
        """Each chunk that a window touches, and where they meet: within the chunk, and within the window."""
        for chunk in _places(window, self.chunks):
            own, theirs = [], []
            for at, step, part in zip(chunk, self.chunks, window, strict=True):
                start, stop = max(part.start, at * step), min(part.stop, (at + 1) * step)
                own.append(slice(start - at * step, stop - at * step))
                theirs.append(slice(start - part.start, stop - part.start))
            yield chunk, tuple(own), tuple(theirs)

    def __getitem__(self, index: Any) -> Any:
        window = self.window(index)
        values, overlaps = np.empty(window_shape(window), self.dtype), list(self.overlaps(window))
        ranges = self._ranges([chunk for chunk, *_ in overlaps])
        for (_, own, theirs), chunk in zip(overlaps, self._decoded(ranges), strict=True):
            values[theirs] = chunk[own] if chunk.ndim else chunk
        return values[tuple(slice(None, None, at.step) if isinstance(at, range) else 0 for at in self._selected(index))]

    def constant(self, index: Any) -> Any:
        """The value, if the index shows at little cost that all chunks there hold just one. Otherwise None."""
        if self.shards is None:
            return None
        ranges, raw = set(self._ranges(list(_places(self.window(index), self.chunks)))), self._raw_size
        if not all(end is not None and may_be_constant(end - start, raw) for _, start, end in ranges):
            return None
        found = list(self._decoded(list(ranges)))
        return None if any(chunk.ndim for chunk in found) else only_value(np.array(found))

    @property
    def _raw_size(self) -> int:
        return prod(self.chunks) * self.dtype.itemsize  # type: ignore[no-any-return]

    def _ranges(self, chunks: list[Place]) -> list[_Range]:
        if self.shards is None:
            return [(self.path(chunk), 0, None) for chunk in chunks]
        places, count = list(map(self.shard_of, chunks)), prod(self.per_shard)
        if len(self._indexes) * count > _MOST_INDEXED_CHUNKS:
            self._indexes = {}
        indexes = self._indexes
        new = list({shard for shard, _ in places} - indexes.keys())
        ends = [(self.path(shard), -16 * count - 4, None) for shard in new]
        for shard, content in zip(new, _read_ranges(list(ends)), strict=True):
            body = checked(self.path(shard), content)
            indexes[shard] = self.path(shard), np.frombuffer(body, "<u8").reshape(*self.per_shard, 2)
        ranges: list[_Range] = []
        for shard, inner in places:
            path, (start, size) = indexes[shard][0], indexes[shard][1][inner].tolist()
            if start == _ABSENT:
                raise DamagedStore(path, "missing a chunk")
            ranges.append((path, start, start + size))
        return ranges

    def _decoded(self, ranges: list[_Range]) -> Iterator[Any]:
        """Each chunk's values, or its one value."""
        new = [each for each in dict.fromkeys(ranges) if each not in self._constants]
        contents = dict(zip(new, _read_ranges(new), strict=True))
        for each in ranges:
            if each not in self._constants:
                body = checked(each[0], contents[each])
                value = decode_constant(body, self.dtype) if may_be_constant(len(body), self._raw_size) else None
                if value is None:
                    yield decompress(body, self.dtype).reshape(self.chunks)
                    continue
                self._constants[each] = value
            yield self._constants[each]

    def check(self, shard: Place) -> None:
        """Read all of a shard, and check every checksum."""
        ranges = list(dict.fromkeys(self._ranges(list(self.chunk_places(shard)))))
        for start in range(0, len(ranges), 32):
            for content in _read_ranges(ranges[start : start + 32]):
                checked(self.path(shard), content)

    def chunk_places(self, shard: Place) -> Iterator[Place]:
        counts = (ceil(size / step) for size, step in zip(self.shape, self.chunks, strict=True))
        ends = zip(shard, self.per_shard, counts, strict=True)
        return itertools.product(*(range(at * per, min((at + 1) * per, count)) for at, per, count in ends))


def _places(window: Window, steps: tuple[int, ...]) -> Iterator[Place]:
    spans = (range(part.start // step, ceil(part.stop / step)) for part, step in zip(window, steps, strict=True))
    return itertools.product(*spans)


class _OpenShard:
    def __init__(self, array: FieldArray, shard: Place) -> None:
        self.left, self.index = set(array.chunk_places(shard)), np.full((*array.per_shard, 2), _ABSENT, "<u8")
        self.shared: dict[bytes, tuple[int, int]] = {}
        self.file = ExitStack()
        self.stream = self.file.enter_context(open(self.file.enter_context(files.produced(array.path(shard))), "wb"))  # noqa: SIM115

    def append(self, content: bytes) -> tuple[int, int]:
        return self.stream.tell(), self.stream.write(content)


class ShardWriter:
    """A shard is stored once it has all its chunks, which must all come from this writer."""

    def __init__(self, before_storing: Callable[[], None]) -> None:
        self.before_storing = before_storing
        self._open: dict[str, _OpenShard] = {}

    def write(self, array: FieldArray, window: Window, values: Any) -> None:
        """The window covers whole chunks."""
        for chunk, _, part in array.overlaps(window):
            (place, inner), block = array.shard_of(chunk), values[part]
            shard = self._open.get(path := array.path(place)) or self._open.setdefault(path, _OpenShard(array, place))
            shard.left.remove(chunk)
            if (value := only_value(block)) is None:
                shard.index[inner] = shard.append(encode(block, array.chunks))
            else:
                if (bits := value.tobytes()) not in shard.shared:
                    shard.shared[bits] = shard.append(encode_constant(bits, array.dtype, array.chunks))
                shard.index[inner] = shard.shared[bits]
            if not shard.left:
                shard.append(with_checksum(shard.index.tobytes()))
                self.before_storing()
                self._open.pop(path).file.close()

    def __enter__(self) -> "ShardWriter":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._open:
            with ExitStack() as unfinished:
                for shard in self._open.values():
                    unfinished.push(shard.file)
                # Raised in here, so that their files are dropped.
                raise error or RuntimeError(f"{next(iter(self._open))} was left without some of its chunks")
