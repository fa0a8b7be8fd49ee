"""The design's rows as the simulator sees them: the values to fill in, and the file that each is to make."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ... import files
from ...errors import InputError
from ...formats.numbers import parse_number
from ...paths import file_names
from ..design import Design, id_key, run_paths
from ..fingerprints import digest
from ..settings import RunsSettings


@dataclass(frozen=True)
class Row:
    id: str
    values: dict[str, str]
    """By placeholder. Numbers have a decimal point, and all the digits of the table."""
    target: str
    """Its file of `runs.files`."""
    folder: str
    """Of its attempts."""

    @property
    def output(self) -> str:
        """The target, in words that still hold when the study has been moved."""
        return self.target if files.is_remote(self.target) else os.path.relpath(self.target, self.folder)

    def differs_from(self, values: Mapping[str, str]) -> bool:
        """A spreadsheet may spell the same numbers anew."""
        return any(not _same(text, self.values[name]) for name, text in values.items() if name in self.values)


def _same(one: str, other: str) -> bool:
    first, second = parse_number(one, "."), parse_number(other, ".")
    return one == other or (first is not None and second is not None and math.isclose(first, second, rel_tol=1e-11))


def design_rows(runs: RunsSettings, design: Design, categorical: Collection[str], folder: str) -> list[Row]:
    table = design.table
    columns = {name: at for at, name in enumerate(table.names)} | {name: table.index(name) for name in design.names}
    words = {table.find(runs.id or "run"), *map(table.find, categorical)}
    rows = []
    for at, (run, target) in enumerate(zip(design.ids, run_paths(runs, design), strict=True)):
        cells = table.rows[at]
        values = {"run": run, "index": str(at), "row": str(at + 1)} | {
            name: cells[column] if column in words else _with_point(cells[column], table.decimal)
            for name, column in columns.items()
        }
        rows.append(Row(run, values, target, os.path.join(folder, _folder_name(run))))
    return rows


def check_target(row: Row) -> None:
    if ".." in row.target.split("/") or files.name_of(row.target) == "." or row.target.endswith("/"):
        raise InputError(f"runs.files: run {row.id} would write outside its place, to {row.target}. Rename the run.")


def _with_point(text: str, decimal: str) -> str:
    if (number := parse_number(text, decimal)) is None:
        return text
    plain = text.replace(decimal, ".")
    try:
        return plain if float(plain) == number else repr(number)
    except ValueError:
        return repr(number)


def _folder_name(run: str) -> str:
    (name,) = file_names([key := id_key(run)])
    return name if name == key else f"{name}-{digest(key)[:8]}"
