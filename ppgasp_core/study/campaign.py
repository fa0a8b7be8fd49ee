"""Runs a study's simulator. It holds no lock on the workdir meanwhile, so `run` and scenarios need not wait."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import pandas as pd

from .. import files
from ..errors import InputError, listing
from ..formats.table import Table
from ..formats.table_writer import write_table
from ..progress import Progress
from ..runs.design import row_paths
from ..runs.facts import stored_facts
from ..runs.new_rows import append_rows, rows_like
from ..runs.simulator.attempts import next_number
from ..runs.simulator.recipe import Recipe
from ..runs.simulator.rows import Row
from ..runs.simulator.running import Order, await_ends, await_outputs, simulation
from ..runs.simulator.standing import Failure, Standing, bias_warnings
from ..runs.sources import Source
from ..runs.unused import columns_left_out, files_without_row
from ..store.workdir import Workdir
from .ownership import workdir_clash
from .pipeline import plan
from .preflight import check_settings
from .runner import locked, open_session, storage_faults
from .schema import Study
from .session import Session
from .simulator_check import checked_recipe, runnable
from .study_file import study_path

_FIRST_FAILURES = 5
_FAILURES_IN_FULL = 10


@dataclass(frozen=True)
class Ran:
    rows: int
    finished: int
    """The rows that have an output."""
    finished_now: int
    failed: list[Failure]
    warnings: list[str]
    """They have been shown already."""

    def __str__(self) -> str:
        lines = [
            f"{self.finished} of {self.rows} runs are finished" + f"; {len(self.failed)} failed" * bool(self.failed)
        ]
        lines += [f"  {each}" for each in self.failed[:_FAILURES_IN_FULL]]
        lines += [f"  {replace(each, last_lines=[])}" for each in self.failed[_FAILURES_IN_FULL:]]
        if self.failed:
            lines.append("`ppgasp run` goes on without the failed runs, and `ppgasp simulate` tries them again.")
        return "\n".join(lines)


class Campaign:
    def __init__(self, study: Study, source: str, progress: Progress) -> None:
        self.study, self.source, self.progress = study, source, progress
        # A worker is as wide as a run, so that a machine or a job has the cores for it.
        cluster = study.cluster.model_copy(update={"threads": study.simulator_cores})
        self._host = Session(study.model_copy(update={"cluster": cluster}), progress)
        """Owns the workers."""
        self._tried: set[str] = set()
        self._any_finished = False

    @property
    def has_design(self) -> bool:
        return files.exists(self.study.required_runs.design)

    def _look(self) -> Session:
        session = Session(self.study, self.progress)
        session.warned = self._host.warned
        return session

    @contextmanager
    def session(self) -> Iterator[Session]:
        """For stages, on the design as it is now and on the campaign's workers. It holds the workdir's lock."""
        with open_session(self.study, plan(self.study), self.progress, source=self.source, host=self._host) as session:
            yield session

    def run_rows(self) -> Ran:
        """Runs the rows that have no output, but for those that have failed in this campaign."""
        look = self._look()
        before, (recipe, cautions) = look.standing, checked_recipe(look)
        for text in [*cautions, *look.suspicions]:
            look.warn(text)
        # Rows that failed before come last, so that they hold up no others.
        rows = [*before.waiting, *(row for row in before.rows if row.id in before.failed)]
        rows, gaps = runnable(look, recipe, [row for row in rows if row.id not in self._tried])
        for text in gaps:
            look.warn(text)
        if rows:
            self._run(rows, recipe, Source(self.study.required_runs, tuple(look.inputs)), before)
        after = Standing.of(before.settings, before.rows)
        bias = bias_warnings(
            look.design(self.study.required_runs), look.periods, _sizes(look, after), list(after.failed)
        )
        warnings = [*cautions, *gaps, *after.suspicions(), *bias]
        for text in warnings:
            look.warn(text)
        now = len(after.made.keys() - before.made.keys())
        return Ran(len(after.rows), len(after.made), now, list(after.failed.values()), warnings)

    def _run(self, rows: list[Row], recipe: Recipe, source: Source, before: Standing) -> None:
        orders, left = [Order(row, next_number(row)) for row in rows], {row.id: row for row in rows}
        # The first to start, not to end, as failures are often quick. One that fails again says nothing of the others.
        first = [row.id for row in rows if not (before.made and row.id in before.failed)][:_FIRST_FAILURES]
        failures: dict[str, Failure] = {}
        pool = self._host.pool
        try:
            with (
                self.progress.bar(f"simulating {len(rows)} run{'s' * (len(rows) > 1)}", len(rows)) as advance,
                closing(pool.map(simulation, orders, recipe, source, per_worker=1)) as results,
            ):
                for order, failure in results:
                    row = left.pop(order.row.id)
                    self._tried.add(row.id)
                    self._any_finished |= failure is None
                    advance()
                    if failure:
                        failures[row.id] = failure
                    state = f"failed: {failure.reason}" if failure else "finished"
                    self.progress.note(f"  run {row.id} {state} ({len(rows) - len(left)} of {len(rows)})")
                    telling = not before.made or (left and len(first) == _FIRST_FAILURES)
                    if telling and failures.keys() >= set(first) and not self._any_finished:
                        raise _all_failed([failures[run] for run in first])
        finally:
            await_ends(left.values())
        await_outputs(row for row in rows if row.id not in failures)

    def add_rows(self, table: pd.DataFrame) -> None:
        """`table` has a column for each input. It becomes the design if there is none, and else is appended."""
        runs = self.study.required_runs
        table = table.drop(columns=runs.id or "run", errors="ignore").reset_index(drop=True)
        if self.has_design:
            return self._append(table)
        table.insert(0, runs.id or "run", range(len(table)))
        if taken := _taken(str(runs.files), Table.from_frame(runs.design, table), 0):
            raise InputError(
                f"There is no {runs.design}, but there are runs that a new one would claim: {listing(taken, 3)}. "
                "Restore their design, or move them away."
            )
        write_table(runs.design, table, ";" if runs.decimal == "," else ",", runs.decimal or ".")

    def _append(self, new: pd.DataFrame) -> None:
        look, runs = self._look(), self.study.required_runs
        design, pattern = look.design(runs), str(runs.files)
        table, count = design.table, len(design.table.rows)
        if runs.limit and runs.limit < count + len(new):
            raise InputError(f"runs.limit: rows after the first {runs.limit} would never be used. Remove that key.")
        if drawn := sorted(checked_recipe(look)[0].columns & set(columns_left_out(runs, design))):
            look.warn(
                f"[simulator]: new rows get earlier rows' values of {listing(drawn)}, which [inputs] leaves out. "
                "If that is an input, list it; if it follows from the inputs, work it out in the simulator."
            )

        def check(longer: Table) -> None:
            if taken := _taken(pattern, longer, count):
                raise InputError(
                    f"runs.files: a new row of {runs.design} would claim {taken[0]}, which is not its own. "
                    "Move that file away, or name the files by {run}."
                )

        # An id is not used again while a file bears it, as that would count as the new row's run.
        for skipped in range(0, (len(files_without_row(pattern, table, [])) + 1) * len(new), len(new) or 1):
            rows = rows_like(table, new, runs.id or "run", self.study.seed + count, skipped)
            cells = Table.from_frame(runs.design, rows.reset_index(drop=True)).rows
            if not design.has_ids or not _taken(pattern, replace(table, rows=[*table.rows, *cells]), count):
                break
        if len(new):
            append_rows(table, rows, runs, check)


def _sizes(session: Session, standing: Standing) -> dict[str, float]:
    """Only ingest knows those of the user's own runs."""
    record = session.workdir.last_record("ingest")
    facts = stored_facts(record["summary"]) if record else {}
    return {run: own.total for run, own in facts.items() if run in standing.made} | standing.sizes


