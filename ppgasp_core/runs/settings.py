"""The keys of [runs], which [validation] shares."""

import re
from typing import Literal

from pydantic import StrictInt, model_validator

from ..settings import Count, Number, Settings


def ground_place(ground: object) -> tuple[str | None, str | None]:
    """The file and the variable that `ground` names. A file has a suffix, or starts as only a path can."""
    if not isinstance(ground, str):
        return None, None
    if both := re.fullmatch(r"(.+\.\w+):([^\d:][^:]*)", ground):
        return both[1], both[2]
    return (ground, None) if re.search(r"\.[A-Za-z]\w*/?$|^[.~]*/|://", ground) else (None, ground)


class TableOptions(Settings):
    id: str | None = None
    """The column of run ids: by default `run` if there is one, else the row order."""
    decimal: Literal[".", ","] | None = None
    """The tables' decimal mark, where it cannot be told from the numbers."""
    encoding: str | None = None
    """The tables' encoding, if it is a code page other than Windows-1252."""
    sheet: str | None = None
    """The design's sheet, in a workbook with several."""


class SourceSettings(TableOptions):
    design: str | None = None
    """A table with a row for each run: its id and its inputs."""
    files: str | None = None
    """A file for each run, named by its row: `"runs/h.{run:06d}"`. `{row}` counts from 1, `{index}` from 0."""
    stack: str | None = None
    """One file with all the runs, in place of `files`."""
    variable: str | None = None
    """The variable, band or column to read, where a file holds several."""
    columns: list[str] = []
    """The output columns of a table; by default all but the id."""
    run_dimension: str | int | None = None
    """The stack's dimension of runs, by name or position: by default `run` or the like, else the first but time."""
    reduce: dict[str, Literal["max", "min", "mean", "sum", "last"]] = {}
    """Dimensions to reduce while reading: `{ time = "max" }`. All but `last` skip steps with no-data."""
    select: dict[str, StrictInt] = {}
    """Dimensions of which to take one index, from 0, or from the end if negative: `{ layer = 0 }`."""
    ground: str | Number | None = None
    """Turns levels into depths, with dry as 0: a variable of the runs' files, a file, `"file.nc:name"` or a height."""
    coordinates: tuple[str, str] | str | None = None
    """The variables or columns of each cell's x and y, where they are not found; or one variable with both."""
    limit: Count | None = None
    """Use only this many rows, from the top."""
    crs: str | None = None
    """The coordinate system, where the files carry none."""
    units: str | None = None
    """The output's units, where the files carry none."""
    mask: str | None = None
    """A map whose non-zero cells are modelled. The others come out as NaN."""
    missing: Literal["error", "skip"] = "error"
    """What to do with a run whose file is missing or damaged, whose row has a gap, or that diverged."""
    outliers: Literal["check", "keep"] = "check"
    """`keep` says that values far beyond those of all other runs are real, and not a run that diverged."""
    nodata: Literal["error", "zero", "mask"] = "error"
    """A cell that is no-data in only some runs is an error, or is left out. `zero` reads all no-data as 0."""
    nodata_value: Literal["none"] | Number | None = None
    """A no-data value that the files do not declare, or `"none"` if a value such as -9999 is real."""
    resample: Literal["nearest", "bilinear", "average", "max"] | None = None
    """Resample runs, and the mask, that lie on another grid than the first run. Without it they are refused."""

    @model_validator(mode="after")
    def _one_source(self) -> "SourceSettings":
        if (self.design is not None) != ((self.files is None) != (self.stack is None)) or (self.files and self.stack):
            raise ValueError("give a design, and with it either files (one for each run) or stack (one for all)")
        if self.ground is not None and self.ground == self.variable:
            raise ValueError("ground names the output itself; name the variable of the ground's height")
        return self

    @property
    def has_ground(self) -> bool:
        """Held-out runs that are depths already say `ground = ""`."""
        return self.ground not in (None, "")

    @property
    def ground_file(self) -> str | None:
        return ground_place(self.ground)[0]

    @property
    def fills_zero(self) -> bool:
        """With a ground, dry cells are 0 already, and those without a ground are not dry."""
        return self.nodata == "zero" and not self.has_ground


class RunsSettings(SourceSettings):
    design: str
    """A table with a row for each run: its id and its inputs."""
