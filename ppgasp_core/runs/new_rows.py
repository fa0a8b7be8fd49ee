"""New rows for a design table, in its own columns and spelling."""

import codecs
import csv
import io
import os
import re
import shutil
import tempfile
from collections.abc import Callable

import numpy as np
import pandas as pd

from .. import files
from ..errors import InputError
from ..formats.numbers import parse_number
from ..formats.readers import read_table
from ..formats.table import Table
from ..formats.table_writer import cell_of, unguarded
from ..formats.text import marked_encoding
from .design import id_key, table_request
from .settings import TableOptions

_BIG_ENDIAN = (codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def rows_like(table: Table, runs: pd.DataFrame, id_column: str, seed: int, skipped_ids: int = 0) -> pd.DataFrame:
    """In the design's own columns, so that the rows can be appended. Other columns get earlier values."""
    random = np.random.default_rng([seed, 19])
    own = {table.index(name): runs[name].to_numpy() for name in runs}
    if (ids := table.find(id_column)) is not None:
        keys = [id_key(row[ids]) for row in table.rows]
        first = max((int(key) for key in keys if key.isdigit()), default=len(keys)) + 1
        own[ids] = first + skipped_ids + np.arange(len(runs))
    for column in set(range(len(table.names))) - set(own):
        cells = [row[column] for row in table.rows]
        values = [value for cell in cells if (value := parse_number(cell, table.decimal)) is not None]
        word = cells[0] if len(set(cells)) == 1 else ""
        own[column] = random.choice(values, len(runs)) if values else np.full(len(runs), word)
    return pd.DataFrame({name: own[column] for column, name in enumerate(table.names)})


def append_rows(table: Table, rows: pd.DataFrame, options: TableOptions, check: Callable[[Table], None]) -> None:
    """Every byte of the file stays. It is replaced only by one that reads back as it should, and passes `check`."""
    path, before = table.path, files.read_bytes(table.path)
    cells = [[cell_of(value, table.decimal) for value in row] for row in rows.itertuples(index=False, name=None)]
    with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
        trial = os.path.join(folder, files.name_of(path))
        try:
            files.write_bytes(trial, after := _extended(before, table, cells, options.encoding))
            longer = read_table(trial, table_request(options), warn=lambda text: None)
        except (ValueError, IndexError, csv.Error):
            longer = None
    expected = [*table.rows, *([unguarded(cell) for cell in row] for row in cells)]
    if not longer or (longer.names, longer.rows, longer.decimal) != (table.names, expected, table.decimal):
        raise InputError(f"{path}: rows cannot be added to this table as it is. Save it as a plain CSV file in UTF-8.")
    check(longer)
    if files.is_remote(path):
        return files.write_bytes(path, after)
    with files.produced(os.path.realpath(path)) as partial:
        with open(partial, "wb") as stream:
            stream.write(after)
            stream.flush()
            os.fsync(stream.fileno())
        shutil.copymode(path, partial)
        if files.read_bytes(path) != before:
            raise InputError(f"{path} was changed while rows were being added. Run again.")


def _extended(content: bytes, table: Table, cells: list[list[str]], stated: str | None) -> bytes:
    encoding = (marked_encoding(content) or stated or "utf-8").removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        encoding += "-be" if content.startswith(_BIG_ENDIAN) else "-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode(encoding := "cp1252", errors="replace")
    line_end = found[0] if (found := re.search("\r*\n|\r", text)) else "\n"
    # The table has dropped any unnamed count of the rows before its columns, and empty columns after them.
    line = re.split("\r{0,2}\n|\r", text)[table.lines[-1] - 1].strip(" ")
    last = next(csv.reader([line], delimiter=table.delimiter, skipinitialspace=True))
    width, known = len(table.names), table.rows[-1]
    if table.row_numbers or last[1 : width + 1] == known != last[:width]:
        cells = [[str(int(last[0]) + 1 + at) if last[0].isdigit() else "", *row] for at, row in enumerate(cells)]
    cells = [row + [""] * (len(last) - len(row)) for row in cells]
    out = io.StringIO(newline="")
    out.write(line_end * (not text.endswith(("\n", "\r"))))
    csv.writer(out, delimiter=table.delimiter, lineterminator=line_end).writerows(cells)
    return content + out.getvalue().encode(encoding)
