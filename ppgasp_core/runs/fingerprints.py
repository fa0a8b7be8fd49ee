"""Digests of settings and of files' contents, which decide what is stale."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pydantic import BaseModel

from .. import files
from ..cluster.pool import Pool
from ..formats.blame import blamed_on
from ..formats.members import Members, members

_AT_ONCE = 4
_FEW_BYTES = 1 << 26
"""Less than this is read sooner than a cluster starts."""
_REQUEST_BYTES = 1 << 22
"""What could be read in the time that it takes to ask for a remote file."""
_LISTED = "listed "
"""Marks a remote file's stamp as taken from a listing. Earlier releases asked for each file."""


def digest(content: Any) -> str:
    def plain(value: Any) -> Any:
        return value.model_dump(mode="json") if isinstance(value, BaseModel) else value.tolist()

    return hashlib.sha256(json.dumps(content, default=plain).encode()).hexdigest()


def _contents(found: Members) -> Iterator[tuple[str, Iterable[bytes]]]:
    """Small remote files, such as a store's chunks, are fetched several at a time."""

    def content(name: str) -> Iterable[bytes]:
        blocks = files.read_blocks(name)
        return list(blocks) if files.is_remote(name) and 0 < found[name].size <= files.BLOCK_BYTES else blocks

    names = list(found)
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        for start in range(0, len(names), 2 * _AT_ONCE):
            batch = names[start : start + 2 * _AT_ONCE]
            yield from zip(batch, threads.map(content, batch), strict=True)


def content_digest(item: tuple[str, Members]) -> str:
    (path, found), total = item, hashlib.sha256()
    with blamed_on(path):
        for name, blocks in _contents(found):
            total.update(name.removeprefix(path).encode() if name.startswith(path) else b"")
            for block in blocks:
                total.update(block)
    return total.hexdigest()


def _stamp(path: str, found: Members) -> str:
    if files.is_remote(path):
        return _LISTED + digest([[name, entry.stamp] for name, entry in found.items()])
    return digest([entry.stamp for entry in found.values()])


class FileDigests:
    """SHA-256 of input files. A file is read again only when its size or times have changed.

    `workers` is called when there is much to read, and gives the pool to read it on, if there may be one.
    """

    def __init__(self, cache: str | None, workers: Callable[[], Pool | None] = lambda: None) -> None:
        self.known: dict[str, list[str]] = (files.read_json(cache) if cache else None) or {}
        self.seen: dict[str, str | None] = {}
        self.learned = False
        """`known` has changed since it was read."""
        self._workers = workers

    def of(self, paths: Iterable[str | None]) -> list[str | None]:
        """None for a file that is not there."""
        paths = list(paths)
        self.seen |= self._now([path for path in dict.fromkeys(paths) if path and path not in self.seen])
        return [self.seen[path] if path else None for path in paths]

    def changed(self, paths: Iterable[str]) -> list[str]:
        """Those whose content is no longer what `of` saw."""
        return [path for path, content in self._now(list(dict.fromkeys(paths))).items() if content != self.seen[path]]

    def _now(self, paths: list[str]) -> dict[str, str | None]:
        found = members(paths)
        stamps = {path: _stamp(path, each) for path, each in found.items()}
        stale = [path for path in found if self.known.get(path, [None])[0] != stamps[path]]
        kept = {path: self.known[path][1] for path in stale if self._has_earlier_stamp(path, found[path])}
        for path, content in (kept | self._read({path: found[path] for path in stale if path not in kept})).items():
            self.known[path], self.learned = [stamps[path], content], True
        return {path: self.known[path][1] if path in found else None for path in paths}

    def _has_earlier_stamp(self, path: str, found: Members) -> bool:
        """Saves reading a whole bucket again after an upgrade."""
        if not files.is_remote(path) or (stamp := self.known.get(path, [_LISTED])[0]).startswith(_LISTED):
            return False
        with blamed_on(path):
            return stamp == digest([files.stamp(name) for name in found])

    def _read(self, found: dict[str, Members]) -> dict[str, str]:
        work = sum(
            entry.size + _REQUEST_BYTES * files.is_remote(name)
            for each in found.values()
            for name, entry in each.items()
        )
        if work > _FEW_BYTES and (pool := self._workers()):
            return {path: content for (path, _), content in pool.map(content_digest, found.items())}
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            return dict(zip(found, threads.map(content_digest, found.items()), strict=True))
