"""Which files exist behind URLs, with their sizes and stamps, in few requests."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from . import files
from .outages import Outage

_AT_ONCE = 8
_LEAST_KEYS, _MOST_KEYS = 10, 1000


class Entry(NamedTuple):
    size: int
    stamp: Any
    """Changes whenever the content may have."""


_FOLDER = Entry(0, None)


def present(urls: Iterable[str], if_allowed: bool = False) -> dict[str, Entry]:
    """Those that exist. A URL that ends in / asks for a folder. `if_allowed` passes over folders closed to us."""
    folders: dict[str, set[str]] = defaultdict(set)
    for url in urls:
        folder = url.removesuffix("/").rpartition("/")[0]
        folders[folder].add(url[len(folder) + 1 :])

    def look(folder: str) -> dict[str, Entry]:
        try:
            found = _in_folder(folder, folders[folder])
        except Outage as error:
            if not (if_allowed and error.said in ("AccessDenied", "403")):
                raise
            found = {}
        return {f"{folder}/{name}": found[name] for name in folders[folder] & found.keys()}

    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return {url: entry for found in threads.map(look, folders) for url, entry in found.items()}


def below(folder: str) -> dict[str, Entry]:
    """Every file below a folder, in the order of `files.tree`."""
    with files.reached(folder) as (fs, inner):
        found = fs.find(inner, detail=True)
    entries = {files.join(folder, name[len(inner.rstrip("/")) + 1 :]): found[name] for name in sorted(found)}
    # A web server's index says nothing of its files' content.
    return {url: _asked(url) if files.is_web(url) else _entry(info) for url, info in entries.items()}


def _entry(info: dict[str, Any]) -> Entry:
    size = info.get("size") or 0
    return Entry(size, [size, info.get("ETag") or str(info)])


def _asked(url: str) -> Entry:
    with files.reached(url) as (fs, inner):
        return _entry(fs.info(inner))


def _in_folder(folder: str, names: set[str]) -> dict[str, Entry]:
    if folder.endswith(":/"):  # The names are those of buckets or hosts.
        return {name: _FOLDER for name in names if name.endswith("/") and files.is_folder(f"{folder}/{name}")}
    if files.is_web(folder):
        return _one_by_one(folder, names)
    with suppress(FileNotFoundError, NotADirectoryError), files.reached(folder) as (fs, inner):
        # S3's directory buckets list in no order.
        if files.is_s3(folder) and not inner.partition("/")[0].endswith("--x-s3"):
            return _scan(fs, inner, sorted(names))
        return _by_name(fs.ls(inner, detail=True))
    return {}


def _one_by_one(folder: str, names: set[str]) -> dict[str, Entry]:
    def ask(name: str) -> Entry | None:
        try:
            if name.endswith("/"):
                return _FOLDER if files.is_folder(f"{folder}/{name[:-1]}") else None
            return _asked(f"{folder}/{name}")
        except FileNotFoundError:
            return None
        except Outage as error:
            # A web server that keeps its listings to itself says this of any name that it lacks.
            if error.said == "403":
                return None
            raise

    with ThreadPoolExecutor(_AT_ONCE) as threads:
        return {name: entry for name, entry in zip(names, threads.map(ask, names), strict=True) if entry}


def _scan(fs: Any, folder: str, names: list[str]) -> dict[str, Entry]:
    """S3 lists in order, so each page can start at the next wanted name, and skip the rest of a huge folder."""
    bucket, _, start = f"{folder.rstrip('/')}/".partition("/")
    keys, last = [start + name for name in names], ""
    found: dict[str, Entry] = {}
    while keys:
        just_before = f"{keys[0][:-1]}{chr(ord(keys[0][-1]) - 1)}~"
        page = fs.call_s3(
            "list_objects_v2",
            Bucket=bucket,
            Prefix=_shared_start(keys[0].removesuffix("/"), keys[-1]),
            Delimiter="/",
            StartAfter=max(last, just_before),
            MaxKeys=min(max(len(keys), _LEAST_KEYS), _MOST_KEYS),
            **fs.req_kw,
        )
        found |= {each["Key"]: _entry(each | {"size": each["Size"]}) for each in page.get("Contents", ())}
        found |= {each["Prefix"]: _FOLDER for each in page.get("CommonPrefixes", ())}
        if not page.get("IsTruncated"):
            break
        if (reached := max(found, default="")) <= last:
            # Pages of deleted keys are empty, and only the server's own paging gets past them.
            return _by_name(fs.ls(folder, detail=True))
        last = reached
        keys = keys[bisect_right(keys, last) :]
    return {key.removeprefix(start): entry for key, entry in found.items()}


def _shared_start(one: str, other: str) -> str:
    return next(one[:length] for length in range(len(one), -1, -1) if other.startswith(one[:length]))


def _by_name(listed: list[dict[str, Any]]) -> dict[str, Entry]:
    return {files.name_of(info["name"]) + "/" * (info["type"] == "directory"): _entry(info) for info in listed}
