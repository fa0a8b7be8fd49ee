"""Runs are never paired with another run's inputs, nor cells with another cell's mask, in silence."""

import h5py
import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
import zarr
from ppgasp_flows.cli import main
from synthetic import HAZARD, X, Y

import ppgasp_core as pp
from ppgasp_core.formats.readers import read_table

ORDER = np.random.default_rng(0).permutation(24)


def plain_hdf5(project):
    with h5py.File(project.folder / "stack", "w") as file:
        file["height"], file["run"], file["x"], file["y"] = project.values[ORDER], ORDER, X, Y


def plain_zarr(project):
    zarr.save_group(str(project.folder / "stack"), height=project.values[ORDER], run=ORDER)


def other_id_name(project):
    xr.Dataset({"h": (("n", "y", "x"), project.values[ORDER]), "run_id": ("n", ORDER)}).to_netcdf(
        project.folder / "stack"
    )


def undeclared_id(project):
    other_id_name(project)
    project.train.rename(columns={"run": "run_id"}).to_csv(project.folder / "train.csv", index=False)


def shuffled_outputs(project):
    project.train.drop(columns="run").to_csv(project.folder / "train.csv")
    pd.DataFrame(project.values.reshape(24, -1)).add_prefix("c").iloc[ORDER].to_csv(project.folder / "stack")


def shuffled_inputs(project):
    project.train.drop(columns="run").iloc[ORDER].to_csv(project.folder / "train.csv")
    pd.DataFrame(project.values.reshape(24, -1)).add_prefix("c").to_csv(project.folder / "stack")


@pytest.mark.parametrize(
    "write", [plain_hdf5, plain_zarr, other_id_name, undeclared_id, shuffled_outputs, shuffled_inputs]
)
def test_stacks_are_matched_by_whatever_ids_both_sides_carry(project, write):
    write(project)
    project.write(runs={"files": None, "stack": "stack"}).run("ingest")
    runs = project.open("runs")
    expected = synthetic.flow(runs["inputs"].to_pandas())
    np.testing.assert_allclose(runs["output"].values.reshape(expected.shape), expected, atol=1e-6)


def test_an_undeclared_id_does_not_become_an_input(project):
    undeclared_id(project)
    with pytest.raises(pp.InputError, match='Set id = "run_id"'):
        project.write(runs={"files": None, "stack": "stack"}, inputs=None).run("ingest")


def test_a_dropped_row_cannot_shift_files_that_go_by_position(project):
    lines = project.train.drop(columns="run").to_csv(index=False).splitlines()
    (project.folder / "train.csv").write_text("\n".join([*lines[:5], ",", *lines[6:]]))
    with pytest.raises(pp.InputError, match="h.023 has no row"):
        project.write(runs={"files": "runs/h.{index:03d}"}).run("ingest")


def test_a_first_row_of_data_is_not_taken_for_units(tmp_path):
    (tmp_path / "t.csv").write_text("date,volume\n1990-01-02,unknown\n1991-01-02,5\n1992-01-02,7\n")
    assert len(read_table(str(tmp_path / "t.csv")).rows) == 3


def test_python_takes_ids_from_coordinates_and_refuses_to_guess(project):
    runs, fixed = synthetic.stack(project.train), {"ranges": [1, 100], "nugget": 0.01, "transform": "sqrt"}
    x = project.train[["size", "angle"]]
    shuffled = xr.DataArray(x.values[ORDER], {"run": ORDER}, ("run", "input"))
    on_samples = runs.swap_dims(run="sample")
    np.testing.assert_allclose(
        pp.fit(shuffled, on_samples, **fixed).predict([2, 90])["mean"],
        pp.fit(x, runs, **fixed).predict([2, 90])["mean"],
    )
    with pytest.raises(pp.InputError, match="unclear how they pair"):
        pp.fit(x.iloc[ORDER], pd.Series(project.values[:, 5, 5]))


def test_masks_in_python_go_by_their_coordinates(project):
    inside = xr.DataArray(np.outer(Y[6] < Y, X > 0), {"y": Y, "x": X})
    (project.folder / "mask.asc").write_text(synthetic.esri_text(inside.values * 1))
    for mask in (inside[::-1].T, project.folder / "mask.asc"):
        np.testing.assert_array_equal(
            project.emulator(mask=mask).predict({"size": [2], "angle": 90})["mean"][0].notnull(), inside
        )
    with pytest.raises(pp.InputError, match="looks like no-data"):
        project.emulator(mask=np.where(inside, 1, -9999))


def test_no_data_in_python(project):
    truth = synthetic.flow(project.test)
    emulator = project.emulator(nodata="zero")
    assert (
        emulator.validate(project.test, np.where(truth > 0, truth, np.nan)).scores
        == emulator.validate(project.test, truth).scores
    )
    project.values[3, 0, 0] = -9999
    with pytest.warns(pp.StudyWarning, match="y holds -9999"):
        pp.fit(project.train, project.values)


def test_a_value_equal_to_the_threshold_does_not_exceed_it(project):
    np.save(project.folder / "h.npy", np.maximum(project.values, np.float32(0.1)))
    project.write(runs={"files": None, "stack": "h.npy"}, hazard=HAZARD | {"thresholds": [0.1]}).run("hazard")
    never = project.values.max(axis=0) <= 0.1
    assert never.any()
    assert not project.open("hazard")["event_probability"].values[0, never].any()


def test_left_over_maps_are_pointed_out(project, capsys):
    project.write(hazard=HAZARD).run("hazard")
    with pytest.warns(pp.StudyWarning, match="hazard results are not current"):
        project.write().run("fit")
    main(["status", str(project.study)])
    assert "hazard      left over" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ({"crs": "EPSG:4326"}, "is in degrees"),
        ({"units": "cm"}, "its units are 'm'"),
        ({"resample": "nearest", "nodata": "zero"}, "none of it lies"),
    ],
)
def test_labels_that_contradict_the_files(project, runs, message):
    project.file(5).write_text(synthetic.titan_text(project.values[5], Y + 1e5))
    with pytest.raises(pp.InputError, match=message):
        project.write(runs=runs).run("ingest")


@pytest.mark.parametrize(
    "call",
    [
        lambda emulator: emulator.sample([2, 90], seed=None),
        lambda emulator: emulator.predict({"size": [1, 2, 3], "angle": [1, 2]}),
        lambda emulator: pp.design({"a": (1, 2, 3)}),
        lambda emulator: pp.design(["a", "b"]),
        lambda emulator: pp.calibrate(emulator, [1, 2]),
    ],
)
def test_python_arguments_get_our_own_error(project, call):
    with pytest.raises(pp.InputError):
        call(project.emulator())
