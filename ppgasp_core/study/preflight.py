"""Checks that cost little, made before any long work: by `ppgasp check`, and in part by every run."""

import numpy as np

from .. import files
from ..emulator.maps.events import build_events, check_names
from ..errors import listing, size_text
from ..gp.structure import Structure
from ..runs.ensemble import Ensemble
from ..runs.settings import SourceSettings
from ..runs.sources import open_mask
from .pipeline import plan
from .resources import refuse_oversize, tiling_for
from .session import Session


def check_settings(session: Session) -> None:
    """Names and paths that would otherwise fail only after the runs have been read."""
    study = session.study
    x = session.design(study.runs).x
    Structure(np.nan_to_num(x), session.inputs, study.model, study.seed).check_names()
    if study.hazard:
        check_names(study.hazard, session.inputs)


def check_study(session: Session) -> list[str]:
    """Raises the study's faults; otherwise describes its size and needs."""
    from .stages.hazard import find_places
    from .stages.predict import new_design, window_of
    from .stages.report import read_terrain

    study = session.study
    check_settings(session)
    runs = _ensemble(session, "runs", study.runs)
    first = runs.first_field()
    geometry = first.geometry
    if not runs.acceptable:
        raise runs.error()
    session.planned, tiling = plan(study), tiling_for(study.cluster, geometry, len(runs.good))
    need = refuse_oversize(session, tiling, len(runs.good), first.dtype)
    Structure(runs.x, session.inputs, study.model, study.seed).check([run.id for run in runs.good])
    if study.runs.mask:
        with open_mask(study.runs.mask, geometry, study.runs.resample is not None):
            pass
    lines = [
        f"runs        {len(runs.good)}" + (f" ({len(runs.bad)} skipped: {listing(runs.bad)})" if runs.bad else ""),
        f"inputs      {', '.join(session.inputs)}",
        f"cells       {geometry.cells:,} {geometry.describe()}, in {len(tiling)} tiles",
    ]
    if study.heldout:
        heldout = _ensemble(session, "validation", study.heldout)
        heldout.first_field()
        if not heldout.acceptable:
            raise heldout.error()
        heldout.source.check_alignment(heldout.good[0], geometry)
        lines.append(f"held out    {len(heldout.good)}")
    if study.predict:
        window_of(study.predict, geometry)
        lines.append(f"predictions {len(new_design(session).ids)}")
    if study.hazard:
        if not study.hazard.uses_calibration:
            build_events(study.hazard, session.inputs, study.seed).sampler.block(0)
        find_places(session, geometry)
    read_terrain(study, geometry)
    limit, free = study.cluster.worker_memory, files.free_space(study.workdir)
    disk = sum(need.disk.values())
    return [
        *lines,
        f"memory      {size_text(need.peak)} in each worker"
        + (f", of {size_text(limit)}" if np.isfinite(limit) else ""),
        f"disk        up to {size_text(disk)} before compression"
        + (f", of {size_text(free)} free" if np.isfinite(free) else ""),
    ]


def _ensemble(session: Session, table: str, settings: SourceSettings) -> Ensemble:
    ensemble = Ensemble.find(table, settings, session.design(settings), None)
    for run in ensemble.runs if settings.files else []:
        fs, inner = files.filesystem(run.path)
        if fs.isfile(inner) and fs.size(inner) == 0:
            ensemble.bad[run.id] = f"{run.path}: it is empty. Copy or run it again."
    if not ensemble.good:
        raise ensemble.error()
    return ensemble
