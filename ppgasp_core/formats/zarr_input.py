"""Someone else's Zarr store, opened so that it cannot run code."""

import json
from collections.abc import AsyncIterator
from typing import Any

from .. import files
from ..errors import InputError
from ..zarr_stores import ReadStore

_WITH_CODECS = (".zarray", ".zmetadata", "zarr.json")
_METADATA = (*_WITH_CODECS, ".zgroup", ".zattrs")


class InputStore(ReadStore):
    """Checks metadata as Zarr asks for it, so no tree is walked, and fetches each piece of it once."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._metadata: dict[str, Any] = {}
        self._children: dict[str, list[str]] = {}

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key in self._metadata:
            return self._metadata[key]
        content = await super().get(key, prototype, byte_range)
        if files.name_of(key) in _METADATA and byte_range is None:
            if content is not None and files.name_of(key) in _WITH_CODECS and _pickled(json.loads(content.to_bytes())):
                raise InputError(f"{key} uses the pickle codec, which can run code. Save the store without it")
            self._metadata[key] = content
        return content

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if prefix not in self._children:
            with files.outages_told(self.path):
                self._children[prefix] = [name async for name in self._store.list_dir(prefix)]
        for name in self._children[prefix]:
            yield name


def _pickled(node: Any) -> bool:
    if isinstance(node, dict):
        return "pickle" in str(node.get("id", node.get("name"))).lower() or any(map(_pickled, node.values()))
    return isinstance(node, list) and any(map(_pickled, node))
