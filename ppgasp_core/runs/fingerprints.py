"""Digests of settings and of files' contents, which decide what is stale."""

import hashlib
import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pydantic import BaseModel

from .. import files
from ..formats.readers import blamed_on, companions

_READ_BYTES = 1 << 22


def digest(content: Any) -> str:
    def plain(value: Any) -> Any:
        return value.model_dump(mode="json") if isinstance(value, BaseModel) else value.tolist()

    return hashlib.sha256(json.dumps(content, default=plain).encode()).hexdigest()


def _members(path: str) -> list[str]:
    if files.is_folder(path):
        return [files.join(path, name) for name in files.tree(path)]
    return [path] if files.is_remote(path) else [path, *companions(path)]


def _content_digest(path: str) -> str:
    total = hashlib.sha256()
    with blamed_on(path):
        for member in _members(path):
            total.update(member.removeprefix(path).encode() if member.startswith(path) else b"")
            fs, inner = files.filesystem(member)
            with fs.open(inner, "rb") as stream:
                while block := stream.read(_READ_BYTES):
                    total.update(block)
    return total.hexdigest()


class FileDigests:
    """SHA-256 of input files. A file is read again only when its size or times have changed."""

    def __init__(self, cache: str | None) -> None:
        self.known: dict[str, list[str]] = (files.read_json(cache) if cache else None) or {}
        self.seen: dict[str, str | None] = {}

    def of(self, paths: Iterable[str | None]) -> list[str | None]:
        """None for a file that is not there."""
        paths = list(paths)
        new = [path for path in dict.fromkeys(paths) if path and path not in self.seen]
        with ThreadPoolExecutor(4) as threads:
            self.seen |= dict(zip(new, threads.map(self.current, new), strict=True))
        return [self.seen[path] if path else None for path in paths]

    def current(self, path: str) -> str | None:
        try:
            stamp = digest([files.stamp(member) for member in _members(path)])
        except (FileNotFoundError, NotADirectoryError):
            return None
        if self.known.get(path, [None])[0] != stamp:
            self.known[path] = [stamp, _content_digest(path)]
        return self.known[path][1]
