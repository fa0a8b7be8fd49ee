"""Runs that diverged, failed, repeat or go unused are named, in a study and in `fit`; sound ones pass in silence."""

import json
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from synthetic import HAZARD, titan_text

import ppgasp_core as pp
from ppgasp_core.emulator.tiles import run_array
from ppgasp_core.progress import Progress
from ppgasp_core.runs.facts import RunFacts
from ppgasp_core.runs.screening import outliers
from ppgasp_core.study import largest
from ppgasp_core.study.preflight import check_study
from ppgasp_core.study.session import Session
from ppgasp_core.study.study_file import load_study

pytestmark = pytest.mark.filterwarnings("error::ppgasp_core.StudyWarning")
TRAIN, TEST = synthetic.design(24), synthetic.design(8, seed=1)
X, Y = TRAIN[["size", "angle"]].to_numpy(), synthetic.flow(TRAIN)
NEW = TEST[["size", "angle"]].to_numpy()


def fit(x, y, **options):
    return pp.fit(x, y, inputs={1: {"period": 360}}, transform="sqrt", starts=1, form="product", **options)


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, "\n".join(str(each.message) for each in seen if each.category is pp.StudyWarning)


def session(project):
    return Session(load_study(project.study), Progress())


def check(project):
    lines, warned = said(check_study, session(project))
    return "\n".join(lines), warned


def blown(values, peak):
    values = values.copy()
    values[2, 3:6] = peak * np.array([0.3, 1, 0.01])
    return values


def far(y):
    facts = {row: RunFacts() for row in range(len(y))}
    for row, own in facts.items():
        own.add(np.ravel(y[row]), 0, None)
    return {row: own.diverged for row, own in outliers(facts).items()}


@pytest.mark.parametrize("peaks", [{7: -3.7e14}, {0: 8123}, {3: 1e30}, {2: 900, 9: -4e6, 20: 2e19}])
def test_a_diverged_run_is_a_bad_run(project, peaks):
    for run, peak in peaks.items():
        project.file(run).write_text(titan_text(blown(project.values[run], peak)))
    with pytest.raises(pp.InputError, match='outliers = "keep"') as caught:
        project.run("ingest")
    assert [run for run in range(24) if f"run {run}: " in str(caught.value)] == list(peaks)
    with pytest.warns(pp.StudyWarning, match="Diverged"):
        project.write(runs={"missing": "skip"}).run("ingest")
    np.testing.assert_array_equal(project.open("runs")["output"], np.delete(project.values, list(peaks), 0))
    project.write(runs={"outliers": "keep", "nodata_value": "none" if 3 in peaks else None}).run("ingest")
    assert project.open("runs").sizes["run"] == 24


def test_weak_evidence_only_warns_and_held_out_runs_are_judged_by_the_training_runs(project):
    project.file(5).write_text(titan_text(blown(project.values[5], 90)))
    with pytest.warns(pp.StudyWarning, match="run 5 holds 90"):
        project.run("ingest")
    project.file(5).write_text(titan_text(project.values[5]))
    project.test[:1].to_csv(project.folder / "test.csv", index=False)
    (synthetic.stack(project.test[:1]) * 5000).to_netcdf(project.folder / "test.nc")
    with pytest.raises(pp.InputError, match=r"run 1000: .*diverged"):
        project.write_full().run("heldout")


def test_heavy_tails_and_dry_runs_are_not_outliers():
    random = np.random.default_rng(0)
    for runs in (20, 50, 200) * 10:
        u = random.random(runs)
        for y in (np.exp(3 * random.normal(size=runs)), np.exp(25 * u), np.maximum(u - 0.8, 0), 4.0 * (u == u.max())):
            assert not far(y)
    assert not far(np.r_[np.full(19, 1e-3), 3])
    assert far(np.r_[np.zeros(20), np.linspace(0.5, 4, 12), 8123]) == {32: True}


