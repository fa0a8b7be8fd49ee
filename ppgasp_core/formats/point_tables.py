"""Tables with a row for each point (XYZ, GeoClaw's fgmax, Tephra2): which columns are places, and which values."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ChoiceError, InputError, listing, nearest
from .field import Field, Request, blank
from .numbers import MISSING_WORDS, is_number, number_rows
from .points import arranged
from .table import Table, plain_name
from .text import OPEN_END_NOTE, read_text

_UNITS = r"([ _.-]?(coord(inate)?|utm|m|km|ft|deg(rees)?|dd)| ?[(\[].*[)\]])*"
AXIS_NAMES = [
    tuple(re.compile(f"(utm[ _]?|point_|coord_)?({name}){_UNITS}") for name in pair)
    for pair in (("x", "y"), ("east(ing)?", "north(ing)?"), ("lon(g|gitude)?|lng", "lat(itude)?"))
]
_TIME = re.compile(r"(t|time|date|year|step)([ _(\[].*)?")
_LABEL = re.compile(r"f?id|index|name|(node|point|site|station|cell)([ _]?(id|name))?")
_FGMAX_LINE = re.compile(r"( *-?0?\.\d+E[-+]\d+){2} +-?\d+ +-?0?\.\d+E")
_FGMAX_UNSET = -0.99999e99
_FGMAX_VALUES = ("h", "s", "hs", "hss", "minus_hmin")
_GUESS_NOTE = "The tables have no header, and their first two columns form a grid, so those were taken for x and y."


@dataclass(frozen=True)
class Columns:
    path: str
    names: list[str]
    has_header: bool
    rows: int
    numbers: Callable[[list[int]], Any]
    """Rows × the columns asked for."""
    notes: tuple[str, ...]
    first_line: str = ""
    worded: tuple[int, ...] = ()
    """The columns of words, such as remarks."""

    @classmethod
    def of(cls, table: Table) -> "Columns":
        def numbers(columns: list[int]) -> Any:
            return table.numbers_at(columns, allow_missing=True)

        worded = tuple(at for at in range(len(table.names)) if _is_worded(table, at))
        return cls(table.path, table.names, table.has_header, len(table.rows), numbers, table.notes, worded=worded)

    def index(self, name: str) -> int:
        """By name, or else by number from 1."""
        found = Table(self.path, self.names, [], []).find(name)
        if found is None and not (name.isdecimal() and 1 <= int(name) <= len(self.names)):
            raise ChoiceError(f"there is no column {name!r}. {nearest(name, self.names)}", self.names)
        return int(name) - 1 if found is None else found


def _is_worded(table: Table, at: int) -> bool:
    numbers = any(is_number(row[at]) for row in table.rows)
    return not numbers and any(row[at].lower() not in MISSING_WORDS for row in table.rows)


def plain_columns(path: str, request: Request) -> Columns | None:
    """The quick way for what simulators write: at most a line of names, and then only numbers."""
    if request.decimal == "," or (request.stacked and not request.coordinates):
        return None
    text, _ = read_text(path, request.encoding)
    lines = text.lstrip("\n").split("\n")
    delimiter = next((mark for mark in "\t," if mark in lines[0].rstrip()), None)
    has_header = number_rows(lines[:1], delimiter) is None
    values = number_rows(lines[has_header:], delimiter)
    if values is None:
        return None
    names = [str(number + 1) for number in range(values.shape[1])]
    if has_header:
        words = [word.strip().strip('"') for word in lines[0].lstrip("#% ").split(delimiter)]
        # Tephra2's versions name more or fewer grain sizes than they write.
        names = (words + names[len(words) :])[: len(names)] if _is_tephra2(words) else words
    if len(names) != values.shape[1] or not all(names) or not lines[0].isascii():
        return None
    # fgmax has columns of fixed width.
    if _FGMAX_LINE.match(lines[0]) and 0 < len(lines[-1].rstrip()) < len(lines[0].rstrip()):
        raise InputError(f"it is cut off in line {len(lines)}. Copy or run it again")
    notes = (OPEN_END_NOTE,) * (not text[-1].isspace())
    return Columns(path, names, has_header, len(values), lambda columns: values[:, columns], notes, lines[0])


def points_field(table: Columns, request: Request) -> Field | None:
    """None for a table of outputs without places."""
    if request.stacked and not request.coordinates:
        return None
    wanted = (request.variable,) if request.variable else request.columns
    table, usual = _known_layout(table)
    xyz = table.path.lower().removesuffix(".gz").endswith(".xyz")
    if request.coordinates:
        places = list(map(table.index, request.coordinates))
    else:
        places = _named_places(table) if table.has_header else [0, 1]
        if xyz and not (places or wanted):
            raise InputError(f"it is unclear which of {listing(table.names)} are x and y. Name them in `coordinates`")
        if not places or table.rows < 2 or len(table.names) < 3:
            return None
    columns = list(map(table.index, wanted)) or usual
    if set(columns) & set(places) and not request.coordinates:
        return None
    labels = [at for at, name in enumerate(table.names) if _LABEL.fullmatch(plain_name(name)) or name == "run"]
    columns = columns or [at for at in range(len(table.names)) if at not in (*places, *labels, *table.worded)]
    if not columns and not request.coordinates:
        return None
    if not columns or set(columns) & set(places) or places[0] == places[1]:
        raise InputError("x, y and the output need a column each. Correct `coordinates` or `variable`")
    guessed = not (table.has_header or request.coordinates or xyz)
    x, y = (_or_nan(table, places) if guessed else table.numbers(places)).T
    if (lost := np.flatnonzero(~np.isfinite(x + y))).size:
        if guessed:
            return None
        raise InputError(f"point {listing(lost + 1, 5)} (counted from the top) has no x or y. Mend or delete the row")
    values, geometry, notes = arranged(x, y, blank(table.numbers(columns).T, _FGMAX_UNSET))
    if guessed and not (geometry.map_dims and geometry.cells == len(x) and min(geometry.shape) > 2):
        return None
    dim = "run" if request.stacked else "output"
    coords = geometry.coords | {dim: xr.Variable(dim, np.array([table.names[at] for at in columns]))}
    if request.stacked and not table.has_header:
        del coords[dim]
    geometry = replace(geometry, dims=(dim, *geometry.dims), shape=values.shape, coords=coords)
    # With no column named, another run's only column might be something else.
    single = len(columns) == 1 and not request.stacked
    quantity = f"column:{plain_name(table.names[columns[0]])}" if single and table.has_header and not wanted else None
    field = Field.of(values, geometry, quantity=quantity, notes=table.notes + notes + (_GUESS_NOTE,) * guessed)
    return field.select(dim, 0) if single else field


def _named_places(table: Columns) -> list[int]:
    names = [plain_name(name) for name in table.names]
    for patterns in AXIS_NAMES:
        east, north = ([at for at, name in enumerate(names) if pattern.fullmatch(name)] for pattern in patterns)
        if east and north:
            # After a column with a new time in each row, x and y are a path: an output.
            times = [at for at in range(min(east + north)) if _TIME.fullmatch(names[at])]
            path = times and np.diff(_or_nan(table, times[:1]), axis=0).all()
            return [] if path else [east[0], north[0]]
    return []


def _or_nan(table: Columns, columns: list[int]) -> Any:
    try:
        return table.numbers(columns)
    except InputError:
        return np.full((table.rows, len(columns)), np.nan)


def _is_tephra2(names: list[str]) -> bool:
    return bool(re.match(r"east(ing)? north(ing)? elev\S* (kg/m|mass)", " ".join(names[:4]).lower()))


def _known_layout(table: Columns) -> tuple[Columns, list[int]]:
    """The table with its simulator's names for the columns, and the column that is read by default."""
    if table.has_header:
        return table, [3] * _is_tephra2(table.names)
    width = len(table.names)
    named = re.search("fgmax|valuemax", os.path.basename(table.path).lower())
    if width not in (6, 7, 8, 9, 14, 15) or not (named or _FGMAX_LINE.match(table.first_line)):
        return table, []
    if (table.numbers([2]) % 1).any():
        return table, []
    # GeoClaw 5.7 added the column of the ground, B.
    ground, peaks = ["B"] * (width % 2), _FGMAX_VALUES[: (width - 4) // 2]
    names = ["x", "y", "level", *ground, *peaks, *(f"{name}_time" for name in peaks), "arrival_time"]
    return replace(table, names=names, has_header=True), [names.index("h")]
