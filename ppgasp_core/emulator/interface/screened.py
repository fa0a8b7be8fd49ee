"""Screens runs that are given as arrays, as ingest does a study's, in one pass over their tiles."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError, listing, nearest
from ...geometry import Tiling
from ...gp.arrays import Array
from ...runs.facts import RunFacts, merged_extremes
from ...runs.screening import doubt_warnings, outliers, repeat_warnings, repeats, with_gaps
from ..tiles.in_arrays import InArrays
from ..tiles.run_array import RunArray

_CHOICES = {"nodata": ("error", "zero", "mask"), "missing": ("error", "skip"), "outliers": ("check", "keep")}
_KEEP = 'pass outliers="keep"'


@dataclass(frozen=True)
class Screen:
    nodata: str
    missing: str
    outliers: str

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in choices:
                raise InputError(f"{name}: there is no choice {given!r}. {nearest(str(given), choices)}")

    def rows(
        self, runs: RunArray, ids: list[str], groups: list[list[int]], training: RunArray | None = None
    ) -> tuple[list[int], list[str]]:
        """The rows to go on with, and warnings. `groups` share their inputs; held-out runs come with `training`."""
        found = _facts([runs, *filter(None, [training])], {row for group in groups for row in group})
        facts, warnings = dict(enumerate(found[: len(ids)])), []
        bad = {row: "it holds infinite values" for row, own in facts.items() if np.isinf(own.peak)}
        blank = [row for row, own in facts.items() if own.blank and own.gaps]
        if training is None and len(blank) == len(ids):
            # The mask may be at fault, and the fit says that no cell is left.
            blank = []
        if self.nodata != "zero":
            bad |= dict.fromkeys(blank, 'it is all NaN (if that means dry, pass nodata="zero")')
        elif blank:
            warnings.append(
                f'y: runs {listing(ids[row] for row in blank)} are all NaN, which nodata="zero" reads as wholly dry. '
                "If they failed, drop those rows."
            )
        sound = {row: own for row, own in facts.items() if row not in bad}
        far = outliers(sound, found[len(ids) :]) if self.outliers == "check" else {}
        bad |= {row: f"{own}, so it diverged (if that is real, {_KEEP})" for row, own in far.items() if own.diverged}
        warnings += doubt_warnings(((ids[row], own) for row, own in far.items() if row not in bad), "y", _KEEP)
        warnings += self._skipped(bad, ids)
        facts = {row: own for row, own in facts.items() if row not in bad}
        if self.nodata == "error" and (rows := with_gaps(facts)):
            raise InputError(
                f"y: rows {listing(rows)} have NaN in cells where other runs have values. If that means dry, pass "
                'nodata="zero"; to leave such cells out, pass nodata="mask".'
            )
        warnings += [
            f"y holds {value:g}, far from all other values, in runs "
            f"{listing(ids[row] for row, own in facts.items() if value in own.extremes.suspects)}. "
            "If it means no-data, replace it with NaN."
            for value in merged_extremes(facts.values()).markers()
        ]
        merged = repeats(groups, facts)
        warnings += repeat_warnings(((ids[row], ids[first]) for row, first in merged.items()), "y")
        return [row for row in facts if row not in merged], warnings

    def _skipped(self, bad: dict[int, str], ids: list[str]) -> list[str]:
        if not bad:
            return []
        named, some_left = listing((ids[row] for row in sorted(bad)), 40), len(bad) < len(ids)
        if self.missing == "skip" and some_left:
            return [f"y: runs {named} were skipped as failed: all NaN, infinite or diverged."]
        lines = [f"y: runs {named} failed:", *(f"  run {ids[row]}: {bad[row]}." for row in sorted(bad)[:10])]
        cure = 'Run them again, or pass missing="skip" to go on without them.' if some_left else "No run is left."
        raise InputError("\n".join([*lines, cure]))


def _facts(arrays: list[RunArray], compared: set[int]) -> list[RunFacts]:
    facts = [RunFacts() for array in arrays for _ in range(len(array.values))]
    for tile in InArrays(arrays[-1]).each(_tile_facts, (arrays[-1].tiling, compared), *arrays):
        for whole, part in zip(facts, tile, strict=True):
            whole.merge(part)
    return facts


def _tile_facts(asked: tuple[Tiling, set[int]], number: int, *blocks: Array) -> list[RunFacts]:
    (tiling, compared), flat = asked, [block.reshape(len(block), -1) for block in blocks]
    # Held-out runs count only in the cells that the emulator has.
    mask = ~np.isnan(flat[1].min(axis=0)) if len(flat) > 1 else None
    facts, first_cell = [], tiling.cell_range(number).start
    for row, values in enumerate(values for block in flat for values in block):
        facts.append(RunFacts(checksum=0 if row in compared else None))
        facts[-1].add(values, first_cell, mask)
    return facts
