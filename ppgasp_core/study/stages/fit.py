"""Writes model.zarr and model.json: fitted to the runs, or taken from a saved emulator."""

from functools import partial

from ...emulator.fitting import fit_model
from ...emulator.saving import save_beside, stored_summary
from ...gp.structure import Structure
from ...store.workdir import Draft
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .ingest import INGEST


def ingredients(session: Session) -> Ingredients:
    if session.saved_model:
        return {"saved emulator": session.digests.of([session.saved_model.path])}
    inputs = {
        name: entry.model_dump(mode="json", exclude_defaults=True, exclude={"low", "high"})
        for name, entry in session.inputs.items()
    }
    settings = session.study.model.model_dump(mode="json", exclude_defaults=True)
    return {"model settings": settings, "inputs": inputs, "seed": session.study.seed}


def build(session: Session, draft: Draft) -> Outcome:
    study, runs = session.study, session.saved_model
    path, destination = draft.out("model.zarr"), draft.destination("model.zarr")
    if runs:
        runs.verify()
        runs.copy_to(path, destination)
        summary = stored_summary(runs)
        headline = f"the saved emulator of {summary.runs} runs"
    else:
        runs = session.store("runs.zarr")
        structure = Structure(runs.array("inputs")[:], session.inputs, session.model_settings, study.seed)
        structure.check(runs.run_ids)
        save = partial(save_beside, runs, path, destination)
        summary = fit_model(session.place(draft, runs), structure, study.cluster.spread_estimation, save)
        estimated = f"{summary.likelihood} likelihood, nugget {summary.nugget:.2g}"
        headline = f"form {summary.form}, transform {summary.transform}, {estimated}"
    draft.write_result("model.json", summary)
    return Outcome(headline, summary.notes, {"model": summary})


FIT = Stage("fit", ("model.zarr", "model.json"), ingredients, build, lambda study: (INGEST,))
