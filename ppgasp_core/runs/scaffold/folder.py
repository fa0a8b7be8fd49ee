"""The files in a folder, sorted by what they could be. Paths are relative to it."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from ...errors import InputError
from ...formats.readers import blamed_on, detect, read_table
from ...formats.table import Table
from .names import meaning, says

SHORTEST_SERIES = 4
_DEEPEST = 6
_MOST_LOOKED_AT = 200
_MOST_TABLES = 8
_IGNORED = re.compile(
    r"^(\.|~\$|readme|licen)|\.(toml|md|json|geojson|ya?ml|ini|cfg|par|inp|cas|mdu|xml|log|html|py|sh|bat|r|m|png|jpe?g"
    r"|gif|pdf|km[lz]|prj|hdr|ovr|tfw|shp|shx|dbf|cpg|pickle|pkl|lock|sgrd|rdc)$",
    re.IGNORECASE,
)
_DESIGN = r"inputs?|design|param\w*|doe|lhs|x|train\w*|configurations"
_OUTPUT = r"outputs?|results?|responses?|y"


@dataclass
class Folder:
    path: str
    files: list[str]
    tables: dict[str, Table] = field(default_factory=dict)
    """The likeliest design first."""
    stacks: list[str] = field(default_factory=list)
    masks: list[str] = field(default_factory=list)
    terrains: list[str] = field(default_factory=list)

    def full(self, path: str) -> str:
        return os.path.join(self.path, path)


def shape(path: str) -> str:
    """What the files of a numbered series share."""
    return re.sub(r"[0-9]+", "#", path)


def is_held_out(path: str) -> bool:
    return says(r"test\w*|valid\w*|held\w*|holdout", path)


def named_as_design(path: str) -> bool:
    return says(_DESIGN, os.path.basename(path))


def look(path: str) -> Folder:
    folder = Folder(path, list(_entries(path)))
    alike, crowd = Counter(map(shape, folder.files)), Counter(map(os.path.dirname, folder.files))

    def unlike_a_design(path: str) -> tuple[bool, bool, int, int]:
        tabular = path.lower().endswith((".csv", ".tsv", ".xlsx"))
        return not named_as_design(path), not tabular, path.count("/"), crowd[os.path.dirname(path)]

    singles = [path for path in folder.files if alike[shape(path)] < SHORTEST_SERIES]
    for single in sorted(singles, key=unlike_a_design)[:_MOST_LOOKED_AT]:
        with suppress(InputError), blamed_on(single):
            _sort_in(folder, single)
    return folder


def _sort_in(folder: Folder, path: str) -> None:
    kind, name = detect(folder.full(path)), os.path.basename(path)
    tabular = kind in ("table", "excel") or (kind == "r" and named_as_design(path))
    if says("mask", name):
        folder.masks.append(path)
    elif not tabular and meaning(name).kind == "ground":
        folder.terrains.append(path)
    else:
        folder.stacks.append(path)
        if tabular and len(folder.tables) < _MOST_TABLES and (says("inputs?|design", name) or not says(_OUTPUT, name)):
            table = read_table(folder.full(path), warn=lambda _: None)
            if table.has_header:
                folder.tables[path] = table


def _entries(folder: str) -> Iterator[str]:
    for place, folders, names in os.walk(folder, followlinks=True):
        stores = [name for name in folders if name.endswith(".zarr")]
        deep = place[len(folder) :].count(os.sep) >= _DEEPEST
        ours = {name for name in folders if os.path.isdir(os.path.join(place, name, ".ppgasp"))}
        folders[:] = [] if deep else sorted(name for name in folders if name[0] != "." and name not in {*stores, *ours})
        for name in sorted(names + stores):
            path = os.path.relpath(os.path.join(place, name), folder).replace(os.sep, "/")
            if path.isprintable() and not _IGNORED.search(name):
                yield path
