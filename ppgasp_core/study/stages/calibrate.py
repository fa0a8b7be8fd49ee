"""Writes the inputs' posterior for ArviZ (calibration.nc) and for the hazard stage (calibration.csv), and the field."""

from functools import partial
from typing import Any

import xarray as xr

from ... import files
from ...analysis.box import Box
from ...analysis.calibration import FieldPredictor
from ...analysis.settings import CalibrateSettings
from ...emulator.inference import calibration_problem, solve_calibration, unit_positions
from ...emulator.saving import load_model
from ...formats.field import Request
from ...formats.readers import read_table
from ...formats.table import Table
from ...gp.prediction.model import Model
from ...store.fields import FieldStore, create_store
from ...store.layout import FORMAT_VERSION, STORES, VERSION_KEY
from ...store.workdir import Draft
from ..session import Session

_TABLE_ROWS = 4000


def ingredients(session: Session) -> dict[str, Any]:
    settings = session.study.calibrate
    assert settings is not None
    own = settings.model_dump(exclude={"measurements"})
    return {
        "calibrate settings": own,
        "measurements": session.digests.of([settings.measurements]),
        "inputs": session.inputs,
    }


def sample_posterior(
    model: Model, store: FieldStore, table: Table, settings: CalibrateSettings, box: Box, seed: int
) -> Any:
    problem = calibration_problem(
        model, box, store.geometry, partial(store.modelled_window, rows=slice(None)), table, settings
    )
    return solve_calibration(problem, settings.steps, seed)


def build(session: Session, draft: Draft) -> dict[str, Any]:
    settings, store, pool = session.study.calibrate, session.store("model.zarr"), session.pool
    assert settings is not None
    asked = (
        read_table(settings.measurements, Request(decimal=settings.decimal)),
        settings,
        Box.of(session.inputs, session.design_range()),
        session.study.seed,
    )
    model = pool.broadcast(load_model, store)
    with session.progress.bar("sampling the posterior", None):
        ((posterior, result, predictor),) = pool.gather([pool.submit(sample_posterior, model, store, *asked)])
    path, fields = draft.out("calibration.zarr"), dict.fromkeys(STORES["calibration"], store.array("output").dtype)
    draft.start(
        str(store.tiling), lambda: create_store(path, "calibration", store.geometry, store.tiling, fields, xr.Dataset())
    )
    for _ in session.parts(
        draft,
        "tiles",
        "predicting the field",
        field_tile,
        range(len(store.tiling)),
        model,
        predictor,
        store,
        FieldStore(path),
    ):
        pass
    with files.produced(draft.out("calibration.nc")) as local:
        # NetCDF takes a slash for a group.
        names = {name: name.replace("/", "_") for name in posterior.data_vars}
        posterior.rename(names).assign_attrs({VERSION_KEY: FORMAT_VERSION}).to_netcdf(
            local, group="posterior", engine="netcdf4"
        )
    draws = posterior[list(session.inputs)].to_dataframe()
    files.write_bytes(
        draft.out("calibration.csv"), draws[:: max(1, len(draws) // _TABLE_ROWS)].to_csv(index=False).encode()
    )
    files.write_json(draft.out("calibration.json"), result)
    lines = [
        f"{name}: {entry['median']:.5g} (95%: {entry['lower']:.5g} to {entry['upper']:.5g}); R-hat "
        f"{entry['r_hat']:.3f}, effective size {entry['effective_size']:.0f}"
        for name, entry in result["parameters"].items()
    ]
    return {
        "headline": f"{result['measurements']} measurements, discrepancy {settings.discrepancy}",
        "warnings": result["warnings"],
        "result": result,
        "text": "\n".join(lines),
    }


def field_tile(tile: int, model: Model, predictor: FieldPredictor, store: FieldStore, target: FieldStore) -> None:
    positions = unit_positions(store.geometry, store.tiling.window(tile))
    for name, values in predictor.of(model.cells(store.modelled_runs(tile)), positions).items():
        target.write(name, tile, values)
