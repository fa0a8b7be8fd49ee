"""Checksums of the published files that are not stores. A store's chunks carry their own."""

import zlib
from functools import lru_cache

from .. import files
from ..results.base import Json


def seal_of(path: str) -> Json:
    stamp = str(files.stamp(path))
    return {"stamp": stamp, "content": _content(path, stamp)}


def is_intact(path: str, seal: Json, read: bool) -> bool:
    """Maps can be large, so without `read` only a file whose size or times have changed is read."""
    stamp = str(files.stamp(path))
    return (stamp == seal["stamp"] and not read) or _content(path, stamp) == seal["content"]


@lru_cache(maxsize=1 << 16)
def _content(path: str, stamp: str) -> str:
    """The stamp is only the cache's key."""
    size = checksum = 0
    for block in files.read_blocks(path):
        size, checksum = size + len(block), zlib.crc32(block, checksum)
    return f"{size} bytes, CRC-32 {checksum:08x}"
