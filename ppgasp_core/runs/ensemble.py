"""Works out which runs there are and whether they are sound. All faults are reported together."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from .. import files
from ..errors import InputError, listing
from ..formats.align import Mismatch
from ..formats.field import Field
from ..formats.readers import detect
from ..geometry import Geometry
from ..results.base import Json
from .design import Design, id_key, run_paths, unlisted_neighbours
from .facts import RunFacts, merged_extremes
from .fingerprints import FileDigests, digest
from .ground import ground_cure, ground_warnings, like_levels, zero_doubt
from .screening import Outlier, doubt_warnings, outliers, with_gaps
from .settings import SourceSettings, ground_place
from .sources import Run, Source
from .stops import stop_warnings

_FAULTS_IN_FULL = 40
READING = 2
"""Goes up when the same files and settings may be read differently."""


def reading_settings(settings: SourceSettings, digests: FileDigests) -> dict[str, object]:
    """All that decides a run's stored values, apart from its file."""
    places = {"design", "files", "stack", "mask", "limit", "missing", "outliers"}
    stated = settings.model_dump(mode="json", exclude=places, exclude_defaults=True)
    file, variable = ground_place(settings.ground)
    if file:
        stated["ground"] = [digests.of([file])[0], variable]
    return stated | {"mask": digests.of([settings.mask])[0]}


def read_differently(settings: SourceSettings, design: Design, summary: Json) -> bool:
    """Whether an ingest is from before READING, and of files or settings that it concerns."""
    if summary.get("reading", 1) >= READING:
        return False
    with suppress(InputError, OSError):
        path = run_paths(settings, design)[0]
        return bool(settings.reduce) or (not files.is_remote(path) and detect(path) in ("netcdf", "zarr"))
    return False


