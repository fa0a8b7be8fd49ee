"""Finds the patterns that give the rows of a table a file each."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, product

from ...errors import InputError
from ...formats.numbers import MISSING_WORDS, parse_number
from ...formats.table import Table
from ..design import id_key, row_paths
from .folder import SHORTEST_SERIES, shape
from .names import meaning, names_runs, words

_WHOLE, _DECIMAL = r"([0-9]+)", r"([0-9]+(?:\.[0-9]+)?)"
_MOST_TRIED = 200
Pieces = list[str]
"""A path cut at its numbers, which stand at the odd places."""


@dataclass(frozen=True)
class Series:
    pattern: str
    columns: tuple[str, ...]
    """Those that name the files. With none, files go by the order of the rows."""
    paths: dict[int, str]
    """By row."""
    spare: int = 0
    """Files that fit, but have no row."""
    siblings: int = 1
    """How many such files each run has, which differ in a number."""
    rival: str | None = None
    """A pattern that gives the same files to other rows."""

    @property
    def name(self) -> str:
        """Without the parts that vary."""
        return re.sub(r"\{[^{}]*\}", " ", self.pattern)


def escaped(path: str) -> str:
    return path.replace("{", "{{").replace("}", "}}")


def distinct_columns(table: Table) -> dict[str, list[str]]:
    """Those that could be ids, with their cells as ids."""
    columns = {name: [id_key(row[at]) for row in table.rows] for at, name in enumerate(table.names)}
    return {
        name: cells
        for name, cells in columns.items()
        if table.names.count(name) == 1
        and len(set(cells)) == len(cells)
        and not any(cell.lower() in MISSING_WORDS for cell in cells)
    }


def find_series(files: list[str], table: Table) -> list[Series]:
    """No two share a file."""
    found = [*_by_text(files, table), *_by_number(files, table), *_by_values(files, table)]
    families = defaultdict(list)
    for series in found:
        if len(series.paths) >= max(2, min(SHORTEST_SERIES, len(table.rows))):
            families[shape(series.pattern), series.columns, meaning(series.name)].append(series)
    kept: list[Series] = []
    owners: dict[str, int] = {}
    for family in sorted((sorted(family, key=_step) for family in families.values()), key=lambda f: _doubt(f[0])):
        best, paths = family[0], {path for series in family for path in series.paths.values()}
        owner = next((owners[path] for path in sorted(paths) if path in owners), None)
        if owner is None:
            owners |= dict.fromkeys(paths, len(kept))
            kept.append(replace(best, siblings=len(family)))
        elif (
            best.columns
            and best.paths != (first := kept[owner]).paths
            and {*best.paths.values()} == {*first.paths.values()}
        ):
            kept[owner] = replace(first, rival=first.rival or best.pattern)
    return kept


def _step(series: Series) -> tuple[int, list[int]]:
    """Of numbered peak files the first is the main one; of time steps, the last."""
    sign = 1 if meaning(series.name).peak else -1
    return -len(series.paths), [sign * int(number) for number in re.findall(_WHOLE, series.name)]


def _doubt(series: Series) -> tuple[int, bool, int, bool, int, int]:
    ids = any(map(names_runs, series.columns))
    # A run's number tends to come before that of a time step.
    place = shape(series.pattern).replace("{{", "__").index("{")
    return -len(series.paths), not series.columns, series.spare, not ids, place, len(series.name)


def _field(column: str, form: str = "") -> str:
    if re.search(r"[{}:!\[]", column):
        raise InputError(f"the column {column!r} names the runs' files, but cannot stand in a pattern. Rename it")
    return f"{{{column}{form and ':'}{form}}}"


def _form(texts: list[str], cells: list[str]) -> str:
    """The format that writes these cells as those texts."""
    if texts == cells:
        return ""
    if "." in texts[0]:
        return f".{len(texts[0].partition('.')[2])}f"
    return f"0{min(map(len, texts))}d" if any(text[0] == "0" != text for text in texts) else "d"


def _checked(pattern: str, columns: tuple[str, ...], table: Table, fitting: set[str]) -> Series:
    paths: list[str] = []
    with suppress(InputError):
        paths = row_paths(pattern, table, range(len(table.rows)))
    found = {row: path for row, path in enumerate(paths) if path in fitting} if len({*paths}) == len(paths) else {}
    return Series(pattern, columns, found, len(fitting) - len(found))


def _by_text(files: list[str], table: Table) -> Iterator[Series]:
    for column in distinct_columns(table):
        rows = {cell: row for row, cell in enumerate(table.texts(column))}
        if all(parse_number(cell, table.decimal) is not None for cell in rows):
            continue
        # The longest first, and sim1 is not in sim10.
        cells = "|".join(map(re.escape, sorted(rows, key=len, reverse=True)))
        edge = r"(?:(?<![0-9])|(?![0-9]))(?:(?<![a-z])|(?![a-z]))" if min(map(len, rows)) < 6 else ""
        finder = re.compile(rf"{edge}(?:{cells}){edge}(?:(?<![0-9])|(?![0-9]))")
        patterns: dict[tuple[str, ...], dict[int, str]] = defaultdict(dict)
        for path in files:
            matches = list(finder.finditer(path))
            for cell in {match[0] for match in matches}:
                ends = [0, *(end for match in matches if match[0] == cell for end in match.span()), len(path)]
                patterns[tuple(path[a:b] for a, b in zip(ends[::2], ends[1::2], strict=True))][rows[cell]] = path
        for parts, paths in patterns.items():
            if len(paths) > 1:
                yield Series(_field(column).join(map(escaped, parts)), (column,), paths)


def _alike(files: list[str], number: str) -> Iterator[tuple[list[Pieces], list[list[int]]]]:
    """Paths that differ only in numbers, and the places of those. Places that always agree go together."""
    groups = defaultdict(list)
    for path in files:
        pieces = re.split(number, path)
        groups[tuple(pieces[::2])].append(pieces)
    for group in groups.values():
        counters = defaultdict(list)
        for at in range(1, len(group[0]), 2):
            if len(set(values := tuple(pieces[at].lstrip("0") for pieces in group))) > 1:
                counters[values].append(at)
        if counters:
            yield group, list(counters.values())


def _by_number(files: list[str], table: Table) -> Iterator[Series]:
    whole = {name: cells for name, cells in distinct_columns(table).items() if all(map(str.isdecimal, cells))}
    columns = {name: {cell: row for row, cell in enumerate(cells)} for name, cells in whole.items()}
    for group, counters in _alike(files, _WHOLE):
        for places in counters:
            parts = defaultdict(list)
            for pieces in group:
                parts[tuple(piece for at, piece in enumerate(pieces) if at not in places)].append(pieces)
            for part in parts.values():
                if len(part) > 1:
                    yield from _numbered(part, places, columns, table)


def _numbered(
    part: list[Pieces], places: list[int], columns: dict[str, dict[str, int]], table: Table
) -> Iterator[Series]:
    numbers = [str(int(pieces[places[0]])) for pieces in part]

    def series(name: str, rows: dict[str, int], own: tuple[str, ...]) -> Series:
        found = {rows[number]: pieces for number, pieces in zip(numbers, part, strict=True) if number in rows}
        cells = [table.rows[row][table.names.index(name)] if own else str(row + (name == "row")) for row in found]
        pattern, paths = list(map(escaped, part[0])), {row: "".join(pieces) for row, pieces in found.items()}
        for at in places if found else ():
            form = _form([pieces[at] for pieces in found.values()], cells)
            pattern[at] = _field(name, form)
            # Some numbers may be padded and others not.
            paths = {
                row: path
                for row, path in paths.items()
                if not form or format(int(text := found[row][at]), form) == text
            }
        return Series("".join(pattern), own, paths, len(part) - len(paths))

    for name, rows in columns.items():
        # An input of whole numbers may share some with the files by chance.
        if names_runs(name) or sum(number in rows for number in numbers) == min(len(numbers), len(rows)):
            yield series(name, rows, (name,))
    count, first = ("index", 0) if "0" in numbers else ("row", 1)
    if table.find(count) is None and max(map(int, numbers)) - first < len(table.rows):
        yield series(count, {number: int(number) - first for number in numbers}, ())


def _by_values(files: list[str], table: Table) -> Iterator[Series]:
    """Names made of the inputs, as mu0.15_xi500.asc is."""
    values = {name: [parse_number(row[at], table.decimal) for row in table.rows] for at, name in enumerate(table.names)}
    for group, counters in _alike(files, _DECIMAL):
        numbers = [[float(pieces[places[0]]) for pieces in group] for places in counters]
        if len(counters) == 1 and all(map(float.is_integer, numbers[0])):
            continue
        choices = [[name for name in values if {*own} <= {*values[name]}] for own in numbers]
        for at, places in enumerate(counters):
            label = words(group[0][places[0] - 1]).rpartition(" ")[2]
            choices[at] = [name for name in choices[at] if words(name) == label] or choices[at]
        for columns in islice(product(*choices), _MOST_TRIED):
            pattern = list(map(escaped, group[0]))
            for name, places, own in zip(columns, counters, numbers, strict=True):
                cells = dict(zip(values[name], table.texts(name), strict=True))
                for at in places:
                    texts = [pieces[at] for pieces in group]
                    plain = texts == [f"{number:g}" for number in own] != [cells[number] for number in own]
                    pattern[at] = _field(name, "g" if plain else _form(texts, [cells[number] for number in own]))
            yield _checked("".join(pattern), columns, table, {"".join(pieces) for pieces in group})
