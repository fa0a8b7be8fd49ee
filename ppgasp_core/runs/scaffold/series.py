"""Finds the patterns that give the rows of a table a file each."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, product
from math import isfinite

from ...errors import InputError
from ...formats.numbers import MISSING_WORDS, parse_number
from ...formats.table import Table
from ..design import id_key, row_paths
from .folder import SHORTEST_SERIES, shape
from .names import meaning, names_runs, words

_WHOLE, _DECIMAL = r"([0-9]+)", r"[0-9]+(?:\.[0-9]+)?"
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
    elsewhere: int = 0
    """Rows whose files differ from the pattern in a number that no column holds."""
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
            rows = Counter(row for series in family for row in series.paths)
            kept.append(replace(best, siblings=max(rows.values()), elsewhere=len(rows) - len(best.paths)))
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
    """Names made of the inputs, as north_mu0.15_xi500.asc is."""
    columns = {name: table.texts(name) for name in table.names if table.names.count(name) == 1}
    choices = sorted({word for name in columns for word in table.categories(name) or ()}, key=len, reverse=True)
    part = "|".join([*(rf"(?<![A-Za-z]){re.escape(word)}(?![a-z])" for word in choices), _DECIMAL])

    @cache
    def written(name: str, form: str) -> set[str]:
        numbers = (parse_number(cell, table.decimal) for cell in columns[name])
        finite = (number for number in numbers if number is not None and isfinite(number))
        if form.endswith("d"):
            return {format(int(number), form) for number in finite if number.is_integer()}
        return {format(number, form) for number in finite} if form else {*columns[name]}

    def fields(group: list[Pieces], at: int) -> list[tuple[str, str]]:
        texts, label = {pieces[at] for pieces in group}, words(group[0][at - 1]).rpartition(" ")[2]
        forms = ("", _form(sorted(texts), []), "g")
        fitting = {name: form for name in columns for form in reversed(forms) if texts <= written(name, form)}
        return [item for item in fitting.items() if words(item[0]) == label] or list(fitting.items())

    for group, counters in _alike(files, f"({part})"):
        if len(counters) == 1 and all(pieces[counters[0][0]].isdecimal() for pieces in group):
            continue
        places = [at for own in counters for at in own]
        for chosen in islice(product(*(fields(group, at) for at in places)), _MOST_TRIED):
            pieces, fitting = list(map(escaped, group[0])), set(map("".join, group))
            for at, (name, form) in zip(places, chosen, strict=True):
                pieces[at] = _field(name, form)
            with suppress(InputError):
                paths = row_paths("".join(pieces), table, range(len(table.rows)))
                found = {row: path for row, path in enumerate(paths) if path in fitting}
                if len(set(paths)) == len(paths):
                    yield Series("".join(pieces), tuple(dict(chosen)), found, len(fitting) - len(found))
