"""The keys of [cluster]. None of them changes a result."""

import os
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from ..settings import Count, Positive, Settings

LOOPBACK = "127.0.0.1"
QUIET_SCHEDULER: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
NEVER_PAUSE = {f"distributed.worker.memory.{name}": False for name in ("pause", "spill", "target")}
"""Nearly all of a worker's memory is its running task, which pausing or spilling cannot free."""
_MOST_DEFAULT_WORKERS = 8
_MEMORY_PER_DEFAULT_WORKER = 2e9


class TlsSettings(Settings):
    ca_file: str
    """The certificate of the authority that signed the scheduler's."""
    cert: str
    """The client's certificate."""
    key: str | None = None
    """The client's key, if it is not in the certificate's file."""


class ClusterSettings(Settings):
    kind: Literal["local", "inline", "slurm", "pbs"] = "local"
    """Where the workers run. `inline` works in the calling process, with no Dask."""
    address: str | None = None
    """A running scheduler to join instead: `tcp://…` or `tls://…`."""
    tls: TlsSettings | None = None
    """Certificates for a `tls://` address. Without it, Dask's own configuration is used."""
    workers: Count | None = None
    """Worker processes: by default one a core, at most 8 and as memory allows; in a queue 2, a job each."""
    min_workers: Annotated[int, Field(ge=0)] | None = None
    """Scale with the work, between this many workers and `workers`."""
    memory: str | None = None
    """Memory for each worker, such as `"2GB"`. The default is an equal share of the machine, or 4 GB in a queue."""
    threads: Count = 1
    """Threads for matrix products in each worker."""
    wait_seconds: Positive = 600
    """How long to wait with no running worker before giving up."""
    queue: str | None = None
    """The Slurm partition or PBS queue."""
    account: str | None = None
    """The account that jobs are charged to."""
    walltime: str = "01:00:00"
    """The time limit of each job. A job that reaches it is replaced."""
    interface: str | None = None
    """The network interface on which compute nodes reach the scheduler, such as `ib0`. The default is loopback."""
    job_options: dict[str, Any] = {}
    """Further arguments of dask-jobqueue, such as `job_script_prologue`."""
    tile_cells: Count | None = None
    """Cells in a tile, when the runs are next ingested. The default follows from `memory`."""
    spread_estimation: bool | None = None
    """Spread the likelihood's batches over the workers. By default only when that outweighs the round trips."""

    @field_validator("memory")
    @classmethod
    def _a_size(cls, memory: str | None) -> str | None:
        if memory is not None and _bytes(memory) < 1e8:
            raise ValueError(f'{memory!r} is too little; give at least "100MB", usually "2GB"')
        return memory

    @model_validator(mode="after")
    def _consistent(self) -> "ClusterSettings":
        if self.address and self.kind != "local":
            raise ValueError("give either an address or a kind, not both")
        if self.min_workers is not None and self.min_workers > self.worker_count:
            raise ValueError("min_workers is larger than workers; lower it")
        return self

    @property
    def queued(self) -> bool:
        return self.kind in ("slurm", "pbs")

    @property
    def starts_local_workers(self) -> bool:
        return self.kind == "local" and not self.address

    @property
    def worker_count(self) -> int:
        if self.kind == "inline":
            return 1
        if self.workers or self.queued:
            return self.workers or 2
        from dask.system import CPU_COUNT

        fitting = int(machine_memory() // (_bytes(self.memory) if self.memory else _MEMORY_PER_DEFAULT_WORKER))
        return max(1, min(CPU_COUNT // self.threads, fitting, _MOST_DEFAULT_WORKERS))

    @property
    def first_workers(self) -> int:
        return self.worker_count if self.min_workers is None else max(1, self.min_workers)

    @property
    def worker_memory(self) -> float:
        if self.memory:
            return _bytes(self.memory)
        if self.address:
            return float("inf")
        return 4e9 if self.queued else machine_memory() / self.worker_count


def machine_memory() -> float:
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.path.isfile(path):
            with open(path) as file:
                limits += [float(word) for word in file.read().split() if word.isdigit()]
    return min(limits)


def _bytes(text: str) -> float:
    from dask.utils import parse_bytes

    try:
        return float(parse_bytes(text))
    except ValueError:
        raise ValueError(f'{text!r} is not a size; write it as "2GB"') from None
