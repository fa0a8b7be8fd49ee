"""Puts a finished store in its place, so that no reader meets a mixture of the old and the new.

A disk renames it. An object store cannot, so there a draft writes its shards straight into the published store, under
keys that are not in use: Zarr spells a key as c/0/1 or as c.0.1, and each draft takes the spelling that the published
store does not have. Publishing then only has to replace the metadata.
"""

import os
import re
import uuid
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from .. import files
from ..errors import ClusterError
from .layout import FIELD_NAMES

_REQUESTS_AT_ONCE = 16


def is_shard(key: str) -> bool:
    found = re.fullmatch(r"(\w+)/c(?:[./]\d+)+", key)
    return found is not None and found[1] in FIELD_NAMES


def pointer(draft: str) -> str:
    """The file that names a draft's `Home`. Its ending keeps it from being published."""
    return f"{draft}.home.partial"


@dataclass(frozen=True)
class Home:
    """Where a draft's shards go."""

    path: str
    separator: str
    token: str

    @classmethod
    def of(cls, draft: str) -> "Home | None":
        found = files.read_json(pointer(draft)) if files.is_remote(draft) else None
        return cls(**found) if found else None

    @classmethod
    def assign(cls, draft: str, path: str) -> "Home | None":
        if not files.is_remote(path):
            return None
        in_use = set()
        for name in FIELD_NAMES.intersection(files.children(path)):
            if metadata := files.read_json(files.join(path, name, "zarr.json")):
                in_use.add(metadata["chunk_key_encoding"].get("configuration", {}).get("separator", "/"))
        home = cls(path, "/" if "." in in_use or not in_use else ".", uuid.uuid4().hex)
        files.write_json(pointer(draft), vars(home))
        return home

    def check(self, draft: str) -> None:
        """A task that has outlived its run must not write over the shards of the next."""
        if Home.of(draft) != self:
            raise ClusterError(f"Another run has taken over {self.path}. Run again when it has ended.")


def copy_files(pairs: Iterable[tuple[str, str]], before_each: Callable[[], None] = lambda: None) -> None:
    """Each from its source to its target, side by side."""

    def copy(pair: tuple[str, str]) -> None:
        before_each()
        files.duplicate(*pair)

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(copy, pairs))


def replace(source: str, target: str, aside: str, in_place: Collection[str] = ()) -> None:
    """A file or a store. `in_place` are the keys of its shards that are at the target already. Safe to repeat."""
    if not files.is_remote(target):
        os.makedirs(os.path.dirname(target), exist_ok=True)
        if os.path.isdir(target):
            files.remove(aside)
            os.makedirs(os.path.dirname(aside), exist_ok=True)
            os.rename(target, aside)
        os.replace(source, target)
    elif files.is_folder(source):
        # Without this file a store does not open.
        files.remove(files.join(target, "zarr.json"))
        if old := [key for key in files.tree(target) if key not in in_place]:
            with files.reached(target) as (fs, inner):
                fs.rm([files.join(inner, key) for key in old])
            # S3 may fail for single keys of a batch, and a field left over would pass for a part of the new store.
            if set(files.tree(target)).intersection(old):
                raise ClusterError(
                    f"{target}: the storage did not delete all of it. Check its permissions, and run again."
                )
        for keys in (set(files.tree(source)) - {"zarr.json"}, ["zarr.json"]):
            copy_files((files.join(source, key), files.join(target, key)) for key in keys)
    else:
        files.duplicate(source, target)
