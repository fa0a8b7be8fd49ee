"""Files on a local disk or behind an fsspec URL, named by plain strings."""

import contextlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec

from .errors import InputError, import_extra


def is_remote(path: str) -> bool:
    return "://" in path


def filesystem(path: str) -> tuple[Any, str]:
    if not is_remote(path):
        return fsspec.filesystem("file"), path
    if path.startswith("s3://"):
        import_extra("s3fs", "s3", path)
    try:
        # Other processes write here too, so a remembered listing would soon be wrong.
        return fsspec.url_to_fs(path, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: cannot open this kind of URL ({error}).") from error


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def name_of(path: str) -> str:
    return path.replace("\\", "/").rstrip("/").rpartition("/")[2]


def exists(path: str) -> bool:
    fs, inner = filesystem(path)
    return bool(fs.exists(inner))


def is_folder(path: str) -> bool:
    fs, inner = filesystem(path)
    return bool(fs.isdir(inner))


def children(folder: str) -> list[str]:
    fs, inner = filesystem(folder)
    return sorted(map(name_of, fs.ls(inner, detail=False))) if fs.isdir(inner) else []


def tree(folder: str) -> list[str]:
    """Every file below a folder, relative to it."""
    if not is_remote(folder):
        found = (os.path.join(place, name) for place, _, names in os.walk(folder) for name in names)
        return sorted(path[len(folder.rstrip("/")) + 1 :].replace(os.sep, "/") for path in found)
    fs, inner = filesystem(folder)
    return sorted(path[len(inner.rstrip("/")) + 1 :] for path in fs.find(inner))


def stamp(path: str) -> Any:
    """Changes whenever the content may have. The inode's change time also exposes a restored modification time."""
    if is_remote(path):
        fs, inner = filesystem(path)
        return fs.ukey(inner)
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def read_bytes(path: str) -> bytes:
    fs, inner = filesystem(path)
    return bytes(fs.cat_file(inner))


def write_bytes(path: str, content: bytes) -> None:
    """Readers see the old content or the new, never a part."""
    if is_remote(path):
        fs, inner = filesystem(path)
        fs.pipe_file(inner, content)
        return
    with produced(path) as partial:
        Path(partial).write_bytes(content)


@contextlib.contextmanager
def produced(path: str) -> Iterator[str]:
    """A local name to write to, which becomes `path` if all goes well."""
    folder = tempfile.gettempdir() if is_remote(path) else os.path.dirname(path)
    os.makedirs(folder, exist_ok=True)
    partial = os.path.join(folder, f"{uuid.uuid4().hex}.partial")
    try:
        yield partial
        if is_remote(path):
            fs, inner = filesystem(path)
            fs.put_file(partial, inner)
        else:
            os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


@contextlib.contextmanager
def local_copy(path: str) -> Iterator[str]:
    """A local name for the file, for libraries that cannot read URLs."""
    if not is_remote(path):
        yield path
        return
    fs, inner = filesystem(path)
    with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
        copy = os.path.join(folder, name_of(path))
        fs.get_file(inner, copy)
        yield copy


def read_json(path: str) -> Any:
    """The content, or None if there is no such file."""
    try:
        return json.loads(read_bytes(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError as error:
        raise InputError(f"{path}: this file is damaged ({error}). Delete it and run again.") from error


def write_json(path: str, content: Any, indent: int | None = 2) -> None:
    text = json.dumps(content, indent=indent, ensure_ascii=False, default=lambda array: array.tolist())
    write_bytes(path, (text + "\n").encode())


def remove(path: str) -> None:
    if not is_remote(path) and os.path.islink(path):
        os.unlink(path)
    elif exists(path):
        fs, inner = filesystem(path)
        fs.rm(inner, recursive=True)


def duplicate(source: str, target: str) -> None:
    """Copy a file that nobody will change in place: by a hard link where the disk allows."""
    if is_remote(source) and is_remote(target):
        fs, inner = filesystem(source)
        fs.cp_file(inner, filesystem(target)[1])
        return
    with produced(target) as partial, local_copy(source) as original:
        try:
            os.link(original, partial)
        except OSError:
            shutil.copyfile(original, partial)


def duplicate_tree(source: str, target: str) -> None:
    """The top-level files come last: without them a Zarr store does not open."""
    for name in sorted(tree(source), key=lambda name: "/" not in name):
        duplicate(join(source, name), join(target, name))


def free_space(path: str) -> float:
    if is_remote(path):
        return float("inf")
    return shutil.disk_usage(next(place for place in (Path(path), *Path(path).parents) if place.exists())).free
