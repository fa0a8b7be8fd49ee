"""Writes hazard.zarr, hazard.json and maps/."""

from ...emulator.events import Events, build_events, table_paths
from ...emulator.maps.hazard import map_hazard
from ...hazard.settings import HazardSettings
from ...results.validation import error_text
from ...store.fields import FieldStore
from ...store.workdir import Draft
from ..gis import write_maps
from ..schema import Study
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .calibrate import CALIBRATE
from .fit import FIT


def by_content(session: Session, settings: HazardSettings, keys: set[str] | None = None) -> object:
    """Some or all of the settings, with each file's digest in place of its path."""
    paths = [*table_paths(settings), *(settings.regions.values() if keys is None else ())]
    contents = dict(zip(paths, session.digests.of(paths), strict=True))

    def replaced(node: object) -> object:
        if isinstance(node, dict):
            return {key: replaced(value) for key, value in node.items()}
        return contents.get(node, node) if isinstance(node, str) else node

    return replaced(settings.model_dump(mode="json", include=keys, exclude_defaults=True))


def ingredients(session: Session) -> Ingredients:
    assert session.study.hazard is not None
    return {"hazard settings": by_content(session, session.study.hazard), "seed": session.study.seed}


def study_events(session: Session) -> Events:
    assert session.study.hazard is not None
    return build_events(session.study.hazard, session.inputs, session.study.seed, session.calibration_table)


def build(session: Session, draft: Draft) -> Outcome:
    events = study_events(session)
    found = map_hazard(session.place(draft), session.fitted(), events, session.study.resamples)
    summary, store = found.summary, FieldStore(draft.out("hazard.zarr"))
    warnings = found.warnings + write_maps(session, draft, store, found.variables, events.settings)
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
