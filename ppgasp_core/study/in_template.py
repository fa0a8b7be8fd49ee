"""Imported by the template that local workers are forked from: all that they need for a usual study."""

from contextlib import suppress

from ..cluster.template import settle
from .ahead import IN_BOTH, import_all

_DASK = ("distributed.http.worker.prometheus", "distributed.http.health", "distributed.http.statics")
_OWN = ("ppgasp_core.cluster.dask_pool", "ppgasp_core.study.pipeline", "ppgasp_core.hazard.usual_loops")

settle()
for _module in (*_DASK, *_OWN, *IN_BOTH):
    # A fault is met again, and told, by the task that needs the module.
    with suppress(Exception):
        import_all(_module)
