"""Workers as Slurm or PBS jobs, which are submitted again when they end or are refused."""

import asyncio
import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterator
from typing import Any

import dask
from distributed.core import Status

from ..errors import InputError, import_extra
from .settings import LOOPBACK, NEVER_PAUSE, QUIET_SCHEDULER, ClusterSettings
from .walltime import Losses

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 5.0, 120.0
_PASSING = re.compile(
    "MaxSubmit|GrpSubmit|would exceed|maximum number of jobs|temporarily|timed out|unable to contact|cannot connect",
    re.IGNORECASE,
)
"""How Slurm and PBS word a submit limit, or a controller that is busy."""
# sbatch exports its environment, and this node's temporary folder may be absent or short-lived on the others.
_WITHOUT_TMPDIR = "env -u TMPDIR -u TMP -u TEMP"


def queue_options(settings: ClusterSettings, folder: str) -> dict[str, Any]:
    """The arguments of a dask-jobqueue job: one worker, bound as the scheduler is."""
    bind = [] if settings.interface else ["--host", LOOPBACK]
    options = {
        "cores": 1,
        "processes": 1,
        "memory": f"{int(settings.worker_memory)}B",
        "queue": settings.queue,
        "account": settings.account,
        "walltime": settings.walltime,
        "interface": settings.interface,
        "job_name": "ppgasp",
        "log_directory": folder,
    }
    if settings.kind == "slurm":
        options["job_cpu"] = settings.threads
    else:
        options["resource_spec"] = f"select=1:ncpus={settings.threads}:mem={int(settings.worker_memory / 2**20)}mb"
    extra = [*bind, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    options |= settings.job_options
    return options | {
        "worker_extra_args": extra + settings.job_options.get("worker_extra_args", []),
        "job_script_prologue": _prologue(settings),
    }


def _prologue(settings: ClusterSettings) -> list[str]:
    """Dask's settings in this process do not reach a job. The user's own lines come last, and so prevail."""
    own = (
        settings.job_options.get(name) or dask.config.get(f"jobqueue.{settings.kind}.{name}", None)
        for name in ("job_script_prologue", "env_extra")
    )
    exports = [f"export DASK_{key.upper().replace('.', '__')}={value}" for key, value in NEVER_PAUSE.items()]
    return [*exports, *next(filter(None, own), [])]


class Jobs:
    """Opens a cluster of jobs, and knows why it has no workers."""

    def __init__(self, settings: ClusterSettings, folder: str) -> None:
        self.settings, self.folder = settings, folder
        self.any_accepted = False
        self.refusals: dict[str, str] = {}
        """By job: what the queue last said of those that it has not taken yet."""
        walltime = str(settings.job_options.get("walltime", settings.walltime))
        self._losses = Losses(walltime, settings.kind, dask.config.get("distributed.scheduler.allowed-failures"))

    @contextlib.contextmanager
    def cluster(self) -> Iterator[Any]:
        settings = self.settings
        jobqueue = import_extra("dask_jobqueue", "jobqueue", f'cluster.kind = "{settings.kind}"')
        kind = jobqueue.SLURMCluster if settings.kind == "slurm" else jobqueue.PBSCluster
        if shutil.which(kind.job_cls.submit_command) is None:
            raise InputError(
                f"cluster.kind: {kind.job_cls.submit_command} is not on this machine's PATH. "
                'Run on a node that can submit jobs, or set kind = "local".'
            )
        os.makedirs(self.folder, exist_ok=True)
        # Whoever reaches a scheduler can run code, so off loopback it demands certificates made for this run.
        exposure = {"security": True, "shared_temp_directory": self.folder} if settings.interface else {}
        scheduler = QUIET_SCHEDULER | ({} if settings.interface else {"host": LOOPBACK})
        scheduler |= {"allowed_failures": sys.maxsize, "plugins": [self._losses]}
        try:
            options = exposure | queue_options(settings, self.folder)
            cluster = kind(job_cls=_persistent(kind.job_cls, self), scheduler_options=scheduler, **options)
        except (TypeError, ValueError) as error:
            raise InputError(f"cluster: dask-jobqueue refused these settings: {error}") from error
        with cluster:
            cluster.scale(settings.first_workers)
            # Only an adaptive cluster replaces the jobs that end, so one of a fixed size is adaptive too.
            least = settings.worker_count if settings.min_workers is None else settings.min_workers
            cluster.adapt(minimum=least, maximum=settings.worker_count, wait_count=15)
            yield cluster

    def check(self) -> None:
        """Raises if waiting would not help."""
        if self._losses.fault:
            raise self._losses.fault
        lasting = [text for text in list(self.refusals.values()) if not _PASSING.search(text)]
        if not self.any_accepted and len(lasting) >= self.settings.first_workers:
            raise InputError(
                f"cluster: the queue refused the jobs ({lasting[-1]}). Check queue, account, walltime and memory."
            )

    def hint(self) -> str:
        if refusals := list(self.refusals.values()):
            return f"The queue keeps refusing jobs ({refusals[-1]}): see its status and your limits."
        reach = "" if self.settings.interface else " Other nodes reach the scheduler only if cluster.interface is set."
        return (
            f"The queue has not started the jobs, or they failed: see its status and the logs in {self.folder}.{reach}"
        )


def _persistent(job_class: Any, jobs: Jobs) -> type:
    class Job(job_class):
        """Counts as queued from the first attempt, and tries again in the background until it is taken or closed."""

        submit_command = f"{_WITHOUT_TMPDIR} {job_class.submit_command}"
        _retries: asyncio.Task[None] | None = None

        async def start(self) -> None:
            if not await self._accepted():
                self.status, self._unwanted = Status.running, asyncio.Event()
                self._retries = asyncio.create_task(self._retry())

        async def _accepted(self) -> bool:
            try:
                await super().start()
            except RuntimeError as error:
                jobs.refusals[self.name] = " ".join(str(error).rpartition("stderr:")[2].split())
                return False
            jobs.any_accepted = True
            jobs.refusals.pop(self.name, None)
            return True

        async def _retry(self) -> None:
            delay = _FIRST_RETRY_SECONDS
            while True:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._unwanted.wait(), delay)
                if self._unwanted.is_set() or await self._accepted():
                    return
                delay = min(2 * delay, _LONGEST_RETRY_SECONDS)

        async def close(self) -> None:
            if self._retries:
                # Not cancelled: a submission that is under way must give its job's id, so that the job can be ended.
                self._unwanted.set()
                await asyncio.wait([self._retries])
                jobs.refusals.pop(self.name, None)
            await super().close()
            self.status = Status.closed

    return Job
