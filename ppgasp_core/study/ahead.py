"""What is imported and compiled ahead of the stages that need it, while a core would otherwise be idle."""

import gc
import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from multiprocessing.process import BaseProcess

IN_BOTH = (
    "scipy.stats",
    "dask.array",
    "rasterio",
    "pyproj",
    "netCDF4",
    "ppgasp_core.report.page",
    "matplotlib.backends.backend_agg",
)
"""Modules that the command and its workers would each import late."""


@contextmanager
def lasting_objects() -> Iterator[None]:
    """For imports. The garbage collector is told to pass over what they make, now and in forked processes."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_all(*modules: str) -> None:
    with lasting_objects():
        for module in modules:
            import_module(module)


def use_the_wait() -> None:
    """For the command, while the template imports the same and the compiler too."""
    import_all(*IN_BOTH)
    import_module("ppgasp_core.report.page").compile_templates()


@contextmanager
def compiling(levels: bool) -> Iterator[BaseProcess]:
    """A fork of the workers' template fills Numba's cache, which is soon done if it is full."""
    process = multiprocessing.get_context("forkserver").Process(target=_compile, args=[levels], daemon=True)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def _compile(levels: bool) -> None:
    from ..hazard.usual_loops import compile_usual_loops

    compile_usual_loops(levels)
