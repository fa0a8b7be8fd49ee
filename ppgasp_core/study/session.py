"""One run of a study: its settings, its workdir, its workers, and what is known so far."""

import os
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from multiprocessing.process import BaseProcess

from .. import files
from ..cluster.pool import InlinePool, Pool
from ..cluster.start import open_pool
from ..cluster.template import has_template, stop_template
from ..emulator.saving import broadcast_model
from ..emulator.tiles.in_stores import InStores, Samples
from ..emulator.tiles.workplace import Fitted, HeldOut, Runs
from ..errors import InputError
from ..formats.readers import read_table
from ..formats.table import Table
from ..gp.settings import InputSettings, ModelSettings
from ..progress import Progress
from ..results.base import Json
from ..runs.design import Design, design_of, table_request
from ..runs.ensemble import Ensemble
from ..runs.fingerprints import FileDigests
from ..runs.settings import SourceSettings
from ..runs.simulator.rows import design_rows
from ..runs.simulator.standing import Standing
from ..store.fields import FieldStore
from ..store.workdir import Draft, Record, Workdir
from .ahead import compiling, use_the_wait
from .inputs import open_saved, saved_inputs, table_inputs
from .run_warnings import failure_warnings, run_warnings
from .schema import PredictSettings, Study

_FEW_CELLS = 1_000_000
_LEAST_FOR_TEMPLATE = 1e9
"""Workers with less memory import only what their stages need."""


