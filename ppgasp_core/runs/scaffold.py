"""`ppgasp init`: looks at a folder of runs and writes a study file for it."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..formats.field import Request, is_id_name
from ..formats.readers import blamed_on, detect, open_field, read_table
from ..formats.table import Table
from .design import id_key

_DEEPEST = 4
_SHORTEST_SERIES = 4
_IGNORED = (".toml", ".md", ".json", ".geojson", ".prj", ".xml", ".log", ".html", ".py", ".sh", ".png", ".pdf", ".r")
_HELD_OUT = r"test|valid|held"
_DESIGN = r"input|design|param|doe|lhs|^x\b|^x_|_x\b"
_OUTPUT = r"output|result|response|^y\b|^y_|_y\b"
_TERRAIN = r"elev|\bdem\b|dem_|_dem|dtm|terrain|topo"
_DIRECTION = r"dir|angle|azim|aspect|bearing|orient|phi|theta"


@dataclass
class _Found:
    """Paths relative to the folder."""

    designs: list[str] = field(default_factory=list)
    stacks: list[str] = field(default_factory=list)
    series: list[list[str]] = field(default_factory=list)
    mask: str | None = None
    terrain: str | None = None


def write_study_file(path: str, out: str | None = None) -> str:
    folder = os.path.abspath(path)
    if not os.path.isdir(folder):
        raise InputError(f"{path} is not a folder. Give the folder that holds the design table and the runs.")
    target = os.path.abspath(out or os.path.join(folder, "study.toml"))
    text = _study_text(folder, _look(folder), os.path.relpath(folder, os.path.dirname(target)))
    try:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        with open(target, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {target} ({error.strerror}). Name another file with --out.") from None
    return target


def _entries(folder: str) -> Iterator[str]:
    for place, folders, names in os.walk(folder):
        stores = [name for name in folders if name.endswith(".zarr")]
        deep = place[len(folder) :].count(os.sep) >= _DEEPEST
        ours = {name for name in folders if os.path.isdir(os.path.join(place, name, ".ppgasp"))}
        folders[:] = [] if deep else sorted(name for name in folders if name[0] != "." and name not in {*stores, *ours})
        for name in sorted(names + stores):
            if (
                name[0] != "."
                and not name.lower().endswith(_IGNORED)
                and not name.lower().startswith(("readme", "licen"))
            ):
                yield os.path.relpath(os.path.join(place, name), folder).replace(os.sep, "/")


def _says(pattern: str, path: str) -> bool:
    return bool(re.search(pattern, os.path.basename(path).lower()))


def _look(folder: str) -> _Found:
    found, alike = _Found(), defaultdict(list)
    for path in _entries(folder):
        alike[re.sub(r"\d+", "#", path)].append(path)
    for paths in sorted(alike.values(), key=len, reverse=True):
        if len(paths) >= _SHORTEST_SERIES:
            found.series.append(paths)
            continue
        for path in paths:
            with suppress(InputError), blamed_on(path):
                kind = detect(os.path.join(folder, path))
                if _says("mask", path):
                    found.mask = path
                elif _says(_TERRAIN, path) and kind not in ("table", "excel"):
                    found.terrain = path
                elif _says(_OUTPUT, path) or not (kind in ("table", "excel") or (kind == "r" and _says(_DESIGN, path))):
                    found.stacks.append(path)
                else:
                    read_table(os.path.join(folder, path))
                    found.designs.append(path)
    found.designs.sort(key=lambda path: not _says(_DESIGN + "|train", path))
    return found


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _text(name)


def _pattern(paths: list[str], table: Table, id_column: str | None) -> str:
    """The series' name with its varying numbers replaced by the run's."""
    pieces = [re.split(r"(\d+)", path.replace("{", "{{").replace("}", "}}")) for path in paths]
    pattern = ""
    for texts in zip(*pieces, strict=True):
        if len(set(texts)) == 1:
            pattern += texts[0]
            continue
        name = id_column or ("index" if min(map(int, texts)) == 0 else "row")
        padded = any(text[0] == "0" and len(text) > 1 for text in texts)
        if id_column and not id_key(table.texts(id_column)[0]).isdigit():
            prefix = re.sub(r"\d+$", "", table.texts(id_column)[0])
            pattern, padded = pattern.removesuffix(prefix), False
        pattern += f"{{{name}:0{min(map(len, texts))}d}}" if padded else f"{{{name}}}"
    return pattern


def _source(folder: str, found: _Found, held_out: bool) -> tuple[dict[str, str], Table] | None:
    def own(path: str) -> bool:
        return bool(re.search(rf"(^|[^a-z])({_HELD_OUT})", path.lower())) == held_out

    designs, stacks = list(filter(own, found.designs)), list(filter(own, found.stacks))
    if not designs:
        return None
    table = read_table(os.path.join(folder, designs[0]))
    id_column = next((name for name in table.names if is_id_name(name)), None)
    keys = {"design": designs[0]} | ({"id": id_column} if id_column and id_column != "run" else {})
    series = [paths for paths in found.series if own(paths[0])]
    series.sort(key=lambda paths: (abs(len(paths) - len(table.rows)), not _says("height|depth|pft", paths[0])))
    if series:
        return keys | {"files": _pattern(series[0], table, id_column)}, table
    stem = os.path.splitext(designs[0])[0]
    stacks = sorted(stacks + designs[1:], key=lambda path: os.path.splitext(path)[0] != stem)
    return (keys | {"stack": (stacks or designs)[0]}, table) if stacks or not held_out else None


def _inputs(table: Table, id_column: str) -> tuple[list[str], list[str]]:
    """The lines of [inputs] and of [hazard.inputs]."""
    inputs, distributions = [], []
    for name in (name for at, name in enumerate(table.names) if at != table.find(id_column)):
        if categories := table.categories(name):
            inputs.append(f"{_key(name)} = {{ categories = [{', '.join(map(_text, categories))}] }}")
            chances = ", ".join(f"{_key(each)} = {1 / len(categories):.4g}" for each in categories)
            distributions.append(
                f'# {_key(name)} = {{ distribution = "categorical", probabilities = {{ {chances} }} }}'
            )
            continue
        try:
            values = table.numbers([name], allow_missing=True)
        except InputError:
            inputs.append(f"# {_key(name)} = {{}}  # not all its values are numbers")
            continue
        low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
        if not low < high:
            inputs.append(f"# {_key(name)} = {{}}  # never varies")
            continue
        circle = re.search(_DIRECTION, name.lower()) and 320 < high - low <= 360
        inputs.append(f"{_key(name)} = {'{ period = 360 }' if circle else '{}'}  # {low:.6g} to {high:.6g}")
        low, high = (0, 360) if circle else (low, high)
        distributions.append(f'# {_key(name)} = {{ distribution = "uniform", low = {low!r}, high = {high!r} }}')
    return inputs, distributions


def _known_crs(folder: str, found: _Found) -> str | None:
    for path in filter(None, (*found.stacks, found.mask, found.terrain)):
        with (
            suppress(InputError),
            open_field(os.path.join(folder, path), Request(stacked=path in found.stacks)) as opened,
        ):
            if opened.geometry.crs:
                return opened.geometry.crs
    return None


def _study_text(folder: str, found: _Found, base: str) -> str:
    def line(key: str, value: str) -> str:
        return f"{key} = {_text(value if key == 'id' or base == '.' else f'{base}/{value}')}"

    training, heldout = _source(folder, found, False), _source(folder, found, True)
    if training is None:
        raise InputError(
            f"{folder}: no design table was found. Add a CSV or xlsx file with a row of input names "
            "and a row for each run."
        )
    keys, table = training
    inputs, distributions = _inputs(table, keys.get("id", "run"))
    crs = _known_crs(folder, found)
    lines = [
        "# Written by `ppgasp init` from the files' names. Check each line, then run `ppgasp check` on it.",
        f"name = {_text(os.path.basename(folder) or 'study')}",
        "seed = 0",
        "",
        "[runs]",
        *(line(key, value) for key, value in keys.items()),
        *([line("mask", found.mask) + "  # only its non-zero cells are modelled"] if found.mask else []),
        f"crs = {_text(crs)}" if crs else '# crs = "EPSG:32613"  # where the files carry none',
        '# variable = "height"  # where a file holds several',
        '# missing = "skip"  # go on without failed runs',
        '# nodata = "zero"  # if NaN means dry',
        "",
        "[inputs]",
        *(
            ["# The table holds the outputs too: delete their lines here."]
            if keys.get("stack") == keys["design"]
            else []
        ),
        *inputs,
        "",
        "[model]",
        '# trend = "linear"  # or a list of the inputs with which the output grows steadily',
        "",
        "[validation]" + ("" if heldout else "  # without held-out runs, each run is predicted from the others"),
        *(line(key, value) for key, value in (heldout[0].items() if heldout else ())),
        "# wet = 0.1  # cells above this are also scored on their own",
        "",
        *(["[predict]", line("design", heldout[0]["design"])] if heldout else ["# [predict]", '# design = "new.csv"']),
        "",
        *(["[report]", line("terrain", found.terrain), ""] if found.terrain else []),
        "# For a hazard map, say how often events come and how their inputs are distributed. These are placeholders.",
        "# [hazard]",
        "# rate = 1  # events a year",
        "# years = [10]",
        "# thresholds = [1]",
        "# [hazard.inputs]",
        *distributions,
    ]
    return "\n".join(lines) + "\n"
