"""The design table: which runs there are, their inputs and their files."""

import re
import string
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, listing
from ..formats.field import Request
from ..formats.numbers import MISSING_WORDS, parse_number
from ..formats.readers import read_table
from ..formats.table import Table
from ..gp.arrays import Array
from ..gp.settings import InputSettings
from .settings import SourceSettings, TableOptions

_COUNTS = {"index": 0, "row": 1}


@dataclass(frozen=True)
class Design:
    table: Table
    ids: list[str]
    has_ids: bool
    """Otherwise the ids are the rows' positions, from 0."""
    names: list[str]
    x: Array
    """NaN where a value is missing."""
    all_ids: list[str]
    """Also of the rows that a limit cuts off."""

    def gaps(self) -> dict[str, str]:
        """The runs with a missing input, each with where that is."""
        return {
            self.ids[row]: f"{self.table.path}: line {self.table.lines[row]} has no value (NA) for "
            f"{listing(np.array(self.names)[np.isnan(self.x[row])])}. Fill it in or delete the row."
            for row in np.flatnonzero(np.isnan(self.x).any(axis=1))
        }


def table_request(options: TableOptions) -> Request:
    return Request(decimal=options.decimal, encoding=options.encoding, sheet=options.sheet)


def id_key(run_id: object) -> str:
    """007, 7 and 7.0 are the same run."""
    text = str(run_id).strip()
    return str(int(text.partition(".")[0])) if re.fullmatch(r"[+-]?[0-9]{1,100}(\.0*)?", text) else text


def read_design(path: str, options: TableOptions, inputs: dict[str, InputSettings], limit: int | None = None) -> Design:
    return design_of(read_table(path, table_request(options)), options, inputs, limit)


def design_of(table: Table, options: TableOptions, inputs: dict[str, InputSettings], limit: int | None) -> Design:
    path = table.path
    if not table.has_header:
        raise InputError(f"{path}: its first row holds numbers. Add a first row with the inputs' names.")
    has_ids = options.id is not None or table.find("run") is not None
    ids = table.texts(options.id or "run") if has_ids else [str(row) for row in range(len(table.rows))]
    _check_ids(table, ids)
    used = Table(path, table.names, table.rows[:limit], table.lines[:limit], table.decimal)
    x = used.numbers(list(inputs), True, {name: entry.categories for name, entry in inputs.items()})
    return Design(table, ids[:limit], has_ids, list(inputs), x, ids)


def _check_ids(table: Table, ids: list[str]) -> None:
    if blank := [line for line, run in zip(table.lines, ids, strict=True) if run.lower() in MISSING_WORDS]:
        raise InputError(f"{table.path}: no run id on line {listing(blank)}. Fill it in or delete the row.")
    keys = [id_key(run) for run in ids]
    twice = [key for key, count in Counter(keys).items() if count > 1][:10]
    places = [
        f"{key} (lines {listing(n for n, k in zip(table.lines, keys, strict=True) if k == key)})" for key in twice
    ]
    if places:
        raise InputError(f"{table.path}: a run id is used twice or more: {listing(places)}. Give each run its own id.")


def pattern_fields(pattern: str) -> list[str]:
    try:
        return [name for _, name, _, _ in string.Formatter().parse(pattern) if name is not None]
    except ValueError as error:
        raise InputError(f"files: {pattern!r} is not a pattern ({error}). Write it as runs/h.{{run:06d}}.") from None


def run_paths(source: SourceSettings, design: Design) -> list[str]:
    """The file of each run. The pattern can only look up columns: it evaluates nothing."""
    if source.files is None:
        return [str(source.stack)] * len(design.ids)
    paths = row_paths(source.files, design.table, range(len(design.ids)))
    if shared := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(
            f"files: several runs would read the same file, {shared[0]}. "
            "Put the run id in the pattern, as {run}, or use stack for a file with all the runs."
        )
    return paths


def row_paths(pattern: str, table: Table, rows: range) -> list[str]:
    counted = {name: [str(row + first) for row in range(len(table.rows))] for name, first in _COUNTS.items()}
    columns = {
        name: counted[name] if name in counted and table.find(name) is None else table.texts(name)
        for name in pattern_fields(pattern)
    }
    return [_path(pattern, {name: column[row] for name, column in columns.items()}, table) for row in rows]


def unlisted_neighbours(source: SourceSettings, design: Design) -> list[str]:
    """Where files go by the rows' positions: the names just before the first row's and after the last's."""
    table, fields = design.table, pattern_fields(source.files or "")
    if not fields or any(table.find(name) is not None for name in fields):
        return []
    return [
        _path(str(source.files), {name: str(index + _COUNTS[name]) for name in fields}, table)
        for index in (-1, len(table.rows))
    ]


def _path(pattern: str, values: dict[str, str], table: Table) -> str:
    parts = string.Formatter().parse(pattern)
    return "".join(
        text + ("" if name is None else _filled(values[name], form or "", table)) for text, name, form, _ in parts
    )


def formatted(text: str, form: str, decimal: str) -> str:
    """A cell under a format such as 06d or .3f. A ValueError if it does not fit."""
    value: object = text
    if form and form[-1] != "s":
        number = parse_number(text, decimal)
        whole = re.fullmatch(r"-?\d+", id_key(text)) and form[-1] not in "efgEFG"
        value = int(id_key(text)) if whole else text if number is None else number
    if re.search(r"\d{3}", form):
        raise ValueError(form)
    try:
        return format(value, form)
    except OverflowError:
        raise ValueError(form) from None


def _filled(text: str, form: str, table: Table) -> str:
    try:
        return formatted(text, form, table.decimal)
    except ValueError:
        raise InputError(
            f"files: {text!r} from {table.path} does not fit the format {form!r}. Leave the format out, as in {{run}}."
        ) from None


def id_array(ids: list[str]) -> Array:
    """Whole numbers stay numbers; ids such as 007 stay text."""
    plain = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", run) for run in ids)
    return np.array(ids, dtype=int if plain else object)


def inputs_frame(inputs: dict[str, InputSettings], x: Array, index: Array | None = None) -> pd.DataFrame:
    return pd.DataFrame({name: entry.shown(x[:, at]) for at, (name, entry) in enumerate(inputs.items())}, index)


def run_table(ids: list[str], names: list[str], x: Array, dim: str = "run") -> xr.Dataset:
    return xr.Dataset({"inputs": ((dim, "input"), x)}, {dim: id_array(ids), "input": np.array(names, dtype=object)})
