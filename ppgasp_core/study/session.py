"""One run of a study: its settings, its workdir, its workers, and what is known so far."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from .. import files
from ..cluster.pool import InlinePool, Pool
from ..cluster.start import open_pool
from ..gp.design_range import DesignRange
from ..gp.settings import InputSettings
from ..progress import Progress
from ..runs.design import Design, read_design
from ..runs.fingerprints import FileDigests
from ..runs.settings import SourceSettings
from ..store.fields import FieldStore
from ..store.workdir import Draft, Record, Workdir
from .inputs import study_inputs
from .schema import Study

_FEW_CELLS = 1_000_000


class Session:
    def __init__(self, study: Study, progress: Progress, force: bool = False, parent: Workdir | None = None) -> None:
        self.study, self.progress, self.force = study, progress, force
        self.workdir = Workdir(study.workdir)
        self.parent = parent
        """For a variation: the study's own workdir, whose results it reuses."""
        self.records: dict[str, Record] = {}
        self.planned: list[str] = []
        self.built: list[str] = []
        self.memo: dict[Any, Any] = {}
        self._cluster = ExitStack()

    @cached_property
    def digests(self) -> FileDigests:
        return FileDigests(None if self.force else (self.parent or self.workdir).private("files.json"))

    @cached_property
    def inputs(self) -> dict[str, InputSettings]:
        return study_inputs(self.study)

    def design(self, source: SourceSettings) -> Design:
        key = ("design", source.model_dump_json())
        if key not in self.memo:
            self.memo[key] = read_design(str(source.design), source, list(self.inputs), source.limit)
        return self.memo[key]  # type: ignore[no-any-return]

    def store(self, name: str) -> FieldStore:
        return FieldStore(self.workdir.path(name))

    def design_range(self) -> DesignRange:
        periods = tuple(entry.period for entry in self.inputs.values())
        return DesignRange.of(self.store("runs.zarr").array("inputs")[:], periods)

    @property
    def calibration_table(self) -> str:
        return self.workdir.path("calibration.csv")

    def summary(self, stage: str) -> dict[str, Any]:
        return self.records[stage]["summary"]  # type: ignore[no-any-return]

    def warnings(self, stage: str) -> list[str]:
        """The hazard stage's own word on the emulator is left out where validation has had its say."""
        found = self.summary(stage).get("warnings", [])
        if stage == "hazard" and "validate" in self.records and self.warnings("validate"):
            return [text for text in found if text not in self.summary(stage)["hazard"]["quality_warnings"]]
        return list(found)

    @cached_property
    def pool(self) -> Pool:
        """Started on first use, so that a run with nothing to do starts nothing."""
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
        return self._cluster.enter_context(open_pool(settings, self.workdir.private("probes"), jobs))

    def pool_for(self, cells: int) -> Pool:
        """For light work: not worth starting a cluster for, unless the field is large."""
        return self.pool if cells > _FEW_CELLS or "pool" in self.__dict__ else InlinePool()

    def close_pool(self) -> None:
        self.__dict__.pop("pool", None)
        self._cluster.close()

    def parts(
        self,
        draft: Draft,
        step: str,
        label: str,
        function: Callable[..., Any],
        items: Sequence[Any],
        *shared: Any,
    ) -> Iterator[tuple[int, Any]]:
        """Yield (position, function(item, *shared)), skipping the parts that an interrupted run finished."""
        done = {int(name) for name in draft.finished(step)}
        if done:
            self.progress.note(f"  resuming: {len(done)} of {len(items)} parts were done")
        with self.progress.bar(label, len(items)) as advance:
            for position in sorted(done):
                advance()
                yield position, draft.result(step, position)
            left = ((position, item) for position, item in enumerate(items) if position not in done)
            task = _Part(function, draft, step)
            for (position, _), result in self.pool.map(task, left, *shared) if len(done) < len(items) else ():
                advance()
                yield position, result


class _Part:
    """Runs on a worker, and marks its part as done once all of it is stored."""

    def __init__(self, function: Callable[..., Any], draft: Draft, step: str) -> None:
        self.function, self.draft, self.step = function, draft, step
        self.__name__ = function.__name__

    def __call__(self, numbered: tuple[int, Any], *shared: Any) -> Any:
        result = self.function(numbered[1], *shared)
        self.draft.finish(self.step, numbered[0], result)
        return result
