"""Reads a study file, or the study inside a manifest, and makes its paths absolute."""

import json
import os
import re
import tomllib
import warnings
from collections.abc import Iterator
from typing import Any

from .. import files
from ..errors import InputError, StudyWarning
from ..formats.readers import blamed_on
from ..formats.text import read_text
from ..paths import absolute, refuse_credentials, resolved
from ..results.base import Json
from ..runs.settings import ground_place
from ..settings import parse
from ..store.layout import check_version
from .inputs import open_saved
from .schema import Study

_SOURCE_PATHS = ("design", "files", "stack", "mask")
_EVENT_SOURCES = ("hazard",), ("hazard", "sources", "*")
_PATHS = (
    ("workdir",),
    ("model", "load"),
    *((table, key) for table in ("runs", "validation") for key in _SOURCE_PATHS),
    ("predict", "design"),
    ("suggest", "candidates"),
    ("calibrate", "measurements"),
    ("calibrate", "catalogue", "file"),
    ("calibrate", "priors", "*", "file"),
    *((*source, "catalogue", "file") for source in _EVENT_SOURCES),
    *((*source, "inputs", "*", "file") for source in _EVENT_SOURCES),
    ("hazard", "sources", "*", "load"),
    ("hazard", "regions", "*"),
    ("hazard", "exposure", "*"),
    ("hazard", "exposure", "*", "file"),
    ("report", "valleys"),
    ("cluster", "tls", "*"),
    ("simulator", "folder"),
    ("simulator", "home"),
)


def study_path(path: str | os.PathLike[str]) -> str:
    """A folder stands for its study.toml."""
    path = absolute(path)
    return os.path.join(path, "study.toml") if os.path.isdir(path) else path


def load_study(path: str | os.PathLike[str], workdir: str | os.PathLike[str] | None = None) -> Study:
    """`workdir` replaces the study's own, and starts at the current folder."""
    path = study_path(path)
    content = read_study_file(path)
    if path.endswith(".json"):
        content = content["study"]
    content.setdefault("name", os.path.splitext(os.path.basename(path))[0])
    content.setdefault("workdir", f"{slug(str(content['name']))}.out")
    if workdir is not None:
        content["workdir"] = absolute(workdir)
    for pattern in _PATHS:
        for table, key, place in _matches(content, pattern, path + ": "):
            table[key] = resolved(table[key], os.path.dirname(path), place, is_pattern=pattern[-1] == "files")
    for pattern in (("runs", "ground"), ("validation", "ground"), ("report", "terrain")):
        for table, key, place in _matches(content, pattern, path + ": "):
            file, variable = ground_place(table[key])
            if (
                key == "terrain"
                and variable
                and files.exists(resolved(table[key], os.path.dirname(path), place, False))
            ):
                # A file need not look like one.
                file, variable = table[key], None
            if file:
                table[key] = resolved(file, os.path.dirname(path), place, False) + f":{variable}" * bool(variable)
    for table, key, place in _matches(content, ("cluster", "address"), path + ": "):
        refuse_credentials(table[key], place)
    study = parse(Study, content, path)
    if study.simulator:
        content["simulator"] |= _simulator_places(study, path)
        study = parse(Study, content, path)
    if study.model.load and "seed" not in content:
        # So that the same events give the maps of the study that it came from.
        return parse(Study, content | {"seed": open_saved(study.model.load).attributes["model"]["seed"]}, path)
    return study


def _simulator_places(study: Study, path: str) -> dict[str, str]:
    """The records of the runs lie with the runs' design, and not in a workdir, which can be deleted or changed."""
    settings, design, here = study.required_simulator, study.required_runs.design, os.path.dirname(path)
    if files.is_remote(settings.folder + settings.home) and not files.is_remote(path):
        raise InputError(f"{path}: simulator: its folder and home cannot be URLs. Name folders on a disk.")
    beside = files.join(here, files.name_of(design)) if files.is_remote(design) else design
    # With its last slash, the home is recognised in a manifest that has been moved.
    return {
        "folder": settings.folder or f"{os.path.splitext(beside)[0]}.simulations",
        "home": files.join(settings.home or here, ""),
    }


def read_study_file(path: str) -> Json:
    with blamed_on(path), files.local_copy(path) as local:
        text, guessed = read_text(local)
        if path.endswith(".json"):
            manifest = json.loads(text)
            if "study" not in manifest:
                raise InputError("it is not a ppgasp manifest. Give a study.toml or a manifest.json")
            check_version(path, manifest)
            return dict(manifest)
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}. {_toml_cure(text, str(error))}") from None
    if guessed and not json.dumps(content, ensure_ascii=False, default=str).isascii():
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252. Save it as UTF-8.", StudyWarning, stacklevel=2
        )
    return content


def _toml_cure(text: str, error: str) -> str:
    number = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1] if number else text
    if "\\" in line:
        return "Write paths with / in place of \\"
    if re.search("[“”‘’\u00a0]", line):
        return 'Use plain quotes (") and spaces, not typographic ones'
    return 'Write key = value, with text in "quotes" and a decimal point in numbers'


def slug(name: str) -> str:
    """A name that is safe as part of a path."""
    return re.sub(r"[^\w .-]+", "_", name).strip(". ")[:100] or "study"


def _matches(node: Any, pattern: tuple[str, ...], place: str) -> Iterator[tuple[Json, str, str]]:
    if isinstance(node, list) and pattern[0] == "*":
        for number, entry in enumerate(node if pattern[1:] else (), 1):
            yield from _matches(entry, pattern[1:], f"{place}{number}.")
    if isinstance(node, dict):
        for key in [key for key in node if pattern[0] in (key, "*")]:
            if pattern[1:]:
                yield from _matches(node[key], pattern[1:], f"{place}{key}.")
            elif isinstance(node[key], str):
                yield node, key, place + key
