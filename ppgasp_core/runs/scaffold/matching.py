"""Decides which table is the design, which files are its runs, and which column is their id."""

import os
import re
from math import gcd

from ...errors import InputError, listing
from ...formats.numbers import parse_number
from ...formats.table import Table
from .folder import SHORTEST_SERIES, Folder, is_held_out, named_as_design, shape
from .names import Meaning, meaning, names_runs, says, words
from .output import Output, open_output
from .section import Section
from .series import Series, distinct_columns, find_series

_MOST_OPENED = 12
_MOST_LISTED = 20
_TEXTS = (".csv", ".tsv", ".txt", ".xlsx")


def training_runs(folder: Folder) -> Output:
    designs = [path for path in folder.tables if not is_held_out(path)] or list(folder.tables)
    if not designs:
        raise InputError(
            f"{folder.path}: no design table was found. Add a CSV or xlsx file with a row of input names "
            "and a row for each run."
        )
    files, stacks = (
        [path for path in paths if is_held_out(designs[0]) or not is_held_out(path)] or paths
        for paths in ([path for path in folder.files if path not in designs[:1]], folder.stacks)
    )
    found = [output for design in designs if (output := _runs_of(folder, design, files, stacks))]
    output = min(found, key=_unlike_a_design) if found else _own_outputs(folder, designs[0], files)
    chosen = output.section.keys
    if rest := [path for path in designs if path not in chosen.values() and path.lower().endswith((".csv", ".xlsx"))]:
        output.section.guesses["design"] = f"this table is taken for the design, and not {listing(rest, 3)}."
    return output


def _unlike_a_design(output: Output) -> tuple[bool, bool, int]:
    by_files = len(output.paths) if "files" in output.section.keys else 0
    return output.fault is not None, not named_as_design(output.section.keys["design"]), -by_files


def held_out_runs(folder: Folder, training: Output) -> Output | None:
    used = {*training.paths.values(), training.section.keys["design"]}
    files, stacks = ([path for path in paths if path not in used] for paths in (folder.files, folder.stacks))
    for design in (path for path in folder.tables if is_held_out(path) and path not in used):
        own = [path for path in files if is_held_out(path)]
        output = _runs_of(folder, design, own, list(filter(is_held_out, stacks)))
        if output is None and "files" in training.section.keys:
            pattern = shape(training.section.keys["files"])
            beside = [s for s in find_series(files, folder.tables[design]) if s.columns and shape(s.pattern) == pattern]
            output = _from_series(folder, design, beside[0]) if beside else None
        if output:
            return output
    return None


def _runs_of(folder: Folder, design: str, files: list[str], stacks: list[str]) -> Output | None:
    try:
        series = find_series(files, folder.tables[design])
    except InputError as error:
        raise InputError(f"{folder.full(design)}: {error}.") from None
    named = _meanings(series)
    series.sort(key=lambda each: (named[each.pattern].rank, -len(each.paths), len(each.pattern)))
    in_series = {shape(path) for each in series for path in each.paths.values()}
    stacks = [path for path in stacks if path != design and shape(path) not in in_series]
    stacks.sort(key=lambda path: (_stem(path) != _stem(design), meaning(path).rank))
    opened = [_from_series(folder, design, each, named[each.pattern]) for each in series[:_MOST_OPENED]]
    stacked = [_from_stack(folder, design, path) for path in stacks[:_MOST_OPENED]]
    # A file that does not fit the table is offered only where nothing else can be the runs.
    fitting = [each for each in stacked if not each.fault]
    if not (opened or fitting):
        fitting = [each for each in stacked if each.stack_of_runs or not each.paths[0].endswith(_TEXTS)]
    if not (opened or fitting):
        return None
    most = max(len(each.paths) for each in opened + fitting)
    best = min(opened + fitting, key=lambda each: _doubt(each, most))
    faults = {each.section.keys["files"]: ", which cannot be read" for each in opened if each.fault}
    rest = [("files", each.pattern, f"{len(each.paths)} runs{faults.get(each.pattern, '')}") for each in series]
    rest += [("stack", each.section.keys["stack"], "") for each in fitting]
    rest = [other for other in rest if other[1] not in best.section.keys.values()]
    key = "files" if "files" in best.section.keys else "stack"
    if rest:
        more = f" ({len(rest) - _MOST_LISTED} more are not)" if len(rest) > _MOST_LISTED else ""
        _add(best.section, key, f"this seems to hold {best.meaning}; the other outputs are listed as comments{more}.")
        best.section.others[:0] = rest[:_MOST_LISTED]
    elif not best.meaning.wanted:
        _add(best.section, key, "this seems to hold no depth or level, but no other output was found.")
    best.grounds = [next(iter(each.paths.values())) for each in series if named[each.pattern].kind == "ground"]
    if key == "files" and not next(each for each in series if each.pattern == best.section.keys[key]).columns:
        _check_order(folder, design, best.section.keys[key])
    return best