@dataclass
class Ensemble:
    table: str
    """The study file's table: runs or validation."""
    source: Source
    design: Design
    runs: list[Run] = field(default_factory=list)
    bad: dict[str, str] = field(default_factory=dict)
    """Runs that missing = "skip" may leave out, with the reason."""
    fatal: list[str] = field(default_factory=list)
    far: dict[str, Outlier] = field(default_factory=dict)
    """Runs that lie far from the others. Those that surely diverged are also bad."""
    repeats: dict[str, str] = field(default_factory=dict)
    """Runs that are left out as exact repeats, with the run that they repeat."""
    without_row: list[str] = field(default_factory=list)
    """Ids in the stack that the design does not have."""
    cautions: list[str] = field(default_factory=list)
    """On the runs as they were last judged."""
    excused: set[str] = field(default_factory=set)
    """Bad runs that are left out even without missing = "skip"."""

    @classmethod
    def find(cls, table: str, settings: SourceSettings, design: Design, digests: FileDigests | None) -> "Ensemble":
        """Without digests the files are only looked for, and the runs' keys mean nothing."""
        found = cls(table, Source(settings, tuple(design.names)), design, bad=design.gaps())
        paths = run_paths(settings, design)
        positions: dict[str, int] = {}
        if settings.stack:
            positions, stacked, found.fatal = found.source.positions(design)
            listed = set(map(id_key, design.all_ids))
            found.without_row = [run for run in stacked if run not in listed]
        found.fatal += [
            f"{path} has no row in {design.table.path}, so files and rows may be out of step. Add a column of run ids."
            for path in unlisted_neighbours(settings, design)
            if files.exists(path)
        ]
        contents = digests.of(paths) if digests else [path if files.exists(path) else None for path in paths]
        reading = digest([reading_settings(settings, digests), found.source.request.not_columns]) if digests else None
        for run, path, content in zip(design.ids, paths, contents, strict=True):
            if content is None:
                found.bad.setdefault(run, f"{path}: there is no such file. Check the path, or run it again.")
            elif settings.stack and run not in positions:
                found.bad.setdefault(run, f"{path} has no run with this id. Add it, or delete the row.")
            elif run not in found.bad:
                found.runs.append(
                    Run(run, path, positions.get(run), digest([content, positions.get(run), reading])[:24])
                )
        return found

    def excuse(self, failed: Mapping[str, str], waiting: Iterable[str]) -> None:
        """Says why a simulator's runs have no file. Only those that failed may be left out."""
        for run in self.bad.keys() & set(waiting) - self.design.gaps().keys():
            self.bad[run] = "it has not been run yet. Run `ppgasp simulate`, or let that end."
        self.excused = self.bad.keys() & failed.keys()
        self.bad |= {run: failed[run] for run in self.excused}

    @property
    def good(self) -> list[Run]:
        return [run for run in self.runs if run.id not in self.bad and run.id not in self.repeats]

    @property
    def x(self) -> np.ndarray:
        rows = {run: row for row, run in enumerate(self.design.ids)}
        return self.design.x[[rows[run.id] for run in self.good]]

    def first_field(self) -> Field:
        """The first readable run, whose cells all the others must share."""
        for run in self.good:
            try:
                return self.source.describe(run)
            except InputError as error:
                if isinstance(error, Mismatch) or run.position is not None or run.path not in str(error):
                    raise
                self.bad[run.id] = str(error)
        raise self.error()

    def judge(self, facts: dict[str, RunFacts], geometry: Geometry, trusted: Iterable[RunFacts] = ()) -> None:
        """Sort what reading found into bad runs and fatal faults. Held-out runs are compared with `trusted` ones."""
        trusted = list(trusted)
        for run in self.good:
            found = facts[run.id]
            if found.fault and not found.skippable:
                self.fatal.append(f"run {run.id}: {found.fault}")
            elif found.fault:
                self.bad[run.id] = found.fault
            elif np.isinf(found.peak):
                self.bad[run.id] = f"{run.path}: it holds infinite values, so the run failed. Run it again."
            elif found.blank and geometry.cells > 0:
                self.bad[run.id] = (
                    f'{run.path}: every modelled cell is no-data. Run it again, or set nodata = "zero" if it is dry.'
                )
        sound = {run.id: facts[run.id] for run in self.good if not facts[run.id].fault}
        self._find_diverged(sound, trusted)
        self.fatal += self._marker_faults(sound)
        sound = {run: found for run, found in sound.items() if run not in self.bad}
        self.fatal += self._gap_faults(sound, geometry)
        self.cautions = stop_warnings(sound, trusted, f"[{self.table}]")
        if doubt := zero_doubt([*sound.values(), *trusted], geometry, self.table):
            (self.fatal if doubt[1] else self.cautions).append(doubt[0])
        if self.source.settings.has_ground:
            self.cautions += ground_warnings(sound, self.source.settings.ground_file, f"[{self.table}]")

    def _find_diverged(self, facts: dict[str, RunFacts], trusted: Iterable[RunFacts]) -> None:
        settings = self.source.settings
        if settings.outliers == "keep":
            return
        if settings.nodata_value == "none":
            facts = {run: found for run, found in facts.items() if found.peak not in found.extremes.suspects}
        self.far |= outliers(facts, trusted)
        for run in self.good:
            if run.id in self.far and self.far[run.id].diverged:
                self.bad[run.id] = (
                    f"{run.path}: {self.far[run.id]}, so it diverged. Run it again, or if that is real, {self._keep}."
                )

    @property
    def _keep(self) -> str:
        return f'set {self.table}.outliers = "keep"'

    def doubts(self) -> list[str]:
        doubtful = ((run.id, self.far[run.id]) for run in self.good if run.id in self.far)
        return doubt_warnings(doubtful, f"[{self.table}]", self._keep) + self.cautions

    def _marker_faults(self, facts: dict[str, RunFacts]) -> list[str]:
        settings = self.source.settings
        if settings.nodata_value == "none":
            return []
        if settings.missing == "skip":
            facts = {run: found for run, found in facts.items() if run not in self.bad}
        return [
            f"runs {listing(run for run, found in facts.items() if value in found.extremes.suspects)} hold {value:g}, "
            f"far from all other values, which looks like an undeclared no-data value. Set {self.table}.nodata_value = "
            f'{value:.8g}, or to "none" if the value is real.'
            for value in merged_extremes(facts.values()).markers()
        ]

    def _gap_faults(self, facts: dict[str, RunFacts], geometry: Geometry) -> list[str]:
        if self.source.settings.nodata != "error" or not (runs := with_gaps(facts)):
            return []
        zero = f'If that means dry and these are depths or the like, set {self.table}.nodata = "zero". '
        cure = zero * (not like_levels(*merged_extremes(facts.values()).span(), geometry)) + ground_cure(self.table)
        return [
            f"{len(runs)} of {len(facts)} runs ({listing(runs)}) have no-data (NaN) in cells where other runs have "
            f'values. {cure} To leave such cells out, set {self.table}.nodata = "mask".'
        ]

    @property
    def acceptable(self) -> bool:
        return not self.fatal and bool(self.good) and not self._in_the_way

    @property
    def _in_the_way(self) -> dict[str, str]:
        skip = self.source.settings.missing == "skip"
        return {run: fault for run, fault in self.bad.items() if not (skip or run in self.excused)}

    def error(self) -> InputError:
        shown_bad = self._in_the_way if self.good else self.bad
        order = [run for run in self.design.ids if run in shown_bad]
        lines = self.fatal[:_FAULTS_IN_FULL] + [f"run {run}: {shown_bad[run]}" for run in order[:_FAULTS_IN_FULL]]
        named = [match[1] for fault in self.fatal[_FAULTS_IN_FULL:] if (match := re.match(r"run (.+?): ", fault))]
        if rest := named + order[_FAULTS_IN_FULL:]:
            lines.append(f"and {len(rest)} more bad runs: {listing(rest, 2000)}")
        if shown_bad and self.good:
            lines.append(f'To go on without the {len(order)} bad runs, set {self.table}.missing = "skip".')
        return InputError(f"[{self.table}] cannot be read:\n" + "\n".join(f"  {line}" for line in lines))
