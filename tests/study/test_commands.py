"""The command line, as a new user meets it."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import synthetic
from ppgasp_flows.cli import main
from synthetic import HAZARD, Project, titan_text


@pytest.fixture
def command(capsys):
    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run


def test_help_imports_nothing_heavy():
    code = (
        "import sys, ppgasp_flows.cli as c\ntry: c.main(['--help'])\nfinally: "
        "print(sorted({'numpy', 'prefect'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.endswith("[]\n")


def test_a_fault_is_one_message_and_exit_code_2(project):
    project.file(2).unlink()
    result = project.cli("fit")
    assert (result.returncode, result.stdout) == (2, "")
    assert "h.002: there is no such file" in result.stderr
    assert "Traceback" not in result.stderr


def test_check_and_status_change_nothing_and_follow_the_study(project, command):
    def states():
        return dict(line.split()[:2] for line in command("status", project.study)[1].splitlines()[1:])

    project.write_full()
    code, out, _ = command("check", project.study)
    assert code == 0
    assert all(word in out for word in ("runs        24", "cells       140", "memory", "disk"))
    assert set(states().values()) == {"missing"}
    assert not project.out.exists()
    assert str(project.out) in command("predict", project.study)[1]
    assert [states()[stage] for stage in ("ingest", "fit", "predict", "hazard")] == ["done", "done", "done", "missing"]
    project.set_runs(25)
    assert [states()[stage] for stage in ("ingest", "fit", "predict")] == ["stale"] * 3
    (project.out / "predictions.zarr/mean/c/0/0/0").write_bytes(b"garbled")
    code, out, _ = command("status", project.study, "--verify")
    assert code == 2
    assert "mean/c/0/0/0 is damaged" in out


@pytest.mark.slow
def test_reproduce_says_whether_and_why_results_differ(project, command, tmp_path_factory):
    project.write(hazard=HAZARD, predict={"design": "test.csv"})
    for stage in ("predict", "hazard"):
        project.run(stage)
    elsewhere = tmp_path_factory.mktemp("published") / "copy"
    shutil.move(project.folder, elsewhere)
    manifest = elsewhere / "out" / "manifest.json"
    assert "--data" in command("reproduce", manifest, "--out", elsewhere / "again")[2]
    again = ("reproduce", manifest, "--out", elsewhere / "again", "--data", elsewhere)
    assert command(*again)[:2] == (0, "The results are the same, to rounding.\n")

    (elsewhere / "runs" / "h.003").write_text(titan_text(project.values[3] * 1.05))
    content = json.loads(manifest.read_text())
    content["versions"]["numpy"] = "1.0"
    manifest.write_text(json.dumps(content))
    code, out, _ = command(*again)
    assert code == 1
    assert all(words in out for words in ("predict mean differs", "runs/h.003 has other content", "numpy was 1.0"))


def test_two_runs_are_compared_by_their_manifests(project, command):
    for name, level in (("one", 0.95), ("other", 0.9)):
        project.write(predict={"design": "test.csv", "level": level}).run("predict", workdir=project.folder / name)
    code, out, _ = command(
        "reproduce", project.folder / "one/manifest.json", "--against", project.folder / "other/manifest.json"
    )
    assert code == 1
    assert "predict upper differs" in out
    assert "setting: predict.level was 0.95, is 0.9" in out
    assert "predict median" not in out


@pytest.mark.slow
def test_a_categorical_input_goes_through_every_stage(tmp_path):
    project = Project(tmp_path, runs=30)
    for table, name in ((project.train, "train"), (project.test, "test")):
        table.assign(angle=np.where(table["angle"] < 180, "north", "=south")).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
        fields = synthetic.stack(table.assign(angle=np.where(table["angle"] < 180, 90, 270)))
        fields.to_netcdf(tmp_path / f"{name}.nc")
    seen = synthetic.flow({"size": [2], "angle": [270]})[0, 4]
    pd.DataFrame({"x": synthetic.X, "y": synthetic.Y[4], "value": seen}).to_csv(tmp_path / "seen.csv", index=False)
    project.write_full(
        runs={"files": None, "stack": "train.nc"},
        inputs={"size": {"low": 1, "high": 3}, "angle": {}},
        hazard=synthetic.HAZARD | {"levels": [], "inputs": {"size": 2, "angle": {"north": 0.25, "=south": 0.75}}},
        calibrate={"measurements": "seen.csv", "noise_sd": 0.01, "steps": 50, "fixed": {"angle": "=south"}},
        suggest={"runs": 4},
        sensitivity={"samples": 256},
    ).run()
    np.testing.assert_allclose(project.open("predictions")["median"], fields, atol=0.05)
    both = synthetic.flow({"size": [2, 2], "angle": [90, 270]})
    clear = (np.abs(both - 1.5) > 0.05).all(axis=0)
    found = project.open("hazard")["event_probability"].sel(threshold=1.5).values
    np.testing.assert_allclose(found[clear], np.average(both > 1.5, 0, [0.25, 0.75])[clear], atol=0.01)
    assert project.json("calibration")["parameters"]["size"]["median"] == pytest.approx(2, abs=0.02)
    assert set(pd.read_csv(project.out / "suggested.csv")["angle"]) <= {"north", "'=south"}
    assert "=south, north" in (project.out / "report.html").read_text()
