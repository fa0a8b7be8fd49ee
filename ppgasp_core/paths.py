"""Paths and URLs as users write them, made absolute, and file names made from their text."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from urllib.parse import urlsplit

from . import files
from .errors import InputError

_NAME_BYTES = 100
_DEVICE = re.compile(r"^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", re.IGNORECASE)


def absolute(path: str | os.PathLike[str]) -> str:
    """A path or URL from the command line or from Python, which starts at the current folder."""
    path = os.fspath(path)
    return resolved(path, "", "path", False) if files.is_remote(path) else os.path.abspath(path)


def resolved(path: str, folder: str, place: str, is_pattern: bool) -> str:
    if files.is_remote(path):
        refuse_credentials(path, place)
        return path.removeprefix("file://") if path.startswith("file:///") else path.rstrip("/")
    if re.search(r"[\x00-\x1f]", path) or not path.strip():
        raise InputError(f"{place}: {path!r} is not a path. Write paths with / in place of \\.")
    if files.is_remote(folder):
        return path if path.startswith("/") else files.join(folder, path)
    if is_pattern:
        folder = folder.replace("{", "{{").replace("}", "}}")
    return os.path.normpath(os.path.join(folder, os.path.expanduser(path.replace("\\", "/"))))


def refuse_credentials(url: str, place: str) -> None:
    """The study is copied into the manifest and the report, so it may hold no secret."""
    if "@" in urlsplit(url.replace("[", "").replace("]", "")).netloc or re.search(r"://[^/]*:[^/]*/[^/]*@|\?", url):
        raise InputError(
            f"{place}: this URL holds credentials or a query, which would be copied into the results. "
            "Give the plain URL, and put the credentials in the environment (AWS_ACCESS_KEY_ID and so on)."
        )


def file_names(names: Sequence[str]) -> list[str]:
    """For each text, a name that any file system takes and tells from the others. Those that clash are numbered."""
    plain = [_plain(name) for name in names]
    found, taken, clashes = list(plain), set(), Counter[str]()
    # A name that can stay as it is has the first claim.
    numbered = []
    for at in sorted(range(len(names)), key=lambda at: plain[at] != names[at]):
        if _folded(plain[at]) in taken:
            numbered.append(at)
        taken.add(_folded(plain[at]))
    for at in numbered:
        key = _folded(plain[at])
        while _folded(found[at]) in taken:
            clashes[key] += 1
            found[at] = f"{plain[at]}-{clashes[key] + 1}"
        taken.add(_folded(found[at]))
    return found


def _plain(name: str) -> str:
    kept = (
        letter if unicodedata.category(letter)[0] in "LMN" or letter in "-_.=" else " "
        for letter in unicodedata.normalize("NFC", name)
    )
    short = "_".join("".join(kept).split()).lstrip("-_.=").encode()[:_NAME_BYTES].decode(errors="ignore")
    return _DEVICE.sub(r"\1_", short.rstrip(".")) or "unnamed"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name.upper().casefold())