class Session:
    def __init__(
        self,
        study: Study,
        progress: Progress,
        force: bool = False,
        parent: Workdir | None = None,
        host: "Session | None" = None,
    ) -> None:
        self.study, self.progress, self.force = study, progress, force
        self.workdir = Workdir(study.workdir)
        self.parent = parent
        """For a variation: the study's own workdir, whose results it reuses."""
        self._host = host
        """In a campaign: the session whose workers it borrows, and whose warnings it does not repeat."""
        self.records: dict[str, Record] = {}
        self.planned: list[str] = []
        self.built: list[str] = []
        self._tables: dict[str, Table] = {}
        self._designs: dict[str, Design] = {}
        self.warned: set[str] = host.warned if host else set()
        self.running = False
        """Stages are being run. Looking at a study, or writing its manifest, is no reason to start a cluster."""
        self._cluster = ExitStack()
        self._compiler: BaseProcess | None = None
        self._samples: Samples = {}
        """Of the model's cells. It is fitted before any stage samples it."""

    @cached_property
    def digests(self) -> FileDigests:
        return FileDigests(
            None if self.force else self._digests_file,
            lambda: self.pool if self.running or "pool" in self.__dict__ else None,
        )

    @property
    def _digests_file(self) -> str:
        return (self.parent or self.workdir).private("files.json")

    def save_digests(self) -> None:
        if self.digests.learned:
            files.write_json(self._digests_file, self.digests.known, indent=None)

    @cached_property
    def saved_model(self) -> FieldStore | None:
        """The emulator that the study starts from, in place of runs."""
        return open_saved(self.study.model.load) if self.study.model.load else None

    @cached_property
    def source_models(self) -> dict[str, FieldStore]:
        """The emulators that the hazard's sources load, by path."""
        sources = self.study.hazard.sources if self.study.hazard else []
        return {each.load: open_saved(each.load, f"hazard.sources.{each.name}.load") for each in sources if each.load}

    @cached_property
    def model_settings(self) -> ModelSettings:
        own = (
            self.saved_model.attributes["model"]["settings"]
            if self.saved_model
            else self.study.model.model_dump(exclude={"load"})
        )
        return ModelSettings(**own)

    @cached_property
    def inputs(self) -> dict[str, InputSettings]:
        if self.saved_model:
            return saved_inputs(self.study, self.saved_model)
        if self.awaits_design and self.study.inputs:
            return self.study.inputs
        table = self._table(runs := self.study.required_runs)
        used = replace(table, rows=table.rows[: runs.limit])
        given = self.study.inputs or table_inputs(self.study, table)
        return {name: entry.with_categories(used.categories(name)) for name, entry in given.items()}

    @property
    def periods(self) -> list[float | None]:
        return [entry.period for entry in self.inputs.values()]

    @cached_property
    def awaits_design(self) -> bool:
        return self.study.simulator is not None and not files.exists(self.study.required_runs.design)

    @cached_property
    def standing(self) -> Standing:
        """Of the runs of a study that has a simulator."""
        runs, settings = self.study.required_runs, self.study.required_simulator
        categorical = [name for name, entry in self.inputs.items() if entry.categories]
        return Standing.of(settings, design_rows(runs, self.design(runs), categorical, settings.folder))

    @cached_property
    def failed_runs(self) -> dict[str, str]:
        """Those at which the simulator failed, with the reason. The study goes on without them."""
        failed = self.standing.failed if self.study.simulator else {}
        return {run: f"the simulator failed: {each.reason}. See {each.log}" for run, each in failed.items()}

    @cached_property
    def suspicions(self) -> list[str]:
        """Warnings of runs that were made otherwise than the study now says."""
        return self.standing.suspicions() if self.study.simulator else []

    def ensemble(self, table: str, settings: SourceSettings, digests: FileDigests | None) -> Ensemble:
        found = Ensemble.find(table, settings, self.design(settings), digests)
        if table == "runs" and self.study.simulator:
            found.excuse(self.failed_runs, [row.id for row in self.standing.waiting])
        return found

    def _table(self, source: SourceSettings | PredictSettings) -> Table:
        if self.awaits_design and source is self.study.runs:
            cure = "Run `ppgasp simulate` first" if self.study.inputs else "Give the ranges of the inputs in [inputs]"
            raise InputError(f"runs.design: there is no {source.design} yet. {cure}.")
        key = str(source.design), table_request(source)
        if (name := repr(key)) not in self._tables:
            self._tables[name] = read_table(*key, warn=self.warn)
        return self._tables[name]

    def design(self, source: SourceSettings | PredictSettings) -> Design:
        if (key := source.model_dump_json()) not in self._designs:
            limit = source.limit if isinstance(source, SourceSettings) else None
            self._designs[key] = design_of(self._table(source), source, self.inputs, limit)
        return self._designs[key]

    def warn(self, text: str) -> None:
        """Once in a run."""
        if text not in self.warned:
            self.warned.add(text)
            self.progress.warn(text)

    def store(self, name: str) -> FieldStore:
        return FieldStore(self.workdir.path(name))

    def training_runs(self) -> FieldStore:
        return self.saved_model or self.store("runs.zarr")

    @property
    def calibration_table(self) -> str:
        return self.workdir.path("calibration.csv")

    def summary(self, stage: str) -> Json:
        return self.records[stage]["summary"]  # type: ignore[no-any-return]

    def warnings(self, stage: str) -> list[str]:
        """The hazard stage's own word on the emulator is left out where validation has had its say."""
        found = self.summary(stage).get("warnings", [])
        if stage == "hazard" and "validate" in self.records and self.warnings("validate"):
            return [text for text in found if text not in self.summary(stage)["hazard"]["quality_warnings"]]
        if stage == "ingest":
            design = self.design(self.study.required_runs)
            failures = failure_warnings(design, self.periods, self.summary(stage), self.failed_runs)
            found = [*failures, *self.suspicions, *found]
        if stage in ("ingest", "heldout"):
            return [*found, *run_warnings(self.study, self.design, self.periods, stage, self.summary(stage))]
        return list(found)

    @cached_property
    def pool(self) -> Pool:
        """Started on first use, so that a run with nothing to do starts nothing."""
        if self._host:
            return self._host.pool
        settings = self.study.cluster
        if settings.kind != "inline":
            where = (
                f"the scheduler at {settings.address}"
                if settings.address
                else f"{settings.worker_count} {settings.kind} Dask workers"
            )
            self.progress.note(f"{'Joining' if settings.address else 'Starting'} {where}")
        jobs = self.workdir.private("jobs")
        if files.is_remote(jobs):
            jobs = (
                os.path.join(os.path.expanduser("~"), ".ppgasp", "jobs") if settings.queued else tempfile.gettempdir()
            )
        if not settings.starts_local_workers or settings.worker_memory < _LEAST_FOR_TEMPLATE:
            stop_template()
        elif has_template():
            use_the_wait()
            if (hazard := self.study.hazard) and "hazard" in self.planned:
                self._compiler = self._cluster.enter_context(compiling(bool(hazard.levels or hazard.return_periods)))
        return self._cluster.enter_context(open_pool(settings, self.workdir.private("probes"), jobs))

    def await_compiler(self) -> None:
        """Otherwise the workers would compile the same loops again, and write to the cache at the same time."""
        if self._compiler:
            self._compiler.join()

    def pool_for(self, cells: int) -> Pool:
        """For light work, which costs less than sending it to the workers unless the field is large."""
        return self.pool if cells > _FEW_CELLS else InlinePool()

    @property
    def any_pool(self) -> Pool:
        """For work that is worth sharing out, but not worth starting a cluster for."""
        return self.pool if "pool" in self.__dict__ else InlinePool()

    def close_pool(self) -> None:
        self.__dict__.pop("pool", None)
        self._samples.clear()
        self._cluster.close()

    def place(self, draft: Draft, runs: Runs | None = None) -> InStores:
        """Where a stage has the emulator work: by default on the model's own runs."""
        if runs:
            return InStores(runs, self.pool, self.progress, draft)
        return InStores(self.store("model.zarr"), self.pool, self.progress, draft, self._samples)

    def fitted(self) -> Fitted:
        return broadcast_model(self.pool, self.store("model.zarr"), self.inputs)

    def heldout(self) -> HeldOut | None:
        store = self.store("heldout.zarr") if self.study.heldout else None
        return HeldOut(store, store.array("inputs")[:], store.run_ids) if store else None
