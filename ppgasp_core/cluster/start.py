"""Starts or joins the cluster that the settings describe, and always closes what it started."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import Any

from ..errors import ClusterError, InputError
from .pool import InlinePool, Pool
from .settings import LOOPBACK, NEVER_PAUSE, QUIET_SCHEDULER, ClusterSettings
from .template import has_template, variables_kept, worker_variables

_CONNECT_SECONDS = 30


@contextmanager
def open_pool(settings: ClusterSettings, shared_folder: str, local_folder: str) -> Iterator[Pool]:
    """Workers must see `shared_folder`. Job logs and certificates go to `local_folder`."""
    if settings.kind == "inline":
        yield InlinePool()
        return
    import dask
    from distributed import Client

    from .dask_pool import DaskPool, Source, Standing
    from .jobs import Jobs
    from .workers import worker_check

    with ExitStack() as stack:
        # Dask sets the workers' variables in this process too.
        stack.enter_context(variables_kept())
        stack.enter_context(_quiet("distributed", "dask_jobqueue", "tornado.application"))
        # With thousands of runs a task may carry their factor, on purpose. Users can do nothing about Dask's warning.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}))
        source: Source
        if settings.address:
            source, client = Standing(f"Start workers for the scheduler at {settings.address}."), _join(settings)
        else:
            stack.enter_context(dask.config.set(_configuration(settings)))
            if settings.queued:
                source = Jobs(settings, local_folder)
                cluster = stack.enter_context(source.cluster())
            else:
                source, cluster = Standing("Check this machine's free memory."), _local(settings, stack)
            client = Client(cluster, set_as_default=False)
        stack.enter_context(client)
        elsewhere = settings.address or settings.queued
        check = stack.enter_context(worker_check(client, shared_folder)) if elsewhere else lambda addresses: None
        yield DaskPool(client, settings, source, check)


def _configuration(settings: ClusterSettings) -> dict[str, Any]:
    return {
        # It would thin the broadcast model back to one copy.
        "distributed.scheduler.active-memory-manager.start": False,
        "distributed.worker.profile.enabled": False,
        **NEVER_PAUSE,
        "distributed.nanny.pre-spawn-environ": worker_variables(settings.threads),
        **({"distributed.worker.multiprocessing-method": "forkserver"} if has_template() else {}),
    }


def _local(settings: ClusterSettings, stack: ExitStack) -> Any:
    import dask
    from distributed import LocalCluster

    stack.enter_context(_main_module_hidden())
    cluster = LocalCluster(
        n_workers=settings.first_workers,
        threads_per_worker=1,
        memory_limit=int(settings.worker_memory),
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs=QUIET_SCHEDULER,
        preload=[*dask.config.get("distributed.worker.preload"), f"{__package__}.local_worker"],
        silence_logs=logging.CRITICAL,
        local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="ppgasp-", ignore_cleanup_errors=True)),
    )
    stack.enter_context(cluster)
    if settings.min_workers is not None:
        cluster.adapt(minimum=settings.min_workers, maximum=settings.worker_count, wait_count=15)
    return cluster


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
