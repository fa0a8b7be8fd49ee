"""A study that starts from a saved emulator."""

import shutil

import numpy as np
import pandas as pd
import pytest
import synthetic
from ppgasp_flows.cli import main
from synthetic import HAZARD, Project, X, Y, assert_same_results

import ppgasp_core as pp

LOADED = {"runs": None, "inputs": None, "model": {"load": "theirs.zarr", "transform": None, "starts": None}}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("original")).write_full(seed=3, cluster={"tile_cells": 50})
    for stage in ("predict", "validate", "hazard"):
        project.run(stage)
    return project


@pytest.fixture
def colleague(original, project):
    shutil.rmtree(project.folder / "runs")
    (project.folder / "train.csv").unlink()
    shutil.copytree(original.out / "model.zarr", project.folder / "theirs.zarr")
    return project


@pytest.mark.slow
def test_every_stage_works_without_the_runs_and_gives_the_same_results(original, colleague, capsys):
    seen = {"x": X[4:8], "y": Y[5], "value": synthetic.flow({"size": [2.2], "angle": [100]})[0, 5, 4:8]}
    pd.DataFrame(seen).to_csv(colleague.folder / "seen.csv", index=False)
    analyses = {
        "calibrate": {"measurements": "seen.csv", "noise_sd": 0.03, "steps": 50},
        "sensitivity": {"samples": 256},
        "suggest": {"runs": 2},
        "inputs": {"size": {"low": 1.5, "high": 2.5}},
    }
    colleague.write_full(**LOADED | analyses)
    assert main(["check", str(colleague.study)]) == 0
    assert "24, in the saved emulator" in capsys.readouterr().out
    assert "ingest" not in colleague.run().built
    assert_same_results(original.out, colleague.out, ["predictions", "hazard", "validation"])
    suggested = pd.read_csv(colleague.out / "suggested.csv")
    assert (list(suggested), suggested["run"].tolist()) == (["run", "size", "angle"], [24, 25])
    assert suggested["size"].between(1.5, 2.5).all()
    assert "theirs.zarr" in (colleague.out / "report.html").read_text()
    assert colleague.run().built == []


@pytest.mark.slow
def test_only_what_changed_is_stale_and_the_study_is_reproduced(colleague, tmp_path):
    colleague.write(**LOADED, hazard=HAZARD).run("hazard")
    before = colleague.open("hazard")
    assert colleague.write(**LOADED, hazard=HAZARD | {"rate": 4}).run("hazard").built == ["hazard"]
    np.testing.assert_allclose(colleague.open("hazard")["probability"], 1 - (1 - before["probability"]) ** 2, atol=1e-6)
    assert colleague.write(**LOADED, hazard=HAZARD | {"rate": 4}, seed=9).run("hazard").built == ["hazard"]
    assert main(["reproduce", str(colleague.out / "manifest.json"), "--out", str(tmp_path / "again")]) == 0
    colleague.emulator(form="product").save(colleague.folder / "theirs.zarr")
    assert colleague.run("hazard").built == ["fit", "hazard"]


def test_a_single_output_saved_from_python_is_validated_by_leave_one_out(colleague):
    emulator = pp.fit(colleague.train, colleague.values[:, 5, 9], inputs={"angle": {"period": 360}})
    emulator.save(colleague.folder / "theirs.zarr")
    scores = colleague.write(**LOADED).run("report").summaries["validate"]["scores"]
    assert scores["rmse"] == pytest.approx(emulator.validate().scores["rmse"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": {}}, r"remove \[runs\]"),
        ({"model": {"load": "theirs.zarr"}}, "would do nothing"),
        ({"model": {"transform": None, "starts": None}}, "runs: this table is required"),
        ({"model": LOADED["model"] | {"load": "test.nc"}}, "model.load: .*not a ppgasp store"),
        ({"inputs": {"angle": {"period": 180}}}, "inputs.angle.period"),
        ({"inputs": {"sise": {}}}, "Did you mean 'size'"),
    ],
)
def test_refusals(colleague, change, message):
    with pytest.raises(pp.InputError, match=message):
        colleague.write(**LOADED | change).run()
