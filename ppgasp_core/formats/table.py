"""A table of text cells, whose columns become numbers on request."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..categories import categories_among, category_codes
from ..errors import InputError, listing, nearest
from .numbers import MISSING_WORDS, parse_number


def plain_name(name: str) -> str:
    """A name without differences of letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


@dataclass(frozen=True)
class Table:
    path: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Where each row stands in the file."""
    decimal: str = "."
    has_header: bool = True
    notes: tuple[str, ...] = ()
    row_numbers: list[str] | None = None
    """A dropped count of the rows. It still identifies them to a table that has the same numbers."""
    delimiter: str = ","
    commented: tuple[int, ...] = ()
    """The lines that would be rows, but for a # at their start."""

    @classmethod
    def from_frame(cls, path: str, frame: Any) -> "Table":
        cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
        rows = [[str(label), *map(cell_text, row)] for label, row in zip(frame.index, cells, strict=True)]
        return cls(path, ["", *map(str, frame.columns)], rows, list(range(1, len(rows) + 1))).without_row_numbers()

    def without_row_numbers(self) -> "Table":
        """R and pandas write an unnamed first column. Mere counting is dropped; anything else names the runs."""
        if self.names[0] not in ("", "Unnamed: 0"):
            return self
        first = [row[0] for row in self.rows]
        counts = any(first == [str(number + start) for number in range(len(first))] for start in (0, 1))
        drop = counts or not any(first) or self.find("run") is not None
        names, rows = (
            (self.names[1:], [row[1:] for row in self.rows]) if drop else (["run", *self.names[1:]], self.rows)
        )
        return replace(self, names=names, rows=rows, row_numbers=first if counts else None)

    def find(self, name: str) -> int | None:
        found = [index for index, own in enumerate(self.names) if own == name]
        found = found or [index for index, own in enumerate(self.names) if plain_name(own) == plain_name(name)]
        if len(found) > 1:
            if len(spellings := {self.names[index] for index in found}) > 1:
                raise InputError(f"{self.path}: {name!r} could be {' or '.join(sorted(spellings))}. Spell it exactly.")
            raise InputError(f"{self.path}: {len(found)} columns are called {name!r}. Give each its own name.")
        return found[0] if found else None

    def index(self, name: str) -> int:
        found = self.find(name)
        if found is None:
            hint = nearest(name, self.names) if self.has_header else "Add a first row with the columns' names."
            raise InputError(f"{self.path}: there is no column {name!r}. {hint}")
        return found

    def texts(self, name: str) -> list[str]:
        index = self.index(name)
        return [row[index] for row in self.rows]

    def numbers(
        self, names: list[str], allow_missing: bool = False, categories: Mapping[str, list[str] | None] | None = None
    ) -> Any:
        """Rows × names. Missing values are NaN where they are allowed. A category is its position in its list."""
        self.check_apart(names, names)
        choices = {at: own for at, name in enumerate(names) if (own := (categories or {}).get(name))}
        values, plain = (
            np.full((len(self.rows), len(names)), np.nan),
            [at for at in range(len(names)) if at not in choices],
        )
        values[:, plain] = self.numbers_at([self.index(names[at]) for at in plain], allow_missing)
        for at, own in choices.items():
            for row, text in enumerate(self.texts(names[at])):
                if text in own or not (allow_missing and text.lower() in MISSING_WORDS):
                    place = f"{self.path}: line {self.lines[row]}, column {names[at]!r}"
                    (values[row, at],) = category_codes([text], own, place)
        return values

    def categories(self, name: str) -> list[str] | None:
        """Of a column of words. One number among them would make them mistakes."""
        cells = [] if self.find(name) is None else self.texts(name)
        words = [text for text in cells if text.lower() == "none" or text.lower() not in MISSING_WORDS]
        return None if any(parse_number(text, self.decimal) is not None for text in words) else categories_among(words)

    def check_apart(self, names: list[str], among: list[str]) -> None:
        """Letter case is forgiven, but not where it is all that tells two names apart, as with tm and tM."""
        for name in (name for name in names if name not in self.names):
            if twins := [other for other in among if other != name and plain_name(other) == plain_name(name)]:
                raise InputError(
                    f"{self.path}: there is no column {name!r}, which is another input than {twins[0]!r}. "
                    "Give each its own column, spelled exactly."
                )

    def numbers_at(self, columns: list[int], allow_missing: bool) -> Any:
        values, faults = np.full((len(self.rows), len(columns)), np.nan), []
        for at, (line, row) in enumerate(zip(self.lines, self.rows, strict=True)):
            for place, column in enumerate(columns):
                number = parse_number(row[column], self.decimal)
                if number is not None and abs(number) < float("inf"):
                    values[at, place] = number
                elif not (allow_missing and row[column].lower() in MISSING_WORDS):
                    faults.append(f"line {line}, column {self.names[column]!r} holds {row[column][:40]!r}")
        if faults:
            raise InputError(
                f"{self.path}: not a number: {listing(faults, 5)}. Correct the value, or leave the row or column out."
            )
        return values


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value).strip()
