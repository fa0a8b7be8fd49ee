"""Campaigns in this process, with a toy simulator."""

import json
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import toy_simulator
from simulated import TOY, Simulated, Told
from synthetic import HAZARD, design

from ppgasp_core.errors import InputError
from ppgasp_core.runs.simulator import outputs
from ppgasp_core.study.pipeline import ensure
from ppgasp_core.study.preflight import check_study
from ppgasp_core.study.reproduction import reproduce_study
from ppgasp_core.study.runner import run_stages
from ppgasp_core.study.session import Session
from ppgasp_core.study.simulation import simulate_study
from ppgasp_core.study.simulator_check import simulator_lines
from ppgasp_core.study.status import stage_states
from ppgasp_core.study.study_file import load_study

ONE_ROW = "run,size,angle\n7,2,30\n"
SPY = """import json, os, sys, toy
json.dump({"arguments": sys.argv[2:], "environment": dict(os.environ)}, open("seen.json", "w"))
toy.write(sys.argv[1], toy.grid(2, 0))
"""


@pytest.fixture
def made(tmp_path):
    return Simulated(tmp_path / "my {study}")


def warnings_of(made, stage="ingest"):
    run_stages(load_study(made.study), told := Told(), stage)
    return "\n".join(told.warnings)


def checked(made):
    return "\n".join(check_study(Session(load_study(made.study), Told())))


def test_the_design_is_written_and_each_row_is_run_once(made, monkeypatch):
    monkeypatch.setenv("PATH", "")
    made.write({"command": ["python", *TOY[1:]]})
    assert "`ppgasp simulate` writes" in checked(made)
    with pytest.raises(InputError, match="Run `ppgasp simulate` first"):
        made.run()
    assert not made.events("start")
    first, second = made.simulate(), made.simulate()
    assert (first.finished_now, second.finished_now, second.finished, second.warnings) == (3, 0, 3, [])
    made.assert_each_finished_once()


def test_values_reach_the_simulator_as_the_table_has_them(made):
    (made.folder / "spy.py").write_text(SPY)
    (made.folder / "mesh.dat").touch()
    template = '{"a":{"b":{{size:.2f}}}} $HOME ${x} {size} {{1, 2}} {{ vent }} \xe9\r\n'
    (made.folder / "in.json").write_bytes(template.encode("latin-1"))
    made.design.write_text("run;size;angle;vent;note\n007;1,23456789012345678;30;north;a b & $(touch x) {run}\n")
    arguments = ["{size}", "{angle:.1f}", "{run}", "{note}", "{{{vent}}}", "in.json", "--mesh=mesh.dat", ".", "{cores}"]
    simulator = {"templates": ["in.json"], "environment": {"VENT": "{vent}"}, "cores": 3}
    inputs = {"size": {}, "angle": {}, "vent": {"categories": ["south", "north"]}}
    made.write(simulator | {"command": [sys.executable, "spy.py", "{output}", *arguments]}, inputs=inputs).simulate()
    work = made.folder / "train.simulations/7/1"
    seen, mesh = json.loads((work / "seen.json").read_text()), f"--mesh={made.folder}/mesh.dat"
    note = "a b & $(touch x) {run}"
    assert seen["arguments"] == ["1.23456789012345678", "30.0", "007", note, "{north}", "in.json", mesh, ".", "3"]
    assert (seen["environment"]["VENT"], seen["environment"]["OMP_NUM_THREADS"]) == ("north", "3")
    assert (work / "in.json").read_bytes() == b'{"a":{"b":1.23}} $HOME ${x} {size} {{1, 2}} north \xe9\r\n'
    assert made.file("007").exists()