def _taken(pattern: str, table: Table, first_new: int) -> list[str]:
    """The files of the new rows that exist, or are another row's."""
    paths = row_paths(pattern, table, range(len(table.rows)))
    return [path for path in paths[first_new:] if paths.count(path) > 1 or files.exists(path)]


def _all_failed(failures: list[Failure]) -> InputError:
    lines = [str(failures[0]), *(str(replace(each, last_lines=[])) for each in failures[1:])]
    return InputError(
        "[simulator]: the first runs have all failed, so it stopped. Mend the cause, and run `ppgasp simulate` "
        "again.\n" + "\n".join(f"  {line}" for line in lines)
    )


def check_campaign(study: Study, source: str, progress: Progress) -> None:
    """What can be refused before anything is written."""
    if study.simulator is None:
        raise InputError('The study has no [simulator] table. Add one, with command = ["program", "{output}", ...].')
    if (path := study_path(source)).endswith(".json") or files.is_remote(path):
        raise InputError(f"{path}: only a study file on this machine may start a command. Give your own study.toml.")
    if os.name != "posix":
        raise InputError("[simulator]: runs can be started on Linux and macOS only. On Windows, use WSL.")
    session = Session(study, progress)
    if clash := workdir_clash(session.workdir, source):
        raise InputError(clash)
    check_settings(session)
    checked_recipe(session)


@contextmanager
def open_campaign(study: Study, source: str, progress: Progress) -> Iterator[Campaign]:
    """`source` is the study file. Campaigns on one design take turns."""
    check_campaign(study, source, progress)
    folder, campaign = study.required_simulator.folder, Campaign(study, source, progress)
    with storage_faults(folder), locked(Workdir(folder), progress, "simulator.folder"):
        try:
            yield campaign
        finally:
            campaign._host.close_pool()
