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

from .errors import ClusterError, InputError, import_extra
from .outages import reaching

BLOCK_BYTES = 1 << 22


def is_remote(path: str) -> bool:
    return "://" in path


def is_s3(path: str) -> bool:
    return path.startswith(("s3://", "s3a://"))


def is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def filesystem(path: str) -> tuple[Any, str]:
    if not is_remote(path):
        return fsspec.filesystem("file"), path
    if is_s3(path):
        import_extra("s3fs", "s3", path)
    try:
        # Other processes write here too, so a remembered listing would soon be wrong.
        return fsspec.url_to_fs(path, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: cannot open this kind of URL ({error}).") from error


def outages_told(path: str) -> contextlib.AbstractContextManager[None]:
    return reaching(path) if is_remote(path) else contextlib.nullcontext()


@contextlib.contextmanager
def reached(path: str) -> Iterator[tuple[Any, str]]:
    """As `filesystem`, and a server's failure inside the block is a ClusterError."""
    with outages_told(path):
        yield filesystem(path)


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def name_of(path: str) -> str:
    return path.replace("\\", "/").rstrip("/").rpartition("/")[2]


def _kind(url: str) -> str | None:
    """fsspec's own exists, isdir and isfile may answer False when the server fails."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), reached(url) as (fs, inner):
        return str(fs.info(inner)["type"])
    return None


def exists(path: str) -> bool:
    return _kind(path) is not None if is_remote(path) else os.path.exists(path)


def is_folder(path: str) -> bool:
    if is_web(path):
        # There a folder is a page with links.
        with contextlib.suppress(FileNotFoundError), reached(path) as (fs, inner):
            return fs.info(inner).get("mimetype") == "text/html" and bool(fs.isdir(inner))
        return False
    return _kind(path.rstrip("/")) == "directory" if is_remote(path) else os.path.isdir(path)


def children(folder: str) -> list[str]:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), reached(folder) as (fs, inner):
        # A file lists as itself, and so does the empty object that some tools make for a folder.
        found = fs.ls(inner, detail=False) if is_remote(folder) or os.path.isdir(folder) else []
        return sorted(name_of(name) for name in found if name.rstrip("/") != inner.rstrip("/"))
    return []


def tree(folder: str) -> list[str]:
    """Every file below a folder, relative to it."""
    if not is_remote(folder):
        found = (os.path.join(place, name) for place, _, names in os.walk(folder) for name in names)
        return sorted(path[len(folder.rstrip("/")) + 1 :].replace(os.sep, "/") for path in found)
    with reached(folder) as (fs, inner):
        return sorted(path[len(inner.rstrip("/")) + 1 :] for path in fs.find(inner))


def stamp(path: str) -> Any:
    """Changes whenever the content may have. The inode's change time also exposes a restored modification time."""
    if is_remote(path):
        with reached(path) as (fs, inner):
            return fs.ukey(inner)
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def read_bytes(path: str) -> bytes:
    with reached(path) as (fs, inner):
        return bytes(fs.cat_file(inner))


def read_blocks(path: str) -> Iterator[bytes]:
    with reached(path) as (fs, inner), fs.open(inner, "rb") as stream:
        while block := stream.read(BLOCK_BYTES):
            yield block


def write_bytes(path: str, content: bytes) -> None:
    """Readers see the old content or the new, never a part."""
    if is_remote(path):
        with reached(path) as (fs, inner):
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
            with reached(path) as (fs, inner):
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
    with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
        copy = os.path.join(folder, name_of(path))
        with reached(path) as (fs, inner):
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
        with reached(path) as (fs, inner):
            fs.rm(inner, recursive=True)
        # S3 may fail for single keys of a batch, which s3fs passes over.
        if is_s3(path) and exists(path):
            raise ClusterError(f"{path}: the storage did not delete all of it. Check its permissions, and run again.")


def duplicate(source: str, target: str) -> None:
    """Copy a file that nobody will change in place: by a hard link where the disk allows."""
    if is_remote(source) and is_remote(target):
        with reached(source) as (fs, inner):
            fs.cp_file(inner, filesystem(target)[1])
        return
    with produced(target) as partial, local_copy(source) as original:
        try:
            os.link(original, partial)
        except OSError:
            shutil.copyfile(original, partial)


def free_space(path: str) -> float:
    if is_remote(path):
        return float("inf")
    return shutil.disk_usage(next(place for place in (Path(path), *Path(path).parents) if place.exists())).free
