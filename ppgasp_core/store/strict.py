"""A Zarr store on which a lost or damaged chunk is an error that names it."""

from typing import Any

import google_crc32c
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .. import files
from ..errors import InputError


class DamagedStore(InputError):
    def __str__(self) -> str:
        path, cause = self.args
        return f"{path} is {cause}. Restore it from a copy, or rebuild the study's results with --force."


def plain_store(path: str, read_only: bool = False) -> Store:
    if files.is_remote(path):
        files.filesystem(path)
        return FsspecStore.from_url(path, {"use_listings_cache": False}, read_only=read_only)
    return LocalStore(path, read_only=read_only)


def check_chunk(path: str, content: bytes | None) -> None:
    if content is None:
        raise DamagedStore(path, "missing")
    if len(content) < 4 or google_crc32c.value(content[:-4]) != int.from_bytes(content[-4:], "little"):
        raise DamagedStore(path, "damaged: its checksum does not match")


def is_chunk(key: str) -> bool:
    return key.split("/")[1:2] == ["c"]


class StrictStore(WrapperStore[Store]):
    """Zarr itself reads a missing chunk as the fill value. We write every chunk, so none may be missing."""

    def __init__(self, path: str) -> None:
        super().__init__(plain_store(path, read_only=True))
        self.path = path

    def _with_store(self, store: Store) -> "StrictStore":
        return StrictStore(self.path)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if is_chunk(key) and byte_range is None:
            check_chunk(files.join(self.path, key), None if content is None else content.to_bytes())
        return content
