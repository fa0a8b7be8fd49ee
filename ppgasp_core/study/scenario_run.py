"""Predicts a scenario into a workdir of its own under scenarios/, beside any run of the study.

It only reads the study's model, and takes no lock for that. A run marks the model's record before it replaces the
model, so a scenario that finds the same record after its work as before has read one whole model.
"""

import base64
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from .. import __version__, files
from ..emulator.chances import Predictive, chance_rule
from ..emulator.prediction import predict
from ..emulator.tiles.workplace import Fitted
from ..errors import InputError, listing
from ..progress import Progress
from ..results.base import Json
from ..runs.fingerprints import digest
from ..store.fields import FieldStore
from ..store.workdir import Draft, Record, Workdir
from .gis import NO_POSITIONS, maps_of, write_geotiffs
from .ownership import workdir_clash
from .pipeline import STAGES, ensure, plan
from .runner import locked, open_session, storage_faults
from .scenario import Scenario
from .schema import Study
from .session import Session
from .small_maps import small_maps
from .terrain import read_terrain

PICTURE = "scenario.png"
_STAGE = "scenario"
_MOST_SPANS = 100
"""Of an input's range. So far beyond it, a value is a slip, such as a volume in place of its logarithm."""
_NO_THRESHOLDS = "Neither [hazard] nor [validation] has thresholds, so no chances were mapped. Give some for them."


@dataclass(frozen=True)
class ScenarioResult:
    label: str
    folder: str
    outputs: list[str]
    warnings: list[str]

    def __str__(self) -> str:
        lines = [f"Scenario {self.label}", f"Results in {self.folder}", f"  {'  '.join(self.outputs)}"]
        return "\n".join([*lines, f"Open {files.join(self.folder, PICTURE)}"])


def run_scenario(
    study: Study,
    source: str,
    given: Mapping[str, object],
    thresholds: list[float] | None,
    progress: Progress,
    force: bool = False,
) -> ScenarioResult:
    """`source` is the study file."""
    with storage_faults(study.workdir):
        while True:
            session = Session(study, progress)
            scenario = Scenario.of(study, session.inputs, given, thresholds)
            if not force and (clash := workdir_clash(session.workdir, source)):
                raise InputError(clash)
            if force or not _await_model(session):
                stages = plan(study, "fit")
                with open_session(study, stages, progress, force, source=source) as session:
                    records = {stage: ensure(session, stage) for stage in stages}
                force, session.records = False, records
            if result := _publish(session, scenario):
                return result
            progress.note("Another run has replaced the emulator meanwhile. Starting again with the new one")


def _is_fitted(session: Session) -> bool:
    """Whether the model is current. If so, the session has the records of its stages."""
    records: dict[str, Record] = {}
    for name in plan(session.study, "fit"):
        record, stage = session.workdir.record(name), STAGES[name]
        upstream = {earlier: found["fingerprint"] for earlier, found in records.items()}
        if record is None or not stage.stands(record, digest(stage.digests(session, upstream))):
            return False
        records[name] = record
    session.records = records
    return True


def _await_model(session: Session) -> bool:
    """A run that is under way may be fitting it, and need not be waited for to its end."""
    told = False
    while not _is_fitted(session):
        # On an object store, only waiting for the lock tells a live run's from a dead one's.
        if files.is_remote(session.workdir.root) or not _is_locked(session.workdir):
            return False
        if not told:
            session.progress.note(f"Waiting for another run in {session.workdir.root} to fit the emulator, or to end")
        told = True
        time.sleep(1)
    return True


def _is_locked(workdir: Workdir) -> bool:
    def refuse() -> None:
        raise BlockingIOError

    # Any other fault is for the run to report.
    try:
        with workdir.lock(refuse):
            return False
    except OSError as error:
        return isinstance(error, BlockingIOError)


def _publish(session: Session, scenario: Scenario) -> ScenarioResult | None:
    """None if the model was replaced meanwhile."""
    home, model = Workdir(files.join(session.workdir.root, "scenarios", scenario.folder)), session.records["fit"]

    def replaced() -> bool:
        now = session.workdir.last_record("fit") or {}
        return any(now.get(key) != model[key] for key in ("published", "fingerprint", "finished", "seconds"))

    with locked(home, session.progress):
        home.recover()
        home.discard_drafts(_STAGE)
        home.reserve(["predictions.zarr"])
        draft = home.draft(_STAGE, "whole")
        try:
            warnings = _build(session, scenario, draft)
        except Exception:
            if not replaced():
                raise
        finally:
            session.close_pool()
        if replaced():
            return None
        if changed := home.keep_changed(_STAGE):
            kept = home.private("changed")
            session.warn(f"Changed since ppgasp wrote it: {listing(changed)}. What was there is kept in {kept}.")
        outputs = home.publish(_STAGE, draft, {})["outputs"]
    for warning in warnings:
        session.warn(warning)
    return ScenarioResult(scenario.label, home.root, outputs, warnings)


