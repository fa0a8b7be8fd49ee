"""Paths and URLs as users write them, made absolute."""

import os
import re
from urllib.parse import urlsplit

from . import files
from .errors import InputError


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
