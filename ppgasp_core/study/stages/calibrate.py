"""Writes the inputs' posterior for ArviZ (calibration.nc) and for the hazard stage (calibration.csv), and the field."""

from ... import files
from ...emulator.calibration import infer
from ...formats.field import Request
from ...formats.netcdf_lock import NETCDF_LOCK
from ...formats.readers import read_table
from ...formats.table_writer import write_table
from ...portable import with_netcdf_names
from ...runs.design import inputs_frame
from ...store.layout import FORMAT_VERSION, VERSION_KEY
from ...store.workdir import Draft
from ..session import Session
from ..stage import Ingredients, Outcome, Stage
from .fit import FIT

_TABLE_ROWS = 4000


def ingredients(session: Session) -> Ingredients:
    settings = session.study.calibrate
    assert settings is not None
    keys = settings.model_dump(exclude={"measurements"})
    for holder in (keys["catalogue"], *keys["priors"].values()):
        if holder and isinstance(holder.get("file"), str):
            holder["file"] = session.digests.of([holder["file"]])
    return {
        "calibrate settings": keys,
        "measurements": session.digests.of([settings.measurements]),
        "inputs": session.inputs,
        "seed": session.study.seed,
    }


def build(session: Session, draft: Draft) -> Outcome:
    settings = session.study.calibrate
    assert settings is not None
    table = read_table(settings.measurements, Request(decimal=settings.decimal))
    posterior, summary = infer(session.place(draft), session.fitted(), table, settings, session.study.seed)
    with files.produced(draft.out("calibration.nc")) as local, NETCDF_LOCK:
        stamped = with_netcdf_names(posterior).assign_attrs({VERSION_KEY: FORMAT_VERSION})
        stamped.to_netcdf(local, group="posterior", engine="netcdf4")
    inputs = {name: entry for name, entry in session.inputs.items() if name not in settings.observed}
    draws = inputs_frame(inputs, posterior[list(inputs)].to_dataframe().to_numpy())
    write_table(draft.out("calibration.csv"), draws[:: max(1, len(draws) // _TABLE_ROWS)], digits=17)
    draft.write_result("calibration.json", summary)
    lines = [
        f"{name}: {entry.median:.5g} (95%: {entry.lower:.5g} to {entry.upper:.5g}); R-hat "
        f"{entry.r_hat:.3f}, effective size {entry.effective_size:.0f}"
        for name, entry in summary.parameters.items()
    ]
    headline = f"{summary.measurements} measurements, discrepancy {summary.discrepancy}"
    return Outcome(headline, summary.warnings, {"result": summary}, text="\n".join(lines + summary.remarks()))


CALIBRATE = Stage(
    "calibrate",
    tuple(f"calibration.{ending}" for ending in ("zarr", "nc", "csv", "json")),
    ingredients,
    build,
    lambda study: (FIT,),
    lambda study: study.calibrate is not None,
)
