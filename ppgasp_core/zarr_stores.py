"""Zarr's stores for a path or a URL."""

from typing import Any, Self

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from . import files


def plain_store(path: str, read_only: bool = False) -> Store:
    if files.is_remote(path):
        files.filesystem(path)
        return FsspecStore.from_url(path, {"use_listings_cache": False}, read_only=read_only)
    return LocalStore(path, read_only=read_only)


class ReadStore(WrapperStore[Store]):
    """On it, a server's failure is a ClusterError."""

    def __init__(self, path: str) -> None:
        super().__init__(plain_store(path, read_only=True))
        self.path = path

    def _with_store(self, store: Store) -> Self:
        return type(self)(self.path)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with files.outages_told(self.path):
            return await self._store.get(key, prototype, byte_range)