@pytest.mark.parametrize("name", ["boucholeurs/train.nc", "colima/test.nc", "tsunami/train.nc"])
def test_real_runs_are_not_outliers(shared_data, name):
    for y in xr.load_dataset(shared_data / name).data_vars.values():
        assert y.ndim < 2 or not far(y.values)


@pytest.mark.parametrize("nodata", ["error", "mask"])
def test_fit_names_failed_runs_and_can_skip_them(nodata):
    y = Y.copy()
    y[4], y[9, 0, 0], y[11] = np.nan, np.inf, blown(y[11], -5e7)
    with pytest.raises(pp.InputError, match=r'(?s)runs 4, 9, 11 failed.*missing="skip"'):
        fit(X, y, nodata=nodata)
    with pytest.warns(pp.StudyWarning, match="runs 4, 9, 11 were skipped"):
        emulator = fit(X, y, nodata=nodata, missing="skip")
    clean = fit(np.delete(X, [4, 9, 11], 0), np.delete(Y, [4, 9, 11], 0))
    xr.testing.assert_allclose(emulator.predict(NEW), clean.predict(NEW))

    truth = synthetic.flow(TEST)
    truth[1], truth[2] = np.nan, blown(truth[2], 8123)
    with pytest.raises(pp.InputError, match="runs 1, 2 failed"):
        emulator.validate(NEW, truth)
    skipped, warned = said(emulator.validate, NEW, truth, missing="skip")
    expected = said(clean.validate, np.delete(NEW, [1, 2], 0), np.delete(truth, [1, 2], 0))[0]
    assert "runs 1, 2 were skipped" in warned
    assert skipped.scores["rmse"] == pytest.approx(expected.scores["rmse"])


def test_fit_names_blank_runs_read_as_dry_and_ignores_masked_cells():
    y, mask = Y.copy(), np.ones(Y.shape[1:])
    y[4], y[7], mask[2] = np.nan, blown(y[7], 1e7), 0
    with pytest.warns(pp.StudyWarning, match="runs 4 are all NaN"):
        assert "24 runs" in repr(fit(X, y, nodata="zero", mask=mask))


def test_lazy_runs_are_screened_in_one_more_pass(monkeypatch):
    monkeypatch.setattr(run_array, "SMALL_VALUES", 4000)
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    rows = np.r_[:24, 3]
    y = dask.array.from_array(Y[rows], (5, 5, 7)).map_blocks(counted, meta=Y[:0])
    with pytest.warns(pp.StudyWarning, match="run 24 repeats 3"):
        fit(X[rows], y)
    assert sum(reads) <= 2 * y.size


def test_exact_repeats_are_merged_and_replicates_kept():
    rows = np.r_[:24, :8]
    x, y = X[rows], Y[rows]
    x[24:, 1] += 360
    with pytest.warns(pp.StudyWarning, match="8 exact repeats"):
        xr.testing.assert_allclose(fit(x, y).predict(NEW), fit(X, Y).predict(NEW))
    y[[0, 24]] = 0
    y[25:] = y[25:, ::-1]
    assert "32 runs" in repr(said(fit, x, y)[0])


def test_a_study_merges_repeats_that_are_added_later(project):
    project.run("ingest")
    again = project.train[:3].assign(run=[24, 25, 26], angle=lambda table: table["angle"] + [0, 360, 0])
    pd.concat([project.train, again]).to_csv(project.folder / "train.csv", index=False)
    for run, values in zip(again["run"], [*project.values[:2], project.values[2, ::-1]], strict=True):
        project.file(run).write_text(titan_text(values))
    with pytest.warns(pp.StudyWarning, match="run 24 repeats 0, run 25 repeats 1. "):
        project.run("ingest")
    assert project.open("runs")["run"].values.tolist() == [*range(24), 26]
    said(project.write(inputs={"angle": {}}).run, "ingest")
    assert project.open("runs")["run"].values.tolist() == [*range(24), 25, 26]


