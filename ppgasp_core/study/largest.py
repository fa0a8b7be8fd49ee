"""The runs' largest value, as far as it can be had cheaply."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress

import numpy as np

from ..errors import InputError
from ..geometry import Tiling
from ..gp.arrays import Array, blocks
from ..runs.ensemble import Ensemble
from ..runs.sources import open_mask
from ..store.fields import FieldStore
from .session import Session

_BUDGET = 1 << 26
_AT_ONCE = 1 << 22
_COST_OF_A_READ = 1 << 14


def largest_value(session: Session, enough: float = np.inf) -> float | None:
    """Over the modelled cells of the training runs; None if it would take long to find.

    It comes from the ingest's record if the session has that. Otherwise reading stops at a value of `enough` or more.
    """
    if "ingest" in session.records:
        return float(session.summary("ingest")["span"][1])
    largest, spent = -np.inf, 0
    for values in _saved_values(session.saved_model) if session.saved_model else _file_values(session):
        if spent > _BUDGET:
            return None
        largest = max(largest, float(np.max(values, initial=-np.inf, where=np.isfinite(values))))
        if largest >= enough:
            break
        spent += max(values.size, _COST_OF_A_READ)
    return largest if np.isfinite(largest) else None


def _saved_values(store: FieldStore) -> Iterator[Array]:
    for tile in range(len(store.tiling)):
        for rows in blocks(len(store.run_ids), max(1, _AT_ONCE // store.tiling.tile_cells)):
            yield store.modelled_window(store.tiling.window(tile), rows)


def _file_values(session: Session) -> Iterator[Array]:
    settings = session.study.required_runs
    ensemble = Ensemble.find("runs", settings, session.design(settings), None)
    source, geometry = ensemble.source, ensemble.first_field().geometry
    tiling = Tiling.with_cells(geometry.shape, _AT_ONCE)
    with ExitStack() as shared:
        stack = shared.enter_context(source.open(settings.stack)) if settings.stack else None
        mask = None
        if settings.mask:
            mask = shared.enter_context(
                open_mask(settings.mask, geometry, session.study.resamples, settings.nodata_value)
            )
        for run in ensemble.good:
            # A run that cannot be read is for ingest to report.
            with suppress(InputError), ExitStack() as own:
                field = source.aligned(stack or own.enter_context(source.open(run.path, geometry)), run, geometry)
                for window in map(tiling.window, range(len(tiling))):
                    values = np.asarray(field.read(window), float)
                    yield np.where(mask.read(window), values, np.nan) if mask else values
