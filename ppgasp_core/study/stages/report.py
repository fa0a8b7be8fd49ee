"""Gathers small views of the results and writes report.html."""

import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from ... import __version__, files
from ...geometry import Geometry
from ...results.hazard import HazardSummary
from ...results.model import ModelSummary
from ...results.validation import Scores
from ...store.workdir import Draft
from ..session import Session
from ..small_maps import small_maps
from ..stage import Ingredients, Outcome, Stage
from ..terrain import read_terrain, terrain_place
from ..valley_lines import read_valleys
from .hazard import HAZARD
from .report_assumptions import assumptions
from .report_sections import ANALYSES, sections
from .rounds import earlier_rounds
from .validate import VALIDATE

if TYPE_CHECKING:
    from ...report.page import HazardContent

_MAIN_MAPS = ("probability", "probability_lower", "probability_upper", "level", "return_level")
_MOST_PANELS = 2


def ingredients(session: Session) -> Ingredients:
    settings, (terrain, variable) = session.study.report, terrain_place(session.study)
    doubts = [*session.suspicions, *session.failed_runs]
    return {
        **({"doubts on the simulator's runs": doubts} if doubts else {}),
        **({"rounds": rounds} if (rounds := earlier_rounds(session)) else {}),
        "report settings": [session.study.name, settings.notice, session.inputs],
        "terrain": session.digests.of([terrain]) + [variable] * bool(variable),
        **({"valleys": session.digests.of([settings.valleys])} if settings.valleys else {}),
    }


def build(session: Session, draft: Draft) -> Outcome:
    with session.progress.bar("drawing", None):
        page = _page(session).encode()
    files.write_bytes(draft.out("report.html"), page)
    return Outcome(f"one page of {len(page) / 1e6:.1f} MB")


REPORT = Stage(
    "report", ("report.html",), ingredients, build, lambda study: (VALIDATE, HAZARD, *ANALYSES), shows=ANALYSES
)


def _page(session: Session) -> str:
    from ...report.drawing import Terrain, drawn
    from ...report.page import Content, drawings, render

    study, validation = session.study, session.store("validation.zarr")
    geometry, scores = validation.geometry, Scores.model_validate(session.summary("validate")["scores"])
    terrain = read_terrain(study, geometry)
    hazard = HazardSummary.model_validate(session.summary("hazard")["hazard"]) if study.hazard else None
    stages = [stage for stage in ("ingest", "heldout", "fit", "hazard") if stage in session.records]
    content = Content(
        name=study.name,
        notice=study.report.notice,
        alarms=scores.warnings,
        warnings=list(dict.fromkeys(text for stage in stages for text in session.warnings(stage))),
        units=geometry.units,
        model=ModelSummary.model_validate(session.summary("fit")["model"]),
        scores=scores,
        validation_maps=small_maps(session, validation, ["rmse", "coverage", "example_true", "example_predicted"]),
        validation_counts=validation.dataset()[["residual_count", "pair_count"]].load(),
        skipped={
            f"{'Held-out run' if stage == 'heldout' else 'Run'} {run}": reason
            for stage in stages
            for run, reason in session.summary(stage).get("skipped", {}).items()
        },
        assumptions=assumptions(session, hazard) if hazard else {},
        provenance=_provenance(session, geometry),
        terrain=Terrain(*terrain) if terrain else None,
        hazard=_hazard_content(session, hazard, scores) if hazard else None,
        sections=sections(session),
    )
    wanted = drawings(content)
    pictures = dict(session.any_pool.map(drawn, wanted.values()))
    return render(content, {name: pictures[drawing] for name, drawing in wanted.items()})


def _hazard_content(session: Session, summary: HazardSummary, scores: Scores) -> "HazardContent":
    from ...report.page import HazardContent
    from ..viewer_maps import viewer_maps

    store, names = session.store("hazard.zarr"), session.summary("hazard")["variables"]
    first = {"years": slice(0, 1), "threshold": slice(0, 1)}
    for name, dim in (("level", "quantile"), ("return_level", "return_period")):
        if name in names:
            first[dim] = slice(0, min(_MOST_PANELS, store.array(dim).shape[0]))
    main_maps = small_maps(session, store, [name for name in _MAIN_MAPS if name in names], first)
    all_maps, settings = viewer_maps(session.pool_for(store.geometry.cells), store, names), session.study.hazard
    # Validation knows neither calibrated inputs nor other emulators.
    validated = settings is not None and not settings.uses_calibration and not settings.loads
    valleys = read_valleys(session.study, store.geometry)
    return HazardContent(summary, main_maps, all_maps, summary.maps + scores.maps * validated, valleys)


def _provenance(session: Session, geometry: Geometry) -> dict[str, str]:
    runs = session.study.runs
    sources = [runs.design, runs.files or runs.stack] if runs else [session.study.model.load]
    fingerprints = ", ".join(
        f"{stage} {record['fingerprint'][:8]}"
        for stage, record in session.records.items()
        if stage in ("ingest", "fit", "hazard")
    )
    return {
        "Made": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC with ppgasp {__version__}",
        "Runs": " and ".join(files.name_of(str(path)) for path in sources),
        "Cells": geometry.describe() + (f" in {geometry.crs[:80]}" if geometry.crs else ""),
        "Seed": str(session.study.seed),
        "Fingerprints": fingerprints,
        "To reproduce": "ppgasp reproduce manifest.json",
    }


def first_map(session: Session) -> str | None:
    """The report's first hazard map as a data URI, taken from the page so that it is not drawn twice."""
    found = re.search(
        r'<img class="map" src="(data:image/png;base64,[^"]+)"',
        files.read_bytes(session.workdir.path("report.html")).decode(),
    )
    return found[1] if found else None