def _build(session: Session, scenario: Scenario, draft: Draft) -> list[str]:
    """Returns the warnings."""
    study, options = session.study, scenario.options
    session.pool = session.pool_for(session.store("model.zarr").geometry.cells)
    place, fitted = session.place(draft), session.fitted()
    alarms = _beyond_the_runs(scenario, fitted)
    rule = chance_rule(place, fitted) if options.thresholds else None
    found = predict(place, fitted, scenario.x, [scenario.label], options, rule)
    store, names = FieldStore(draft.out("predictions.zarr")), found.variables
    doubts = [*(text for stage in session.records for text in session.warnings(stage)), *found.doubts]
    doubts += _validation_warnings(session)
    warnings = doubts + [_NO_THRESHOLDS] * (rule is None)
    if store.geometry.position_names is None:
        warnings.append(f"{NO_POSITIONS} The scenario's values are in predictions.zarr.")
    else:
        write_geotiffs(session, draft, store, maps_of(store, names, unnamed="sample"), "", study.resolution)
    about: Json = {
        "study": study.name,
        "inputs": scenario.values,
        "level": options.level,
        "thresholds": options.thresholds,
        "chances": rule and ("predictive" if isinstance(rule, Predictive) else "calibrated"),
        "made": datetime.now(UTC).isoformat(timespec="seconds"),
        "model": session.records["fit"]["fingerprint"][:8],
        "ppgasp_version": __version__,
    }
    notes = [*doubts, *filter(None, [study.report.notice])]
    notes.append(f"Made {about['made']} by ppgasp {__version__}, from {len(fitted.x)} runs (fit {about['model']}).")
    warnings += _draw(session, scenario, store, names, alarms, notes, draft) + alarms
    files.write_json(draft.out("scenario.json"), about | {"warnings": warnings})
    return warnings


def _validation_warnings(session: Session) -> list[str]:
    """If this very model has been validated."""
    record, model = session.workdir.last_record("validate"), digest(session.records["fit"]["fingerprint"])
    own = record and model.startswith(record["ingredients"]["fit result"])
    return list(record["summary"]["warnings"]) if record and own else []


def _beyond_the_runs(scenario: Scenario, fitted: Fitted) -> list[str]:
    covered = fitted.design_range
    *beyond, in_gap = covered.far(scenario.x)[0]
    causes = [
        f"{name} is {scenario.values[name]}, which no run has"
        if entry.categories
        else f"{name} is {scenario.values[name]:g}, and the runs cover {low:.4g} to {high:.4g}"
        for (name, entry), far, low, high in zip(fitted.inputs.items(), beyond, covered.low, covered.high, strict=True)
        if far
    ] + ["no run lies near this combination of inputs"] * bool(in_gap)
    cause = "; ".join(causes)
    if covered.overshoot(scenario.x).max() > _MOST_SPANS:
        raise InputError(f"scenario: {cause}. That is too far for any prediction. Check the units.")
    return [f"OUTSIDE THE RUNS: {cause}. These maps are a guess, and their bounds may not hold."] * bool(causes)


def _draw(
    session: Session,
    scenario: Scenario,
    store: FieldStore,
    names: list[str],
    alarms: list[str],
    notes: list[str],
    draft: Draft,
) -> list[str]:
    from ..report.drawing import Terrain, data_uri
    from ..report.scenario_figure import MOST_THRESHOLDS, scenario_figure

    warnings, maps = [], small_maps(session, store, names).isel(sample=0, drop=True)
    try:
        terrain = read_terrain(session.study, store.geometry)
    except InputError as error:
        terrain, warnings = None, [f"The picture has no terrain. {error}"]
    if reduced := maps.attrs["reduced"]:
        notes = [f"Each map shows the largest value over {listing(reduced)}.", *notes]
    if len(scenario.options.thresholds) > MOST_THRESHOLDS:
        notes = [f"Only the first {MOST_THRESHOLDS} thresholds are drawn.", *notes]
    title = f"{session.study.name}: {scenario.label}"
    figure = scenario_figure(maps, scenario.options.level, title, alarms, notes, terrain and Terrain(*terrain))
    files.write_bytes(draft.out(PICTURE), base64.b64decode(data_uri(figure).partition(",")[2]))
    return warnings
