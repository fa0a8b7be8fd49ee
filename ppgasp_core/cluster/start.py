"""Starts or joins the cluster that the settings describe, and always closes what it started."""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

from ..errors import ClusterError, InputError, import_extra
from .pool import InlinePool, Pool
from .settings import ClusterSettings

LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 30
_QUIET_SCHEDULER = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}


@contextmanager
def open_pool(settings: ClusterSettings, shared_folder: str, local_folder: str) -> Iterator[Pool]:
    """Workers must see `shared_folder`. Job logs and certificates go to `local_folder`."""
    if settings.kind == "inline":
        yield InlinePool()
        return
    import dask
    from distributed import Client

    from .dask_pool import DaskPool
    from .workers import worker_check

    refusals: list[str] = []
    with ExitStack() as stack:
        stack.enter_context(_environment_kept())
        stack.enter_context(_quiet("distributed", "dask_jobqueue", "tornado.application"))
        if settings.address:
            client = _join(settings)
            hint = f"Start workers for the scheduler at {settings.address}."
        else:
            stack.enter_context(dask.config.set(_configuration(settings)))
            cluster = _queue(settings, local_folder, refusals) if settings.queued else _local(settings, stack)
            stack.enter_context(cluster)
            _scale(cluster, settings)
            client = Client(cluster, set_as_default=False)
            hint = _queue_hint(settings, local_folder) if settings.queued else "Check this machine's free memory."
        pool = DaskPool(stack.enter_context(client), settings, hint, refusals)
        if settings.address or settings.queued:
            pool.check_new_workers = stack.enter_context(worker_check(client, shared_folder))
        yield pool


def _configuration(settings: ClusterSettings) -> dict[str, Any]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), settings.threads)
    return {
        # It would thin the broadcast model back to one copy.
        "distributed.scheduler.active-memory-manager.start": False,
        "distributed.worker.profile.enabled": False,
        # Nearly all of a worker's memory is its running task, which pausing or spilling cannot free.
        "distributed.worker.memory.pause": False,
        "distributed.worker.memory.spill": False,
        "distributed.worker.memory.target": False,
        # Dask's own setting returns every freed array to the system, and pays to fault it in again.
        "distributed.nanny.pre-spawn-environ": threads
        | {"MALLOC_TRIM_THRESHOLD_": 1 << 27, "MALLOC_MMAP_THRESHOLD_": 1 << 25},
    }


def _local(settings: ClusterSettings, stack: ExitStack) -> Any:
    from distributed import LocalCluster

    stack.enter_context(_main_module_hidden())
    return LocalCluster(
        n_workers=settings.first_workers,
        threads_per_worker=1,
        memory_limit=int(settings.worker_memory),
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs=_QUIET_SCHEDULER,
        silence_logs=logging.CRITICAL,
        local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="ppgasp-", ignore_cleanup_errors=True)),
    )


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
        "local_directory": tempfile.gettempdir(),
    }
    if settings.kind == "slurm":
        options["job_cpu"] = settings.threads
    else:
        options["resource_spec"] = f"select=1:ncpus={settings.threads}:mem={int(settings.worker_memory / 2**20)}mb"
    extra = [*bind, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    options |= settings.job_options
    return options | {"worker_extra_args": extra + settings.job_options.get("worker_extra_args", [])}


def _queue(settings: ClusterSettings, folder: str, refusals: list[str]) -> Any:
    from distributed.core import Status

    jobqueue = import_extra("dask_jobqueue", "jobqueue", f'cluster.kind = "{settings.kind}"')
    kind = jobqueue.SLURMCluster if settings.kind == "slurm" else jobqueue.PBSCluster
    if shutil.which(kind.job_cls.submit_command) is None:
        raise InputError(
            f"cluster.kind: {kind.job_cls.submit_command} is not on this machine's PATH. "
            'Run on a node that can submit jobs, or set kind = "local".'
        )
    os.makedirs(folder, exist_ok=True)

    class Job(kind.job_cls):  # type: ignore[name-defined]
        async def start(self) -> None:
            # Jobs are submitted in the background, where nobody would hear of a refusal.
            try:
                await super().start()
            except RuntimeError as error:
                refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()))
                self.status = Status.running

    # Whoever reaches a scheduler can run code, so off loopback it demands certificates made for this run.
    exposure = {"security": True, "shared_temp_directory": folder} if settings.interface else {}
    scheduler = _QUIET_SCHEDULER | ({} if settings.interface else {"host": LOOPBACK})
    try:
        return kind(job_cls=Job, scheduler_options=scheduler, **(exposure | queue_options(settings, folder)))
    except (TypeError, ValueError) as error:
        raise InputError(f"cluster: dask-jobqueue refused these settings: {error}") from error


def _scale(cluster: Any, settings: ClusterSettings) -> None:
    if settings.queued:
        cluster.scale(settings.first_workers)
    if settings.min_workers is not None:
        cluster.adapt(minimum=settings.min_workers, maximum=settings.worker_count, wait_count=15)


def _queue_hint(settings: ClusterSettings, folder: str) -> str:
    reach = "" if settings.interface else " Other nodes reach the scheduler only if cluster.interface is set."
    return f"The queue has not started the jobs, or they failed: see its status and the logs in {folder}.{reach}"


def _join(settings: ClusterSettings) -> Any:
    from distributed import Client, Security

    security, tls = None, settings.tls
    if tls is not None:
        for path in filter(None, (tls.ca_file, tls.cert, tls.key)):
            if not os.path.isfile(path):
                raise InputError(f"cluster.tls: there is no file {path}. Check the path.")
        security = Security(
            tls_ca_file=tls.ca_file, tls_client_cert=tls.cert, tls_client_key=tls.key, require_encryption=True
        )
    try:
        timeout = min(settings.wait_seconds, _CONNECT_SECONDS)
        return Client(settings.address, security=security, timeout=timeout, set_as_default=False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cluster.address: cannot use {settings.address} ({error}). A tls:// address needs [cluster.tls]."
        ) from error
    except OSError as error:
        raise ClusterError(
            f"cluster.address: no scheduler answers at {settings.address} ({error.__cause__ or error}). "
            "Check that it runs, and that the address and certificates are its own."
        ) from error


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets the workers' variables in this process too."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """A spawned worker would run the user's script again, unless its module is called __main__ by its spec."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Faults reach the user as exceptions; these logs would repeat them as tracebacks."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
