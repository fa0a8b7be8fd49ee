"""Where a design's rows stand: which have failed, and which were made otherwise than the study now says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ... import files
from ...errors import listing
from ...results.base import Json
from ..design import Design
from ..unused import ranks, smooth_basis
from .attempts import Attempt, Record, attempts_at, recipe_file
from .recipe import describe
from .rows import Row
from .settings import SimulatorSettings

_FEWEST_SIZES = 4
_BY_CHANCE = 0.05


@dataclass(frozen=True)
class Failure:
    run: str
    reason: str
    log: str
    last_lines: list[str]

    @classmethod
    def of(cls, row: Row, attempt: Attempt) -> "Failure":
        return cls(row.id, str(attempt.record.fault).rstrip("."), attempt.log, attempt.last_lines())

    def __str__(self) -> str:
        return "\n    ".join([f"Run {self.run} failed: {self.reason}. See {self.log}", *self.last_lines])


def _last_failure(row: Row) -> Failure | None:
    """Of a row without an output. One that was interrupted has not failed, but neither has it made up for a failure."""
    ended = [each for each in attempts_at(row) if each.record.fault or each.record.code == 0]
    if ended and ended[-1].record.fault and not row.differs_from(ended[-1].record.values):
        return Failure.of(row, ended[-1])
    return None


@dataclass(frozen=True)
class Standing:
    settings: SimulatorSettings
    rows: list[Row]
    made: dict[str, Record | None]
    """The rows that have an output, each with the record of its making, unless it is the user's own."""
    failed: dict[str, Failure]

    @classmethod
    def of(cls, settings: SimulatorSettings, rows: list[Row]) -> "Standing":
        made, failed = {}, {}
        for row in rows:
            if files.exists(row.target):
                sound = [each.record for each in attempts_at(row) if each.record.size is not None]
                made[row.id] = sound[-1] if sound else None
            elif failure := _last_failure(row):
                failed[row.id] = failure
        return cls(settings, rows, made, failed)

    @property
    def waiting(self) -> list[Row]:
        return [row for row in self.rows if row.id not in self.made and row.id not in self.failed]

    @property
    def sizes(self) -> dict[str, float]:
        return {run: record.size for run, record in self.made.items() if record and record.size is not None}

    def suspicions(self) -> list[str]:
        by_recipe: dict[str, list[str]] = {}
        edited = []
        for row in self.rows:
            if record := self.made.get(row.id):
                by_recipe.setdefault(record.recipe, []).append(row.id)
                edited += [row.id] * row.differs_from(record.values)
        again = "delete their files, and `ppgasp simulate` runs them again"
        found, now = [], describe(self.settings)
        for key, runs in by_recipe.items():
            path = recipe_file(self.settings.folder, key)
            if changes := _changes(files.read_json(path) or now, now):
                found.append(
                    f"[simulator]: {_runs(runs)} suspect, as {listing(changes)} changed since: {listing(runs)}. They "
                    f"are kept and used. If the change alters the results, {again}; if not, delete {path}."
                )
        if edited:
            found.append(
                f"[simulator]: {_runs(edited)} suspect, as the design's row changed after the run: {listing(edited)}. "
                f"They are used with inputs that they were not run at. Restore the rows, or {again}."
            )
        return found


def _runs(runs: list[str]) -> str:
    return "1 run is" if len(runs) == 1 else f"{len(runs)} runs are"


def _changes(then: Json, now: Json) -> list[str]:
    keys = [f"simulator.{key}" for key in ("command", "environment", "output") if then.get(key) != now[key]]
    templates, scripts = then.get("templates", {}), then.get("scripts", {})
    return [
        *keys,
        *(
            f"the template {name}"
            for name in templates | now["templates"]
            if templates.get(name) != now["templates"].get(name)
        ),
        *(name for name in scripts if scripts[name] != now["scripts"].get(name, scripts[name])),
    ]


def bias_warnings(
    design: Design, periods: Sequence[float | None], sizes: Mapping[str, float], failed: Sequence[str]
) -> list[str]:
    """A failed run's size is guessed from its inputs, by a fit to the ranks of the finished runs' `sizes`."""
    from scipy.stats import mannwhitneyu

    rows = [at for at, run in enumerate(design.ids) if run in sizes or run in failed]
    rows = [at for at in rows if np.isfinite(design.x[at]).all()]
    lost = np.array([design.ids[at] not in sizes for at in rows], bool)
    if not lost.any() or (~lost).sum() < _FEWEST_SIZES:
        return []
    basis = smooth_basis(design.x[rows], periods, (~lost).sum())
    known = ranks([sizes[design.ids[at]] for at in np.array(rows)[~lost]])
    guessed = basis @ np.linalg.lstsq(basis[~lost], known)[0]
    test = mannwhitneyu(guessed[lost], guessed[~lost], alternative="greater")
    if not test.pvalue <= _BY_CHANCE:
        return []
    return [
        "[simulator]: the failed runs cluster among the large events, so the map is biased, most likely too low. By "
        f"their inputs they are larger than {test.statistic / lost.sum() / (~lost).sum():.0%} of the finished runs. "
        "Mend the cause, and run `ppgasp simulate` again."
    ]
