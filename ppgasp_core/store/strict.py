"""A Zarr store on which a lost or damaged chunk is an error that names it. It serves the small variables."""

from contextlib import nullcontext
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .. import files
from ..outages import reaching
from .chunks import checked


def plain_store(path: str, read_only: bool = False) -> Store:
    if files.is_remote(path):
        files.filesystem(path)
        return FsspecStore.from_url(path, {"use_listings_cache": False}, read_only=read_only)
    return LocalStore(path, read_only=read_only)


class StrictStore(WrapperStore[Store]):
    """Zarr itself reads a missing chunk as the fill value. We write every chunk, so none may be missing."""

    def __init__(self, path: str) -> None:
        super().__init__(plain_store(path, read_only=True))
        self.path = path

    def _with_store(self, store: Store) -> "StrictStore":
        return StrictStore(self.path)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with reaching(self.path) if files.is_remote(self.path) else nullcontext():
            content = await self._store.get(key, prototype, byte_range)
        if key.split("/")[1:2] == ["c"] and byte_range is None:
            checked(files.join(self.path, key), None if content is None else content.to_bytes())
        return content
