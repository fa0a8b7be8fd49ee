"""Writes hazard.zarr, hazard.json, maps/, places/ and exposure/."""

from ...emulator.events import Events, about, build_events, table_paths
from ...emulator.maps.hazard import map_hazard
from ...emulator.maps.preparation import Emulated, check_same_cells
from ...emulator.places.finding import place_files
from ...emulator.saving import broadcast_model, stored_inputs
from ...formats.geopackage import can_write
from ...geometry import Geometry
from ...hazard.settings import HazardSettings
from ...results.validation import error_text
from ...store.fields import FieldStore
from ...store.workdir import Draft
from ..exposure_files import write_exposure
from ..gis import write_maps
from ..place_tables import write_place_tables
from ..schema import Study
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .calibrate import CALIBRATE
from .fit import FIT

EVENT_KEYS = {"rate", "years", "inputs", "samples", "sampling", "catalogue", "sources"}


def by_content(session: Session, settings: HazardSettings, keys: set[str] | None = None) -> object:
    """Some or all of the settings, with each file's digest in place of its path."""
    paths = table_paths(settings) + settings.loads
    contents: dict[str, object] = dict(zip(paths, session.digests.of(paths), strict=True))
    for path in (
        (*settings.regions.values(), *(each.file for each in settings.exposure.values())) if keys is None else ()
    ):
        contents[path] = session.digests.of(place_files(path))

    def replaced(node: object) -> object:
        if isinstance(node, dict):
            return {key: replaced(value) for key, value in node.items()}
        if isinstance(node, list):
            return list(map(replaced, node))
        return contents.get(node, node) if isinstance(node, str) else node

    return replaced(settings.model_dump(mode="json", include=keys, exclude_defaults=True))


def ingredients(session: Session) -> Ingredients:
    assert session.study.hazard is not None
    found = {"hazard settings": by_content(session, session.study.hazard), "seed": session.study.seed}
    return found | ({"the gis extra": can_write()} if session.study.hazard.exposure else {})


def study_events(session: Session, settings: HazardSettings) -> Events:
    loaded = {path: stored_inputs(session.source_models[path]) for path in settings.loads}
    return build_events(settings, session.inputs, session.study.seed, session.calibration_table, loaded=loaded)


def check_source_cells(session: Session, settings: HazardSettings, geometry: Geometry) -> None:
    for source in settings.sources:
        if source.load:
            with about(source):
                check_same_cells(session.source_models[source.load].geometry, geometry)


def build(session: Session, draft: Draft) -> Outcome:
    assert session.study.hazard is not None
    events, place, saved = study_events(session, session.study.hazard), session.place(draft), {}
    check_source_cells(session, events.settings, place.runs.geometry)
    for path, store in session.source_models.items():
        saved[path] = Emulated(broadcast_model(session.pool, store, stored_inputs(store)), store)
    session.await_compiler()
    found = map_hazard(place, session.fitted(), events, session.study.resamples, saved)
    summary, store = found.summary, FieldStore(draft.out("hazard.zarr"))
    warnings = found.warnings + write_maps(session, draft, store, found.variables, events.settings)
    write_place_tables(draft.out("places"), summary, found.tables)
    layers, tables = (
        {name: getattr(each, part) for name, each in found.tables.items()} for part in ("layer", "places")
    )
    write_exposure(draft.out("exposure"), layers, tables)
    if found.tables and not can_write():
        session.progress.note('  exposure/ has tables only. For GeoPackages too: pip install ".[gis]"')
    draft.write_result("hazard.json", summary)
    headline = (
        f"{summary.samples:,} events; largest sampling error {summary.largest_error:.2g}; "
        f"by leave-one-out, {error_text(summary.maps)}"
    )
    return Outcome(headline, warnings, {"hazard": summary, "variables": found.variables}, found.signatures)


def before_events(study: Study) -> tuple[Stage, ...]:
    return (FIT, CALIBRATE) if study.hazard and study.hazard.uses_calibration else (FIT,)


HAZARD = Stage(
    "hazard", ("hazard.zarr", "hazard.json"), ingredients, build, before_events, lambda study: study.hazard is not None
)
