"""Ties some files to the rows of the design: the id column, and the rows that have no run."""

import os
import re
from math import gcd

from ...errors import InputError, listing
from ...formats.numbers import parse_number
from ...formats.table import Table
from .folder import Folder, shape
from .names import Meaning, meaning, names_runs, words
from .output import Output, open_output
from .section import Section
from .series import Series, distinct_columns


def _id_column(table: Table) -> str | None:
    """By its name alone."""
    named = [name for name, cells in distinct_columns(table).items() if names_runs(name) and _are_labels(cells)]
    return "run" if table.find("run") is not None else next(iter(named), None)


def _are_labels(cells: list[str]) -> bool:
    return all(cell.isdecimal() or parse_number(cell, ".") is None for cell in cells)


def from_stack(folder: Folder, design: str, path: str) -> Output:
    table, section = folder.tables[design], Section({"design": design})
    if (id_column := _id_column(table)) not in (None, "run"):
        section.guess("id", id_column, "by its name, this column names the runs and is no input.")
    section.keys["stack"] = path
    output = open_output(folder, section, dict.fromkeys(range(len(table.rows)), path), meaning(path))
    if output.by_order and path != design:
        output.section.tell("stack", "its runs are taken to be in the order of the table's rows.")
        if name := _unordered_ids(table):
            output.section.tell("stack", f"If they are in the order of {name} instead, sort the rows by it.")
    if not output.fault and len(output.runs) < len(table.rows):
        present, ids = {run.id for run in output.runs}, table.texts(id_column or "run")
        output.paths = {row: path for row, run in enumerate(ids) if run in present}
        _leave_out(output.section, table, output.paths)
    return output


def _leave_out(section: Section, table: Table, paths: dict[int, str]) -> None:
    rows, count = len(table.rows), len(paths)
    if count and max(paths) < count < rows:
        section.guess("limit", count, f"only the first {count} of the {rows} rows have a run.")
    elif count < rows:
        lines = listing((line for row, line in enumerate(table.lines) if row not in paths), 5)
        section.guess("missing", "skip", f"only {count} of the {rows} rows have a run; lines {lines} have none.")


def from_series(folder: Folder, design: str, series: Series, named: Meaning | None = None) -> Output:
    table, section = folder.tables[design], Section({"design": design})
    id_column = _id_column(table)
    if len(series.columns) == 1 and _is_id(table, series, id_column):
        if series.columns != ("run",):
            section.guess("id", series.columns[0], "its values are in the files' names, so it is no input.")
    elif id_column not in (None, "run"):
        section.guess("id", id_column, "by its name, this column names the runs and is no input.")
    section.keys["files"] = series.pattern
    if not series.columns:
        section.tell("files", "no column holds the files' numbers, so the files go by the order of the rows.")
    elif inputs := [name for name in series.columns if name != section.keys.get("id", "run")]:
        section.tell("files", f"the names hold the values of {listing(inputs)}, which are taken for inputs, not ids.")
    if series.rival:
        section.tell("files", f"{series.rival} fits too, and gives the files to other rows: check which is right.")
    if series.siblings > 1:
        section.tell("files", f"each run has {series.siblings} such files (times, grids or parts); only this is read.")
    if series.elsewhere:
        why = f"{series.elsewhere} more rows have files with another number in their paths. Add a column of it."
        section.tell("files", why)
    if series.spare:
        section.remarks["files"] = f"{series.spare} more such files have no row in this table"
    paths = {row: path for row, path in series.paths.items() if _is_filled(folder.full(path))}
    _leave_out(section, table, paths)
    return open_output(folder, section, paths, named or meaning(series.name))


def _is_filled(path: str) -> bool:
    return os.path.isdir(path) or (os.path.isfile(path) and os.path.getsize(path) > 0)


def _is_id(table: Table, series: Series, by_name: str | None) -> bool:
    """Files may also be named by an input, as volume_5000.asc is."""
    (column,) = series.columns
    cells = distinct_columns(table).get(column)
    if cells is None or not _are_labels(cells):
        return False
    if names_runs(column) or not all(map(str.isdecimal, cells)):
        return True
    numbers, label = list(map(int, cells)), words(series.pattern.partition("{")[0]).rpartition(" ")[2]
    like_input = by_name or len(table.names) == 1 or gcd(*numbers) % 5 == 0 or label == words(column)
    return max(numbers) - min(numbers) < 2 * len(numbers) or not like_input


def _unordered_ids(table: Table) -> str | None:
    """A column that shows that the rows were sorted, and may no longer be in the order of the runs."""
    for name, cells in distinct_columns(table).items():
        numbers = [[int(number) for number in re.findall("[0-9]+", cell)] for cell in cells]
        if names_runs(name) and len(set(map(shape, cells))) == 1 and numbers != sorted(numbers):
            return name
    return None


def check_order(folder: Folder, design: str, pattern: str) -> None:
    if name := _unordered_ids(folder.tables[design]):
        raise InputError(
            f"{folder.full(design)}: the ids in {name!r} are not in the names of the files {pattern}, and the rows "
            "are not in their order. Add a column with each file's number."
        )
