"""Finds the table in a text file or a spreadsheet: its delimiter, header row and decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, import_extra, listing, nearest
from .field import Request
from .numbers import MISSING_WORDS, decimal_evidence, is_number, parse_number
from .table import Table, cell_text
from .table_writer import unguarded
from .text import read_text

Row = tuple[int, list[str]]
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SUMMARY_WORDS = ("total", "totals", "sum", "mean", "average")
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)", re.IGNORECASE)
_SNIFFED_CHARACTERS = 200_000
MOST_ROWS, MOST_VALUES = 2_000_000, 15_000_000
"""Each cell is held as a string, so either takes up to about 2 GB."""


def text_table(path: str, request: Request) -> Table:
    text, guessed = read_text(path, request.encoding)
    if "\0" in text:
        raise InputError("it is not a text table. Save it as CSV or xlsx")
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=\n)', text):
        text = text[declared.end() :]
    delimiter = declared[1] if declared else _sniff(text)
    _check_size(text.count("\n") - 1, 0 if delimiter == " " else text.count(delimiter))
    lines = text.split("\n")
    del text
    table = _table(path, _split(lines, delimiter), request.decimal, delimiter, lines)
    cells = (cell for row in (table.names, *table.rows) for cell in row)
    if not (unsure := guessed and list(dict.fromkeys(cell for cell in cells if not cell.isascii()))):
        return table
    note = (
        f"{path} is not UTF-8, so its text was read as Windows-1252: {listing(unsure, 5)}. "
        "If that looks wrong, save it as UTF-8."
    )
    return replace(table, notes=(*table.notes, note))


def excel_table(path: str, request: Request) -> Table:
    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx")
    with open(path, "rb") as stream:
        sheets = {}
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            # Some programs write a wrong size, which would hide rows.
            sheet.reset_dimensions()
            rows = _filled_rows((line, list(map(cell_text, row))) for line, row in enumerate(sheet.values, 1))
            width = max((len(cells) for _, cells in rows), default=0)
            _check_size(len(rows), len(rows) * width)
            sheets[sheet.title] = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    if request.sheet and request.sheet not in sheets:
        raise InputError(f"it has no sheet {request.sheet!r}. {nearest(request.sheet, sheets)}")
    filled = [name for name, rows in sheets.items() if any(_holds_numbers(cells) for _, cells in rows)]
    if len(filled) > 1 and not request.sheet:
        raise InputError(f'several sheets hold numbers ({listing(filled)}). Name one: sheet = "{filled[0]}"')
    return _table(path, sheets[request.sheet or (filled or list(sheets))[0]], request.decimal, "", [])


def _check_size(rows: int, values: int) -> None:
    if rows > MOST_ROWS or values > MOST_VALUES:
        limit = f"{MOST_ROWS:,} rows" if rows > MOST_ROWS else f"{MOST_VALUES:,} values"
        raise InputError(f"it holds more than a table's limit of {limit}. Use fewer rows, or NetCDF for the outputs")


def _filled_rows(rows: Iterable[Row]) -> list[Row]:
    """Stops before the rows fill the memory."""
    kept, values = [], 0
    for line, cells in rows:
        if any(cells):
            kept.append((line, cells))
            _check_size(0, values := values + len(cells))
    return kept


def _split(lines: list[str], delimiter: str) -> list[Row]:
    ended = ((line.replace("\t", " ").strip(" ") if delimiter == " " else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    try:
        return _filled_rows((reader.line_num, [cell.strip().strip("\u200b") for cell in cells]) for cells in reader)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be split into columns ({error}). Check its quotes") from None


def _sniff(text: str) -> str:
    """The delimiter under which the header has a name for each value, and then most cells are numbers."""
    head = text[:_SNIFFED_CHARACTERS].split("\n")[:1000]
    merits = {delimiter: _merit(head, delimiter) for delimiter in _DELIMITERS}
    # Decimal commas, and the spaces in dates and names, may cut each row evenly too, and into more numbers.
    if any(merits[delimiter].fits for delimiter in "\t;|,") and not merits[" "].only_numbers:
        del merits[" "]
    if any(merits[delimiter].fits for delimiter in "\t;|"):
        del merits[","]
    return max(merits, key=merits.__getitem__)


class _Merit(NamedTuple):
    fits: bool = False
    share: float = 0.0
    splits: bool = False
    only_numbers: bool = False


def _merit(lines: list[str], delimiter: str) -> _Merit:
    try:
        rows = [cells for _, cells in _split(lines, delimiter)[:100]]
    except InputError:
        return _Merit()
    data = list(filter(_holds_numbers, rows))
    if not data:
        return _Merit()
    words = [cell for cells in data for cell in cells if cell]
    width, alike = Counter(map(len, data)).most_common(1)[0]
    names = [cells for cells in rows if not _holds_numbers(cells)]
    headed = not names or any(len(cells) == width for cells in names)
    first = next(at for at, cells in enumerate(rows) if len(cells) == width and _holds_numbers(cells))
    # R's row names have no heading, and neither has a delimiter at the end of each row.
    fits = alike > (len(rows) - first) / 2 and any(1 < len(cells) in (width, width - 1) for cells in rows[:first])
    share = sum(map(is_number, words)) / len(words) * len(data) / len(rows)
    return _Merit(fits, round(share - 0.1 * (not headed), 6), width > 1, all(map(is_number, words)))


def _holds_numbers(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SHEET_ERROR.fullmatch(cells[0])


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _table(path: str, rows: list[Row], decimal: str | None, delimiter: str, lines: list[str]) -> Table:
    header, data = _find_header(rows, lines)
    width = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    names = header if header is not None else [str(number) for number in range(1, width + 1)]
    quoted = bool(lines) and lines[data[0][0] - 1].startswith('"')
    trailing = not any(cells[-1] for _, cells in data)
    if len(names) == width - 1 and not trailing and (delimiter != "," or quoted):
        # R's write.table gives its row names no heading.
        names = ["", *names]
    while len(names) > 1 and not names[-1]:
        names = names[:-1]
    data = [(line, cells) for line, cells in data if cells != header]
    notes: tuple[str, ...] = ()
    if len(data) > 1 and header and _is_units_row(data[0][1], data[len(data) // 2][1]):
        notes, data = (
            (f"Line {data[0][0]} of a table ({listing(data[0][1], 4)}) was taken for units, not data.",),
            data[1:],
        )
    if data and data[-1][1][0].lower().rstrip(":") in _SUMMARY_WORDS:
        raise InputError(f"line {data[-1][0]} is a summary ({data[-1][1][0]}), not a row of data. Delete it")
    for line, cells in data:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise InputError(
                f"line {line} has {len(cells)} values, but there are {len(names)} columns. "
                "Look for a lost value, a stray delimiter or a cut-off file"
            )
    used = [at for at, name in enumerate(names) if name or any(cells[at] for _, cells in data)]
    body = [[unguarded(cells[at]) for at in used] for _, cells in data]
    mark = decimal or _decimal_mark(body, delimiter)
    table = Table(
        path,
        [unguarded(names[at]) for at in used],
        body,
        [line for line, _ in data],
        mark,
        header is not None,
        notes,
        None,
        delimiter or ",",
        tuple(line for line, cells in rows if _is_comment(cells) and len(cells) == width and _holds_numbers(cells)),
    )
    return table.without_row_numbers()


def _is_units_row(cells: list[str], typical: list[str]) -> bool:
    """No numbers, no word that marks a failed run, and nothing where the runs have a name or a date."""
    failed = MISSING_WORDS - {"-", ""} | {"?", "failed"}
    named = any(cell not in ("", "-") and not is_number(other) for cell, other in zip(cells, typical, strict=False))
    return not (_holds_numbers(cells) or named or any(cell.lower() in failed for cell in cells))


def _find_header(rows: list[Row], lines: list[str]) -> tuple[list[str] | None, list[Row]]:
    """Skip title and comment rows. The header is None if the table starts with data."""
    comments = [row for row in rows if _is_comment(row[1])]
    commented = {line for line, _ in comments}
    plain = [row for row in rows if row[0] not in commented]
    widths = Counter(_filled(cells) for _, cells in plain if _holds_numbers(cells))
    if not widths:
        raise InputError("it holds no rows of numbers. A table needs a row of names and then a row for each run")
    width = max(widths, key=lambda filled: (widths[filled], filled))
    full = [at for at, (_, cells) in enumerate(plain) if _filled(cells) >= width and _holds_numbers(cells)]
    first = next(at for at in full if _numbers_like(plain[at][1], plain[full[len(full) // 2]][1]))
    above = [at for at in range(first) if not _holds_numbers(plain[at][1]) or _filled(plain[at][1]) >= width]
    if above:
        most = max(_filled(plain[at][1]) for at in above)
        fullest = [at for at in above if _filled(plain[at][1]) == most]
        at = next((at for at in fullest if not _holds_numbers(plain[at][1])), fullest[0]) if most > 1 else fullest[-1]
        if most >= width - 1:
            return plain[at][1], plain[at + 1 :]
    for _, cells in reversed([row for row in comments if row[0] < plain[first][0]]):
        names = [cells[0].lstrip("# "), *cells[1:]]
        names = names if names[0] else names[1:]
        # Tephra2 ends its names with a remark, "(percent)".
        if len(names) - names[-1:].count("(percent)") == len(plain[first][1]):
            return names[: len(plain[first][1])], plain
    line, cells = plain[first]
    if len(plain) > first + 1 and _numeric_names(cells, lines[line - 1 : line + 1]):
        return cells, plain[first + 1 :]
    return None, [row for row in plain if _holds_numbers(row[1]) or row[0] > line]


def _numbers_like(cells: list[str], model: list[str]) -> bool:
    """Whether a row has numbers, or gaps, wherever a typical row has numbers."""
    pairs = zip(cells, model, strict=False)
    return all(is_number(cell) or cell.lower() in MISSING_WORDS for cell, other in pairs if is_number(other))


def _numeric_names(cells: list[str], raw: list[str]) -> bool:
    """Whether a first row of numbers names the columns, as years do: quoted unlike the next, or evenly spaced."""
    if len(raw) == 2 and raw[0].rstrip().endswith('"') and not raw[1].rstrip().endswith('"'):
        return True
    values = [parse_number(cell, ".") for cell in cells if cell]
    if len(values) < 4 or None in values:
        return False
    steps = np.diff(np.array(values, dtype=float))
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _decimal_mark(rows: list[list[str]], delimiter: str) -> str:
    seen = decimal_evidence(cell for row in rows for cell in row)
    cure = 'Write all numbers one way without separators for thousands, or set decimal = "." or ","'
    if "." in seen and "," in seen:
        raise InputError(f"it mixes decimal points ({seen['.']}) and decimal commas ({seen[',']}). {cure}")
    comma = "," in seen or ("?," in seen and delimiter == ";" and "." not in seen)
    if delimiter == ";" and set(seen) == {"?."}:
        # Where semicolons separate, points usually group thousands.
        comma = True
    if unsure := seen.get("?." if comma else "?,"):
        raise InputError(f"{unsure} could be a decimal number or one in the thousands. {cure}")
    return "," if comma else "."
