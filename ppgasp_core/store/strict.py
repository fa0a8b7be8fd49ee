"""A Zarr store on which a lost or damaged chunk is an error that names it. It serves the small variables."""

from typing import Any

from .. import files
from ..zarr_stores import ReadStore
from .chunks import checked


class StrictStore(ReadStore):
    """Zarr itself reads a missing chunk as the fill value. We write every chunk, so none may be missing."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if key.split("/")[1:2] == ["c"] and byte_range is None:
            checked(files.join(self.path, key), None if content is None else content.to_bytes())
        return content
