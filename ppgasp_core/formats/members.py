"""The files that together make an input: a folder's, or a file with its sidecars or its mesh."""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from .. import files
from ..errors import InputError
from ..listings import Entry, below, present
from .adcirc_text import mesh_file, mesh_files
from .blame import blamed_on
from .detection import ARCINFO_HEADERS, detect
from .sidecars import beside, sidecar_names

Members = dict[str, Entry]
"""In the order in which they are fingerprinted."""

_HEAD_BYTES = 1 << 14
_SELF_CONTAINED = (".nc", ".nc4", ".h5", ".hdf5", ".mat", ".npy", ".npz", ".csv", ".xlsx", ".zarr")


def companions(path: str) -> list[str]:
    """The other files that decide a local file's values or place."""
    mesh = mesh_file(path)
    return [mesh] if mesh and _is_adcirc(path) else beside(path)


def members(paths: list[str]) -> dict[str, Members]:
    """Of the paths that exist. Remote files in one folder share their requests."""
    urls = list(filter(files.is_remote, paths))
    listed = present(name for url in urls for name in _sought(url))
    meshes = mesh_files([url for url in urls if url in listed and _may_have_company(url)])

    def of(path: str) -> Members | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if not files.is_remote(path):
                return _local(path)
            if f"{path}/" in listed:
                return below(path)
            if path in meshes and _is_adcirc(path):
                return {path: listed[path]} | dict([meshes[path]])
            if path in listed:
                return {name: listed[name] for name in (path, *sidecar_names(path)) if name in listed}
        return None

    with ThreadPoolExecutor(4) as threads:
        return {path: found for path, found in zip(paths, threads.map(of, paths), strict=True) if found is not None}


def _sought(url: str) -> list[str]:
    return [url, f"{url}/", *sidecar_names(url)] if _may_have_company(url) else [url, f"{url}/"]


def _may_have_company(url: str) -> bool:
    """A web server has to be asked for each name, which is not worth it for formats that read no other file."""
    return not (files.is_web(url) and url.lower().endswith(_SELF_CONTAINED))


def _local(path: str) -> Members:
    names = [files.join(path, name) for name in files.tree(path)] if os.path.isdir(path) else [path, *companions(path)]
    return {name: Entry(stamp[0], stamp) for name, stamp in zip(names, map(files.stamp, names), strict=True)}


def _is_adcirc(path: str) -> bool:
    with suppress(InputError), blamed_on(path):
        if not files.is_remote(path):
            return detect(path) == "adcirc"
        with files.reached(path) as (fs, inner), fs.open(inner, "rb", cache_type="none") as stream:
            head = stream.read(_HEAD_BYTES)
        with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
            files.write_bytes(copy := os.path.join(folder, files.name_of(path)), head)
            return detect(copy) == "adcirc"
    return False


@contextmanager
def fetched(path: str) -> Iterator[str | None]:
    """A local name for an input, with its sidecars beside it. None for a remote Zarr store, which is read in place."""
    if not files.is_remote(path):
        yield path
        return
    listed = present(_sought(path))
    if f"{path}/" not in listed:
        names = [path, *(name for name in sidecar_names(path) if name in listed)]
    elif not path.endswith(".zarr") and present(files.join(path, name) for name in ARCINFO_HEADERS):
        names = list(below(path))
    else:
        yield None
        return
    start = len(path) - len(files.name_of(path))
    with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
        # A key may hold "..", which must not lead out of the folder.
        for name in (name for name in names if not name.endswith("/") and ".." not in name[start:].split("/")):
            os.makedirs(os.path.dirname(copy := os.path.join(folder, name[start:])), exist_ok=True)
            with files.reached(name) as (fs, inner):
                fs.get_file(inner, copy)
        yield os.path.join(folder, path[start:])
