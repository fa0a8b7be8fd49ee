"""What a study leaves unused: run files that have no row, and columns that are no input."""

import glob
import os
import re
import string
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .. import files
from ..errors import listing
from ..formats.field import is_id_name
from ..formats.numbers import parse_number
from ..formats.table import Table
from ..gp.arrays import Array
from .design import Design, pattern_fields
from .settings import SourceSettings

_NUMBER = r" *[-+]?[0-9]+([.,][0-9]*)?([eE][-+]?[0-9]+)?"
_SPARE_RUNS = 8
_CHANCE, _SHARE, _DERIVED = 1e-4, 0.05, 0.9


def files_without_row(pattern: str, table: Table, known: Iterable[str]) -> list[str]:
    """Files that fit the pattern, but for the `known` ones."""
    if pattern.startswith(("http://", "https://")):
        return []
    fs, inner = files.filesystem(pattern)
    wildcards, exact = "", ""
    for text, name, _, _ in string.Formatter().parse(inner.replace(os.sep, "/")):
        wildcards, exact = wildcards + glob.escape(text), exact + re.escape(text)
        if name is not None:
            wildcards = wildcards.removesuffix("*") + "*"
            exact += _NUMBER if table.find(name) is None or _numeric(table, name) else "[^/]+"
    try:
        found = fs.glob(wildcards) if files.is_remote(pattern) else glob.glob(wildcards)
    except OSError:
        # A bucket may give its files without listing them.
        return []
    taken = {os.path.normpath(files.filesystem(path)[1]) for path in known}
    fitting = [path for path in found if re.fullmatch(exact, path.replace(os.sep, "/"))]
    # A map's side files, such as h7.prj or h7.aux.xml, fit a pattern that ends in a name.
    return sorted(
        path
        for path in fitting
        if os.path.normpath(path) not in taken and not path.endswith((".prj", ".aux.xml", ".ovr", ".tfw"))
    )


def _numeric(table: Table, name: str) -> bool:
    return all(parse_number(text, table.decimal) is not None for text in table.texts(name))


def other_columns(settings: SourceSettings, table: Table) -> set[int | None]:
    """The id, the outputs, and the columns that only name files."""
    naming = [name for name in pattern_fields(settings.files or "") if table.find(name) is not None]
    return {
        table.find(settings.id or "run"),
        *map(table.find, settings.columns if settings.stack == settings.design else []),
        *(table.find(name) for name in naming if not _numeric(table, name)),
    }


def columns_left_out(settings: SourceSettings, design: Design) -> dict[str, list[str]]:
    """The columns that vary over the runs but are no input, with their cells."""
    table, rows = design.table, design.table.rows[: len(design.ids)]
    if settings.stack == settings.design and not settings.columns:
        return {}
    used = other_columns(settings, table) | set(map(table.find, design.names))
    naming = set(map(table.find, pattern_fields(settings.files or "")))
    found = {}
    for at, name in enumerate(table.names):
        cells = [row[at] for row in rows]
        values = {cell if (number := parse_number(cell, table.decimal)) is None else number for cell in cells}
        labels = is_id_name(name) or (at in naming and all(map(str.isdigit, cells)))
        if at not in used and len(values) > 1 and not (labels and len(values) == len(rows)):
            found[name] = cells
    return found


def column_notes(settings: SourceSettings, design: Design) -> list[str]:
    names = list(columns_left_out(settings, design))
    return [f"Left out of [inputs], though varying in {files.name_of(design.table.path)}: {listing(names)}."] * bool(
        names
    )


def column_warnings(
    settings: SourceSettings, design: Design, periods: Sequence[float | None], totals: Mapping[str, float]
) -> list[str]:
    """Names the columns left out that clearly explain the runs' totals, beyond a smooth function of the inputs."""
    columns, rows = columns_left_out(settings, design), [at for at, run in enumerate(design.ids) if run in totals]
    if not columns:
        return []
    sizes, basis = ranks([totals[design.ids[row]] for row in rows]), smooth_basis(design.x[rows], periods, len(rows))
    telling = [
        name
        for name, cells in columns.items()
        if _explains(_terms([cells[row] for row in rows], design.table.decimal), sizes, basis)
    ]
    return [
        f"inputs: the runs' sizes clearly depend on {listing(telling)} of {files.name_of(design.table.path)}, which "
        "[inputs] leaves out, so the emulator takes that effect for noise. If it is an input, list it in [inputs]."
    ] * bool(telling)


def ranks(values: Sequence[float] | Array) -> Array:
    """Centred. They spare the choice of a scale."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[places] / len(places) - 0.5)


def smooth_basis(x: Array, periods: Sequence[float | None], runs: int) -> Array:
    """As many terms as a fit to so many `runs` can bear."""
    terms = []
    for values, period in zip(x.T, periods, strict=True):
        terms += [wave(2 * np.pi * values / period) for wave in (np.sin, np.cos)] if period else [ranks(values)]
    if 2 * len(terms) ** 2 <= runs:
        terms += [one * other for at, one in enumerate(terms) for other in terms[at:]]
    return np.column_stack([np.ones(len(x)), *terms])


def _terms(cells: list[str], decimal: str) -> Array:
    """Of a column of numbers, or of labels."""
    numbers = np.array([parse_number(cell, decimal) for cell in cells], float)
    if np.isfinite(numbers).all():
        return np.column_stack([ranks(numbers), ranks(numbers) ** 2])
    labels = sorted(set(cells))
    return (np.array(cells)[:, None] == np.array(labels[1:] if len(labels) <= 10 else [], str)).astype(float)


def _explains(terms: Array, sizes: Array, basis: Array) -> bool:
    from scipy.special import betainc

    def unexplained(values: Array, by: Array) -> float:
        return float(((values - by @ np.linalg.lstsq(by, values)[0]) ** 2).sum())

    spare = len(sizes) - basis.shape[1] - terms.shape[1]
    if spare < _SPARE_RUNS or not terms.size or not sizes.any():
        return False
    # A column that follows from the inputs, as a volume does from its logarithm, adds nothing.
    if unexplained(terms[:, 0], basis) <= (1 - _DERIVED) * len(sizes) * terms[:, 0].var():
        return False
    before, after = unexplained(sizes, basis), unexplained(sizes, np.hstack([basis, terms]))
    large = before - after > _SHARE * (sizes**2).sum()
    return bool(large and betainc(spare / 2, terms.shape[1] / 2, after / before) < _CHANCE)