def _stem(path: str) -> str:
    return os.path.splitext(path)[0]


def _doubt(output: Output, most: int) -> tuple[bool, bool, bool, bool, int, int]:
    # A few files beside a stack of all the runs are samples of it.
    few = 2 * len(output.paths) < most and output.meaning.kind == "level"
    # A depth that cannot be read is a fault to be told, and no reason to take a velocity.
    stray = output.fault is not None and output.meaning.kind in ("unknown", "other", "ground")
    return stray, not output.meaning.wanted, output.fault is not None, few, output.meaning.rank, -len(output.paths)


def _meanings(series: list[Series]) -> dict[str, Meaning]:
    """Words that all the series start with name the study, which may be called "wind" or "dem"."""
    names = [words(os.path.basename(each.name)).split() for each in series]
    shared = next((at for at, own in enumerate(zip(*names, strict=False)) if len(set(own)) > 1), 0)
    found = {each.pattern: meaning(each.name) for each in series}
    if not any(own.wanted for own in found.values()):
        found = {each.pattern: meaning(" ".join(name[shared:])) for each, name in zip(series, names, strict=True)}
    return found


def _add(section: Section, key: str, why: str) -> None:
    section.guesses[key] = f"{section.guesses.get(key, '')} {why}".strip()


def _id_column(table: Table) -> str | None:
    """By its name alone."""
    named = [name for name, cells in distinct_columns(table).items() if names_runs(name) and _are_labels(cells)]
    return "run" if table.find("run") is not None else next(iter(named), None)


def _are_labels(cells: list[str]) -> bool:
    return all(cell.isdecimal() or parse_number(cell, ".") is None for cell in cells)


def _from_stack(folder: Folder, design: str, path: str) -> Output:
    table, section = folder.tables[design], Section({"design": design})
    if (id_column := _id_column(table)) not in (None, "run"):
        section.guess("id", id_column, "by its name, this column names the runs and is no input.")
    section.keys["stack"] = path
    output = open_output(folder, section, dict.fromkeys(range(len(table.rows)), path), meaning(path))
    if output.by_order and path != design:
        _add(output.section, "stack", "its runs are taken to be in the order of the table's rows.")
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


def _own_outputs(folder: Folder, design: str, files: list[str]) -> Output:
    """Where there are no other runs."""
    table = folder.tables[design]
    numbered = [path for path in files if meaning(path).wanted and path not in folder.stacks]
    if len(numbered) >= SHORTEST_SERIES:
        raise InputError(
            f"{folder.full(design)}: no column tells which of the files ({listing(numbered, 3)}) belongs to which row. "
            "Add a column with the part of the names that varies."
        )
    output = _from_stack(folder, design, design)
    columns = [name for name in table.names if says(r"outputs?|results?|responses?|max|peak", name) or name == "y"]
    why = "no run files were found, so the table is taken to hold the outputs too."
    if columns:
        output.section.guess("columns", columns, "by their names, these are the outputs.")
        output = open_output(folder, output.section, output.paths, output.meaning)
    else:
        why += " Delete their lines from [inputs], or name the runs' files."
        output.source = None
    output.section.guesses["stack"] = why
    return output


def _from_series(folder: Folder, design: str, series: Series, named: Meaning | None = None) -> Output:
    table, section = folder.tables[design], Section({"design": design})
    id_column = _id_column(table)
    if len(series.columns) == 1 and _is_id(table, series, id_column):
        if series.columns != ("run",):
            section.guess("id", series.columns[0], "its values are in the files' names, so it is no input.")
    elif id_column not in (None, "run"):
        section.guess("id", id_column, "by its name, this column names the runs and is no input.")
    section.keys["files"] = series.pattern
    if not series.columns:
        _add(section, "files", "no column holds the files' numbers, so the files go by the order of the rows.")
    elif inputs := [name for name in series.columns if name != section.keys.get("id", "run")]:
        _add(section, "files", f"the names hold the values of {listing(inputs)}, which are taken for inputs, not ids.")
    if series.rival:
        _add(section, "files", f"{series.rival} fits too, and gives the files to other rows: check which is right.")
    if series.siblings > 1:
        _add(section, "files", f"each run has {series.siblings} such files (times, grids or parts); only this is read.")
    if series.elsewhere:
        why = f"{series.elsewhere} more rows have files with another number in their paths. Add a column of it."
        _add(section, "files", why)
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


def _check_order(folder: Folder, design: str, pattern: str) -> None:
    """Ids out of order show that the rows were sorted, and are no longer in the order of the files."""
    for name, cells in distinct_columns(folder.tables[design]).items():
        numbers = [[int(number) for number in re.findall("[0-9]+", cell)] for cell in cells]
        if names_runs(name) and len(set(map(shape, cells))) == 1 and numbers != sorted(numbers):
            raise InputError(
                f"{folder.full(design)}: the ids in {name!r} are not in the names of the files {pattern}, and the rows "
                "are not in their order. Add a column with each file's number."
            )