def test_runs_that_were_stored_unscreened_are_named_without_a_new_ingest(project):
    project.file(5).write_text(titan_text(blown(project.values[5], 8123)))
    project.write(runs={"outliers": "keep"}).run("ingest")
    path = project.out / ".ppgasp" / "stages" / "ingest.json"
    record = json.loads(path.read_text())
    del record["summary"]["repeats"]
    path.write_text(json.dumps(record))
    with pytest.warns(pp.StudyWarning, match="runs 5 lie far"):
        assert project.run("ingest").built == []


def test_files_without_a_row_are_named(project):
    project.test.to_csv(project.folder / "test.csv", index=False)
    for run, values in zip(project.test["run"], synthetic.flow(project.test), strict=True):
        project.file(run).write_text(titan_text(values))
    (project.folder / "runs" / "h.log").write_text("")
    project.write(runs={"limit": 20}, validation={"design": "test.csv", "files": "runs/h.{run:03d}"}).run("heldout")
    project.file(77).write_text("")
    for warned in (check(project)[1], said(project.run, "heldout")[1]):
        assert warned.count("1 file fits") == 1
        assert "no row in train.csv or test.csv: h.077." in warned


def test_runs_in_a_stack_without_a_row_are_named(project):
    synthetic.stack(pd.concat([synthetic.design(26), project.test])).to_netcdf(project.folder / "all.nc")
    runs = {"files": None, "stack": "all.nc", "limit": 20}
    project.write(runs=runs, validation={"design": "test.csv", "stack": "all.nc"})
    for warned in (check(project)[1], said(project.run, "heldout")[1]):
        assert warned.count("no row") == 1
        assert ": 24, 25." in warned


def test_columns_left_out_are_noted_and_warned_of_if_they_matter(project):
    idle = np.random.default_rng(0).random(24)
    table = project.train.assign(idle=idle, volume=10 ** project.train["size"], fixed=1)
    table.to_csv(project.folder / "train.csv", index=False)
    project.run("ingest")
    assert "train.csv: idle, volume." in check(project)[0]
    project.write(inputs={"size": None, "idle": {}})
    with pytest.warns(pp.StudyWarning, match="clearly depend on size"):
        project.run("ingest")


def test_inputs_that_differ_in_case_are_two_inputs(project):
    def write(name, table):
        table.rename(columns={"size": "tm", "angle": "tM"}).to_csv(project.folder / name, index=False)

    write("train.csv", project.train)
    write("test.csv", project.test)
    hazard = HAZARD | {"inputs": dict(zip(("tm", "tM"), HAZARD["inputs"].values(), strict=True))}
    model = {"trend": ["tm"], "ranges": {"tM": 200, "tm": 2}}
    project.write(inputs=None, hazard=hazard, model=model, predict={"design": "test.csv"})
    said(project.run, "predict")
    assert project.json("model")["ranges"] == pytest.approx({"tm": 2, "tM": 200})
    np.testing.assert_array_equal(project.open("predictions")["inputs"], project.test[["size", "angle"]])
    write("test.csv", project.test.drop(columns="angle"))
    with pytest.raises(pp.InputError, match="no column 'tM'"):
        said(project.run, "predict")


def test_check_names_thresholds_that_no_run_reaches(project, monkeypatch):
    hazard = HAZARD | {"thresholds": [1, 50, 100]}
    expected = f"no run reaches 50 or 100; the largest value is {project.values.max():.4g} m. Check the units."
    assert not check(project.write(hazard=HAZARD))[1]
    assert expected in check(project.write(hazard=hazard))[1]
    with monkeypatch.context() as patch:
        patch.setattr(largest, "_BUDGET", 0)
        assert "is not known" in check(project)[0]
        said(project.run, "fit")
        assert expected in check(project)[1]
    project.write(runs=None, inputs=None, model=None, hazard=hazard, workdir="other")
    project.study.write_text(project.study.read_text() + 'model = {load = "out/model.zarr"}\n')
    assert expected in check(project)[1]