@pytest.mark.parametrize(
    ("simulator", "table", "message"),
    [
        ({"command": [*TOY, "{sise}"]}, None, "no column 'sise'. Did you mean 'size'"),
        ({"command": [*TOY, "{size.real}"]}, ONE_ROW, "no column 'size.real'"),
        ({"command": [*TOY, "{size!r}"]}, ONE_ROW, "no column 'size!r'"),
        ({"command": [*TOY, "{"]}, ONE_ROW, "twice"),
        ({"command": [*TOY, "{size:d}"]}, ONE_ROW + "8,2.5,0\n", "'2.5' of size does not fit"),
        ({"command": "python toy.py"}, None, "give a list"),
        ({"command": ["python toy.py"]}, None, "no program 'python toy.py'"),
        ({"command": ["toy.py"]}, None, "may not be executed"),
        ({"templates": ["absent"]}, None, "there is no file"),
        ({"templates": ["misspelt"]}, None, "misspelt: the design has no column 'angel'"),
        ({"templates": {"../x": "toy.py"}}, None, "inside the run's folder"),
        ({"templates": {"7.asc": "toy.py"}}, ONE_ROW, "also the output"),
        ({"output": "/tmp/x"}, None, "inside the run's folder"),
        ({}, ONE_ROW + "../../x,2,0\n", "outside its place"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(made, simulator, table, message):
    (made.folder / "misspelt").write_text("{{angel}}")
    if table:
        made.design.write_text(table)
    before = sorted(made.write(simulator).folder.iterdir())
    with pytest.raises(InputError, match=message):
        made.simulate()
    assert sorted(made.folder.iterdir()) == before


def test_unused_inputs_and_rows_with_gaps_are_named(made):
    made.design.write_text(ONE_ROW + "8,,30\n")
    ran = made.write({"command": [*TOY[:-1], "0"]}).simulate()
    assert ["uses angle" in ran.warnings[0], "runs 8 lack a value" in ran.warnings[1]] == [True, True]
    assert made.events("start") == ["7"]


def test_failures_are_listed_retried_and_never_count(made):
    design(6).to_csv(made.design, index=False)
    made.behave({1: "fail", 2: "cut", 3: "silent", 4: "fail once"})
    with made.write({"retries": 1}).campaign() as campaign:
        ran = campaign.run_rows()
        assert campaign.run_rows().failed == ran.failed
    assert made.events("start") == list("0112233445")
    assert sorted(path.name for path in made.file(0).parent.iterdir()) == ["0.asc", "4.asc", "5.asc"]
    assert [each.run for each in ran.failed] == ["1", "2", "3"]
    assert f"code 1. See {made.folder}/train.simulations/1/2.log\n    the solver blew up" in str(ran)
    assert "3 finished, 3 failed" in "".join(simulator_lines(Session(load_study(made.study), Told())))
    assert "3 of 6 runs failed, and the results are made without them: 1, 2, 3" in warnings_of(made)
    made.behave({})
    assert (made.simulate().finished_now, warnings_of(made)) == (3, "")


def test_it_stops_when_the_first_runs_all_fail(made):
    design(9).to_csv(made.design, index=False)
    made.behave(dict.fromkeys(range(9), "silent"))
    with pytest.raises(InputError, match=r"(?s)first runs have all failed.*Have it write to \{output\}"):
        made.simulate()
    assert made.events("start") == list("01234")


def test_a_run_over_its_time_limit_is_ended_with_its_children(made):
    made.design.write_text(ONE_ROW)
    script = 'trap "exit 0" TERM; sleep 900 & echo $! > child; wait'
    with pytest.raises(InputError, match=r"reached simulator\.time_limit"):
        made.write({"command": ["sh", "-c", script], "time_limit": 1}).simulate()
    assert not os.path.exists(f"/proc/{(made.folder / 'train.simulations/7/1/child').read_text().strip()}")


def test_a_finished_run_is_not_repeated_for_a_slip_in_the_study_or_a_stop_before_its_move(made, monkeypatch):
    made.design.write_text(ONE_ROW)
    with pytest.raises(InputError, match="no dimension 'layer'"):
        made.write(files={"select": {"layer": 0}}).simulate()

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "link", stop)
        made.write().simulate()
    with pytest.raises(InputError, match="run 7: it has not been run yet"):
        made.run()
    made.simulate()
    made.assert_each_finished_once()


@pytest.mark.parametrize("other_disk", [False, True])
def test_outputs_move_with_their_sidecars_and_replace_nothing(tmp_path, monkeypatch, other_disk):
    def refuse(*_):
        raise OSError(18, "Invalid cross-device link")

    if other_disk:
        rename = os.rename
        monkeypatch.setattr(os, "link", refuse)
        monkeypatch.setattr(
            os, "rename", lambda old, new: refuse() if "/work/" in old[len(str(tmp_path)) :] else rename(old, new)
        )
    work, runs = tmp_path / "work", tmp_path / "runs"
    for name in ("work/h.asc", "work/h.prj", "work/h.asc.aux.xml", "work/h.log", "work/h.zarr/a/0", "runs/7.prj"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    with pytest.raises(InputError, match=r"7\.prj is in the way"):
        outputs.move_output(f"{work}/h.asc", f"{runs}/7.asc")
    outputs.move_output(f"{work}/h.asc", f"{runs}/8.asc")
    outputs.move_output(f"{work}/h.zarr", f"{runs}/9.zarr")
    assert {str(path.relative_to(runs)): path.read_text() for path in runs.rglob("*") if path.is_file()} == {
        "7.prj": "runs/7.prj",
        "8.asc": "work/h.asc",
        "8.prj": "work/h.prj",
        "8.asc.aux.xml": "work/h.asc.aux.xml",
        "9.zarr/a/0": "work/h.zarr/a/0",
    }


def test_a_simulator_may_write_a_fixed_name(made):
    made.design.write_text(ONE_ROW)
    made.write({"command": [*TOY[:3], "out/h.asc", *TOY[4:]], "output": "out/h.asc"}).simulate()
    made.assert_each_finished_once()


@pytest.mark.slow
def test_runs_go_to_s3(made, bucket):
    made.write(files={"files": "s3://study/runs/{run}.asc"}).simulate()
    assert (made.simulate().finished, made.events("start")) == (3, ["0", "1", "2"])
    assert bucket.cat_file("study/runs/2.asc").startswith(b"ncols 8")


def test_changes_make_runs_suspect_and_delete_nothing(made):
    made.design.write_text(ONE_ROW)
    (template := made.folder / "in.txt").write_text("{{size}}")
    made.write(settings := {"templates": ["in.txt"]}).simulate()
    script = made.folder / "toy.py"
    for path, old, new, cause in [
        (made.study, '"-S"', '"-B"', "simulator.command changed"),
        (template, "size", "angle", "the template in.txt changed"),
        (script, "/ 6", "/ 7", "toy.py changed"),
        (made.design, ",30", ",31", "row changed"),
    ]:
        path.write_text((before := path.read_text()).replace(old, new))
        assert [cause in text and "1 run is suspect" in text for text in made.simulate().warnings] == [True]
        assert cause in warnings_of(made)
        path.write_text(before)
    made.design.write_text("run,angle,size\n7,3e1,2.0\n")
    made.folder = made.folder.rename(made.folder.with_name("moved"))
    made.study, made.design = made.folder / "study.toml", made.folder / "train.csv"
    assert made.write(settings | {"retries": 2, "time_limit": 99}).simulate().warnings == []
    made.write(settings | {"environment": {"A": "b"}})
    os.remove(made.simulate().warnings[0].rpartition("delete ")[2].rstrip("."))
    assert made.simulate().warnings == []
    made.assert_each_finished_once()


@pytest.mark.parametrize(("ranks", "biased"), [([27, 28, 29], True), ([0, 1, 2], False), ([3, 15, 26], False)])
def test_only_failures_among_the_large_events_bias_the_map(made, ranks, biased):
    (table := design(30)).to_csv(made.design, index=False)
    failing = table.sort_values("size")["run"].iloc[ranks].tolist()
    made.file(0).parent.mkdir()
    for row in table[~table["run"].isin(failing)][1:].itertuples():
        toy_simulator.write(made.file(row.run), toy_simulator.grid(row.size, row.angle))
    made.behave(dict.fromkeys(failing, "silent"))
    made.simulate()
    assert ("the map is biased" in warnings_of(made)) == biased
    assert ("the map is biased" in "".join(made.simulate().warnings)) == biased


@pytest.mark.slow
def test_from_an_empty_folder_to_a_map_that_tells_of_its_failures_and_is_reproduced(tmp_path):
    hazard = HAZARD | {"years": [1], "thresholds": [1], "levels": []}
    made = Simulated(tmp_path / "study", runs=16, hazard=hazard)
    assert made.cli("design").returncode == 0
    largest = pd.read_csv(made.design).nlargest(3, "size")["run"].tolist()
    made.behave(dict.fromkeys(largest, "fail"))
    result = made.cli("simulate", "--direct", cwd="/")
    assert (result.returncode, "13 of 16 runs" in result.stdout, "map is biased" in result.stderr) == (0, True, True)
    started = made.events("start")
    made.run()
    page = (made.out / "report.html").read_text()
    assert all(text in page for text in ("the map is biased", "3 of 16 runs failed", "exited with code 1"))
    assert made.json("manifest")["simulator"]["command"] == TOY

    made.write({"time_limit": 5, "retries": 1, "most_runs": 99}, hazard=hazard)
    assert made.run().built == []
    made.write({"command": [*TOY, "new"]}, hazard=hazard)
    assert made.run().built == ["report"]
    assert "13 runs are suspect" in (made.out / "report.html").read_text()

    shutil.rmtree(made.folder / "train.simulations")
    manifest = str(made.out / "manifest.json")
    told = Told()
    assert reproduce_study(manifest, str(tmp_path / "again"), None, told).same
    assert any("3 of 16 runs failed" in text for text in told.warnings)
    with pytest.raises(InputError, match="only a study file"):
        simulate_study(load_study(manifest), manifest, told)
    assert made.events("start") == started


def test_adding_a_simulator_makes_nothing_stale(project):
    project.run("ingest")
    project.write(simulator={"command": ["absent"]})
    assert stage_states(Session(load_study(project.study), Told()))["ingest"].done


def test_a_campaign_adds_rows_and_runs_stages_between(made):
    with made.campaign() as campaign:
        for seed in (0, 1):
            campaign.add_rows(design(2, seed)[["angle", "size"]])
            campaign.run_rows()
            with campaign.session() as session:
                assert ensure(session, "ingest")["summary"]["runs"] == 2 + 2 * seed
    made.assert_each_finished_once()


NEW = pd.DataFrame({"size": [1.25, 2.5], "angle": [100.5, 0.125]})


@pytest.mark.parametrize(
    ("text", "encoding", "reading"),
    [
        ("run,size,angle\n1,2,3\n4,1.5,6", "utf-8", {}),
        ("Angle;run;site;size\r\n3,5;1;Höhe;2\r\n6;4;Höhe;1,5\r\n", "cp1252", {"sep": ";", "decimal": ","}),
        ("run\tsize\tangle\tsite\r\n1\t2\t3\tØ\r\n4\t1.5\t6\tØ\r\n", "utf-16", {"sep": "\t"}),
        ("\ufeffrun,size,angle\n1,2,3\n4,1.5,6\n", "utf-16-be", {"encoding": "utf-16"}),
        ("run,size,angle\r1,2,3\r4,1.5,6\r", "utf-8-sig", {}),
        ('"","run","size","angle"\n"1",1,2,3\n"2",4,1.5,6\n', "utf-8", {"index_col": 0}),
        (",run,size,angle,,\n9,1,2,3,,\n2,4,1.5,6,,\n", "utf-8", {"usecols": [1, 2, 3]}),
        ("# mine\nrun  size angle\n1  2 3\n4  1.5 6\n\n", "utf-8", {"sep": r"\s+", "comment": "#"}),
    ],
)
def test_rows_are_appended_in_the_tables_own_way(made, text, encoding, reading):
    made.design.write_bytes(before := text.encode(encoding))
    with made.campaign() as campaign:
        campaign.add_rows(NEW)
    after = made.design.read_bytes()
    table = pd.read_csv(made.design, **{"encoding": encoding} | reading).rename(columns=str.lower)
    assert (after[: len(before)], table["run"].tolist(), table.isna().sum().sum()) == (before, [1, 4, 5, 6], 0)
    np.testing.assert_array_equal(table[["size", "angle"]][2:], NEW)
    assert after.count(b"\r") == 5 * ("\r" in text)


def test_new_rows_never_claim_a_file_that_is_there(made):
    made.file(0).parent.mkdir()
    for run in (1, 9):
        made.file(run).write_text("someone's")
    with made.campaign() as campaign:
        with pytest.raises(InputError, match="runs that a new one would claim"):
            campaign.add_rows(NEW)
        made.design.write_text(ONE_ROW)
        campaign.add_rows(NEW)
    assert pd.read_csv(made.design)["run"].tolist() == [7, 10, 11]


def test_a_workbook_is_left_as_it_is(made):
    design(3).to_excel(book := made.folder / "train.xlsx", index=False)
    before = book.read_bytes()
    with made.write(files={"design": book.name}).campaign() as campaign, pytest.raises(InputError, match="plain CSV"):
        campaign.add_rows(NEW)
    assert book.read_bytes() == before
