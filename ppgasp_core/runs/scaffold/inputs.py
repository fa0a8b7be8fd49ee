"""Which columns of the design are inputs, and the ranges that the runs cover."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...formats.numbers import MISSING_WORDS
from ...formats.table import Table
from ...gp.arrays import Array
from .names import is_remark, names_runs
from .section import Section
from .series import distinct_columns

_DIRECTION = r"dir|angle|azim|aspect|bearing|orient|phi|theta"
_PATH = r".*[/\\].*|.+\.[A-Za-z]\w{1,3}"
_LONGEST_LIST = 30


def find_inputs(table: Table, runs: Section, rows: list[int]) -> tuple[Section, dict[str, Any]]:
    """[inputs] and [hazard.inputs], from the rows that have a run. Rows with gaps are skipped in `runs`."""
    listed = _rows(table, list(range(len(table.rows)))[: runs.keys.get("limit")])
    used, ids = _rows(table, rows or list(range(len(table.rows)))), distinct_columns(table)
    inputs, distributions, taken, constant = Section(), dict[str, Any](), dict[str, Array](), []
    gaps: set[int] = set()
    not_inputs = {table.find(name) for name in (runs.keys.get("id", "run"), *runs.keys.get("columns", ()))}
    for name in (name for at, name in enumerate(table.names) if at not in not_inputs):
        cells = used.texts(name) if table.names.count(name) == 1 else None
        categories = cells and listed.categories(name)
        values = _numbers(used, name)
        if cells is not None and len(set(cells if values is None else values[~np.isnan(values)])) < 2:
            constant.append(name)
        elif why := _no_input(name, cells, values, bool(categories), ids.get(name), taken):
            inputs.guesses[name] = f"left out, as {why}."
        elif cells and categories:
            inputs.keys[name] = {"categories": categories}
            chances = dict.fromkeys(categories, float(f"{1 / len(categories):.4g}"))
            distributions[name] = {"distribution": "categorical", "probabilities": chances}
            blank = [cell not in categories and cell.lower() in MISSING_WORDS for cell in cells]
            gaps |= set(np.array(used.lines)[blank].tolist())
        elif values is not None:
            low, high, taken[name] = float(np.nanmin(values)), float(np.nanmax(values)), values
            inputs.keys[name], inputs.remarks[name] = {}, f"{low:.6g} to {high:.6g}"
            if re.search(_DIRECTION, name.lower()) and 320 < high - low <= 360:
                inputs.guess(name, {"period": 360}, "by its name and range, this is a direction in degrees.")
                low, high = 0, 360
            distributions[name] = {"distribution": "uniform", "low": low, "high": high}
            gaps |= set(np.array(used.lines)[np.isnan(values)].tolist())
    if not inputs.keys:
        reasons = [f"{name} is {why}" for name, why in inputs.guesses.items()]
        raise InputError(" ".join([f"{table.path}: no column is an input.", *reasons, "Add a column for each input."]))
    inputs.others += [(name, {}, "never varies") for name in constant[:_LONGEST_LIST]]
    if gaps:
        why = f"lines {listing(sorted(gaps), 5)} of the design lack an input, and are left out."
        runs.keys["missing"] = "skip"
        runs.tell("missing", why)
    return inputs, distributions


def _rows(table: Table, rows: list[int]) -> Table:
    return replace(table, rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows])


def _numbers(table: Table, name: str) -> Array | None:
    try:
        return np.asarray(table.numbers([name], allow_missing=True)[:, 0])
    except InputError:
        return None


def _no_input(
    name: str,
    cells: list[str] | None,
    values: Array | None,
    choice: bool,
    ids: list[str] | None,
    taken: dict[str, Array],
) -> str | None:
    """Why a column that varies is no input."""
    if cells is None or not name:
        return "it has no name of its own"
    if values is None and all(re.fullmatch(_PATH, cell) for cell in cells if cell):
        return "it holds paths"
    if is_remark(name):
        return "its name says that it only describes the runs"
    if values is None:
        return None if choice else "it holds labels, or not all its values are numbers"
    if ids and all(map(str.isdecimal, ids)):
        counts = ids[0] in ("0", "1") and list(map(int, ids)) == list(range(int(ids[0]), int(ids[0]) + len(ids)))
        if counts or names_runs(name):
            return "it seems to number the runs"
    if np.isnan(values).mean() > 0.5:
        return "most rows have no value"
    for other, own in taken.items():
        if len(values) > 3 and abs(np.corrcoef(values, own)[0, 1]) > 1 - 1e-12:
            return f"it follows from {other}"
    return None
