"""Checks that cost little, made before any long work: by `ppgasp check`, and in part by every run."""

import numpy as np

from .. import files
from ..emulator.event_source import check_names
from ..emulator.events import about
from ..emulator.saving import stored_inputs
from ..errors import listing, size_text
from ..formats.field import Field
from ..geometry import Tiling
from ..gp.arrays import Array
from ..gp.structure import Structure
from ..runs.ensemble import Ensemble
from ..runs.screening import same_inputs
from ..runs.settings import SourceSettings
from ..runs.sources import open_mask
from ..runs.unused import column_notes
from ..store.cuts import FEW_CHUNKS
from .hazard_check import check_hazard
from .pipeline import plan
from .resources import Needs, refuse_oversize, stored_objects, tiling_for
from .run_warnings import rowless_warnings
from .session import Session
from .simulator_check import simulator_lines
from .stage import current
from .stages.ingest import INGEST
from .stages.predict import new_design, window_of
from .terrain import read_terrain
from .valley_lines import read_valleys


def check_settings(session: Session) -> None:
    """Names and paths that would otherwise fail only after the runs have been read."""
    study = session.study
    if study.runs and not session.awaits_design:
        x = np.nan_to_num(session.design(study.runs).x)
        Structure(x, session.inputs, session.model_settings, study.seed).check_names()
    inputs = session.inputs  # Reading them also checks a saved emulator's names.
    for source in study.hazard.all_sources if study.hazard else ():
        own = stored_inputs(session.source_models[source.load]) if source.load else inputs
        with about(source):
            check_names(source, own)


def check_study(session: Session) -> list[str]:
    """Raises the study's faults; otherwise describes its size and needs. Warnings go to the session."""
    study, saved = session.study, session.saved_model
    check_settings(session)
    session.planned = plan(study)
    simulator = simulator_lines(session) if study.simulator else []
    if simulator and (session.awaits_design or session.standing.waiting or not session.standing.made):
        later = "The runs' files, and what depends on them, are checked once there are no more to run."
        return [*simulator, f"inputs      {', '.join(session.inputs)}", f"note        {later}"]
    if saved:
        geometry, tiling, count = saved.geometry, saved.tiling, f"{len(saved.run_ids)}, in the saved emulator"
        need, x = refuse_oversize(session, tiling, len(saved.run_ids), saved.dtype), saved.array("inputs")[:]
        windowed = True
    else:
        first, tiling, count, need, x = _check_runs(session)
        geometry, windowed = first.geometry, first.windowed
    lines = [
        *simulator,
        f"runs        {count}",
        f"inputs      {', '.join(session.inputs)}",
        f"cells       {geometry.cells:,} {geometry.describe()}, in {len(tiling)} tiles",
    ]
    if len(tiling) > FEW_CHUNKS:
        objects, tasks = stored_objects(session, tiling, len(x), windowed)
        lines.append(f"plan        up to {objects:,} shards in all, and {tasks:,} tasks in a pass over the field")
    if study.runs:
        lines += [f"note        {note}" for note in column_notes(study.runs, session.design(study.runs))]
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
        lines += [f"note        {note}" for note in check_hazard(session, x, geometry)]
    read_terrain(study, geometry)
    read_valleys(study, geometry)
    limit, free = study.cluster.worker_memory, files.free_space(study.workdir)
    disk = sum(need.disk.values())
    return [
        *lines,
        f"memory      {size_text(need.peak)} in each worker"
        + (f", of {size_text(limit)}" if np.isfinite(limit) else ""),
        f"disk        up to {size_text(disk)} before compression"
        + (f", of {size_text(free)} free" if np.isfinite(free) else ""),
    ]


def _check_runs(session: Session) -> tuple[Field, Tiling, str, Needs, Array]:
    study, settings = session.study, session.study.required_runs
    runs = _ensemble(session, "runs", settings)
    first = runs.first_field()
    if not runs.acceptable:
        raise runs.error()
    tiling = tiling_for(study.cluster, first.geometry, len(runs.good))
    need = refuse_oversize(session, tiling, len(runs.good), first.dtype)
    session.records |= current((INGEST,), session, {})
    if "ingest" in session.records:
        summary = session.summary("ingest")
        runs.bad, runs.repeats = runs.bad | summary["skipped"], summary.get("repeats", {})
        for warning in session.warnings("ingest"):
            session.warn(warning)
    count = len(runs.good)
    if "ingest" not in session.records and session.model_settings.nugget == 0:
        # Until they are read, runs at one point may be mere repeats.
        groups = same_inputs([run.id for run in runs.good], runs.x, session.periods)
        runs.repeats = {run: group[0] for group in groups for run in group[1:]}
    Structure(runs.x, session.inputs, session.model_settings, study.seed).check([run.id for run in runs.good])
    if settings.mask:
        with open_mask(settings.mask, first.geometry, study.resamples):
            pass
    skipped = f" ({len(runs.bad)} skipped: {listing(runs.bad)})" if runs.bad else ""
    return first, tiling, f"{count}{skipped}", need, runs.x


def _ensemble(session: Session, table: str, settings: SourceSettings) -> Ensemble:
    ensemble = session.ensemble(table, settings, None)
    for run in ensemble.runs if settings.files else []:
        with files.reached(run.path) as (fs, inner):
            about = fs.info(inner)
        if about["type"] == "file" and about["size"] == 0:
            ensemble.bad[run.id] = f"{run.path}: it is empty. Copy or run it again."
    if not ensemble.good:
        raise ensemble.error()
    for warning in rowless_warnings(session.study, session.design, settings, ensemble.without_row):
        session.warn(warning)
    return ensemble
