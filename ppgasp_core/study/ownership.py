"""Keeps two study files from replacing each other's results in one workdir."""

import os

from .. import files
from ..errors import InputError, listing
from ..progress import Progress
from ..store.workdir import Workdir
from .manifest import NAME, NOT_RESULTS
from .study_file import load_study, study_path

_USERS = "studies.json"
"""The study files that have run here, each with whether it was sent here by --workdir."""


def take_workdir(workdir: Workdir, source: str, force: bool, progress: Progress) -> None:
    """Note that this study file runs here. Only `force` takes the place from another."""
    source = _real(study_path(source))
    if source == _real(workdir.path(NAME)):
        return
    users = _other_users(workdir, source)
    if rivals := _rivals(source, users):
        if not force:
            raise InputError(_clash(workdir, rivals))
        progress.warn(f"{workdir.root} held the results of {listing(rivals)}. This run replaces them.")
    users = {path: sent for path, sent in users.items() if path not in rivals}
    users[source] = not _names_it(source, workdir)
    root = _real(workdir.root)
    # Relative, so that a folder that is moved or copied with its results is still one study.
    kept = {
        path if files.is_remote(path) or files.is_remote(root) else os.path.relpath(path, root): sent
        for path, sent in users.items()
    }
    files.write_json(workdir.private(_USERS), kept)


def workdir_clash(workdir: Workdir, source: str) -> str | None:
    """Why a run of this study file would be refused. Changes nothing."""
    source = _real(study_path(source))
    rivals = [] if source == _real(workdir.path(NAME)) else _rivals(source, _other_users(workdir, source))
    return _clash(workdir, rivals) if rivals else None


def _clash(workdir: Workdir, rivals: list[str]) -> str:
    return (
        f"workdir: {workdir.root} holds the results of another study file, {listing(rivals)}, which a run would "
        "replace. Give this study its own name or workdir. To replace them, run with --force."
    )


def _real(path: str) -> str:
    return path if files.is_remote(path) else os.path.realpath(path)


def _other_users(workdir: Workdir, source: str) -> dict[str, bool]:
    """Without those that are gone, or that now keep their results elsewhere."""
    users = {}
    for name, sent in (files.read_json(workdir.private(_USERS)) or {}).items():
        path = name if files.is_remote(name) else _real(os.path.join(_real(workdir.root), name))
        # A workdir from elsewhere must not make a local study open a URL.
        reachable = files.is_remote(source) or not files.is_remote(path)
        if path != source and reachable and files.exists(path) and (sent or _names_it(path, workdir)):
            users[path] = sent
    return users


def _names_it(path: str, workdir: Workdir) -> bool:
    try:
        return _real(load_study(path).workdir) == _real(workdir.root)
    except InputError:
        # A file that is being edited keeps its results.
        return True


def _rivals(source: str, users: dict[str, bool]) -> list[str]:
    """Files that differ only in where they run may share their results."""
    return [path for path in users if _settings(path) != _settings(source)]


def _settings(path: str) -> object:
    try:
        return load_study(path).model_dump(exclude=NOT_RESULTS)
    except InputError:
        return path
