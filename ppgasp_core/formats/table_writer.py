"""Writes a CSV file in which users' text stays text, for spreadsheets and for our own reader."""

import csv
import io
import re
from typing import Any

from .. import files
from .numbers import is_number

_SPECIAL = re.compile(r"'*[=+\-@#].", re.DOTALL)
"""Spreadsheets take such a cell for a formula or, with #, readers take its row for a comment."""


def guarded(cell: str) -> str:
    return f"'{cell}" if _SPECIAL.match(cell.lstrip()) and not is_number(cell) else cell


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _SPECIAL.match(cell) else cell


def cell_of(value: Any, decimal: str, digits: int = 12) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.{digits}g}".replace(".", decimal)
    return guarded(str(value))


def write_table(path: str, frame: Any, delimiter: str = ",", decimal: str = ".", digits: int = 12) -> None:
    names, out = [guarded(str(name)) for name in frame.columns], io.StringIO()
    # Quotes show that a row of numbers is the header, and that a mark in a name is no delimiter.
    plain = not any(is_number(name) or re.search(r"[,;|\t]", name) for name in names)
    style: Any = {"delimiter": delimiter, "lineterminator": "\n"}
    csv.writer(out, quoting=csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL, **style).writerow(names)
    rows = frame.itertuples(index=False, name=None)
    csv.writer(out, **style).writerows([cell_of(value, decimal, digits) for value in row] for row in rows)
    files.write_bytes(path, out.getvalue().encode())
