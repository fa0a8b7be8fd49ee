"""`ppgasp init` on small folders laid out as simulators leave them."""

import hashlib
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ppgasp_flows.cli import main
from synthetic import X, Y, design, esri_text, flow, stack

from ppgasp_core import InputError
from ppgasp_core.runs.scaffold import write_study_file
from ppgasp_core.runs.scaffold.names import meaning
from ppgasp_core.study.study_file import load_study

TABLE = design(8, first_id=1)
VALUES = flow(TABLE)
SHUFFLED = TABLE.sort_values("size")


def write(folder, table, *patterns, name="design.csv", rows=range(8), values=VALUES):
    """A grid for each of some runs and each pattern."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / name, index=False)
    for row in rows:
        for pattern in patterns:
            path = folder / pattern.format(**table.astype(object).loc[row], n=row + 1)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(esri_text(values[row]))


def write_datasets(folder, pattern, variables):
    TABLE.to_csv(folder / "design.csv", index=False)
    for run, values in zip(TABLE["run"], VALUES, strict=True):
        xr.Dataset(variables(values), {"y": Y, "x": X}).to_netcdf(folder / pattern.format(run=run))


def init(folder, out=None):
    """The study with its hazard uncommented, which must pass the check; its text; and its guesses by key."""
    path, guesses = write_study_file(str(folder), out and str(out))
    with open(path, encoding="utf-8") as file:
        text = file.read()
    assert text.count("# Guess: ") == len(guesses)
    start, end = text.split("# [hazard]\n")
    whole = start + "[hazard]" + ("\n" + end).replace("\n# ", "\n")
    with open(path, "w", encoding="utf-8") as file:
        file.write(whole)
    assert main(["check", path]) == 0
    return tomllib.loads(whole), text, dict(guess.split(": ", 1) for guess in guesses)


def test_the_command_finds_the_runs_tells_its_guesses_and_never_overwrites(project, capsys):
    assert main(["init", str(project.folder)]) == 2
    assert "--out" in capsys.readouterr().err
    project.study.unlink()
    assert main(["init", str(project.folder)]) == 0
    assert "guess  inputs.angle: " in capsys.readouterr().out
    study = load_study(project.study)
    assert study.runs.files == f"{project.folder}/runs/h.{{run:03d}}"
    assert study.validation.stack == f"{project.folder}/test.nc"
    assert study.inputs["angle"].period == 360
    assert main(["check", str(project.study)]) == 0


@pytest.mark.parametrize(
    ("start", "peak", "others"),
    [
        ("s{run}_results/s{run}_", "hflow_max.asc", ["basechange_fin.asc", "hflow0003.asc", "hflow1_max.asc"]),
        ("run{run}/res", ".max", [".dem", ".maxHaz", ".maxtm", ".mxe", "-0001.wd"]),
        ("dem5m_{run:02d}_", "max.asc", ["T0001.asc", "0001.asc", "pdyn_max.asc"]),
        (
            "run{run}/",
            "DepositFile_____final.dat",
            ["CloudHeight_003.00hrs.dat", "CloudLoad.dat", "AshArrivalTime.dat"],
        ),
        ("", "depth/{run}.asc", ["a_velocity/{run}.asc"]),
    ],
    ids=["r.avaflow", "LISFLOOD-FP", "IMEX", "Ash3d", "folders"],
)
def test_the_peak_series_is_picked_and_the_others_are_listed(tmp_path, start, peak, others):
    write(tmp_path, TABLE, *(start + end for end in [peak, *others]))
    study, text, guesses = init(tmp_path)
    assert study["runs"]["files"] == start + peak
    assert f'# files = "{start}{others[0]}"' in text
    assert "runs.files" in guesses


@pytest.mark.parametrize(
    "names",
    [
        ["hmax", "zsmax", "h", "zs", "vmax", "zb"],
        ["Mesh2d_fourier002_max_depth", "mesh2d_waterdepth", "mesh2d_s1", "mesh2d_flowelem_bl"],
        ["WATER DEPTH", "FREE SURFACE", "VELOCITY U", "BOTTOM"],
        ["maxele.63.nc", "fort.63.nc", "maxvel.63.nc", "fort.64.nc"],
        ["zeta_max", "time_of_zeta_max"],
        ["Maximum Water Surface", "Water Surface", "Minimum Water Surface", "Cells Minimum Elevation"],
        ["depothickFin", "depothick", "cloud_load"],
        ["sfincs_map.nc", "sfincs_his.nc"],
        ["depth", "depth_averaged_velocity"],
    ],
    ids=lambda names: names[0],
)
def test_names_are_ranked(names):
    ranks = [meaning(name).rank for name in names]
    assert ranks == sorted(set(ranks))


def test_a_time_step_is_not_taken_for_the_run(tmp_path):
    write(tmp_path, TABLE, *(f"run{{run}}/res-{step:04d}.wd" for step in range(1, 9)))
    study, _, guesses = init(tmp_path)
    assert study["runs"]["files"] == "run{run}/res-0008.wd"
    assert "each run has 8 such files" in guesses["runs.files"]


def test_avaframe_runs_go_by_their_names(tmp_path):
    hashes = [hashlib.md5(bytes([run])).hexdigest()[:10] for run in range(8)]
    table = TABLE.assign(run=hashes, simName=[f"relA_{each}_C_L_null_dfa" for each in hashes], timeLoop=VALUES[:, 5, 5])
    files = "Outputs/com1DFA/peakFiles/{simName}_%s.asc"
    name = "Outputs/com1DFA/configurationFiles/allConfigurations.csv"
    write(tmp_path, table.rename(columns={"run": ""}), files % "pfv", files % "pft", files % "ppr", name=name)
    study = init(tmp_path)[0]
    assert (study["runs"]["id"], study["runs"]["files"]) == ("simName", files % "pft")
    assert list(study["inputs"]) == ["size", "angle"]


@pytest.mark.parametrize(
    ("ids", "pattern"),
    [
        (range(1, 9), "r{k}.asc"),
        (range(48213, 48913, 90), "job{k}/h_{k:06d}.asc"),
        (range(60, 68), "run{k}/maxele.63.asc"),
        ([f"s{number}" for number in (1, 10, 11, 2, 3, 4, 5, 6)], "{k}/h.asc"),
        (["Ana", "Bill", "Anabel", "Dan", "Elsa", "Fred", "Gil", "Ida"], "storm{k}.asc"),
    ],
)
def test_the_id_is_the_column_in_the_names_whatever_it_is_called(tmp_path, ids, pattern):
    write(tmp_path, TABLE.assign(run=list(ids)).rename(columns={"run": "k"}).sort_values("size"), pattern)
    study, _, guesses = init(tmp_path)
    assert (study["runs"]["id"], study["runs"]["files"]) == ("k", pattern)
    assert list(study["inputs"]) == ["size", "angle"]
    assert "runs.id" in guesses


@pytest.mark.parametrize("pattern", ["mu{mu:.2f}_xi{xi}.asc", "{vent}_{xi}.asc", "volume_{volume}.asc"])
def test_inputs_that_name_the_files_stay_inputs(tmp_path, pattern):
    columns = {"mu": [0.1, 0.254] * 4, "xi": np.repeat([5, 10, 15, 20], 2), "vent": ["north", "south"] * 4}
    write(tmp_path, table := pd.DataFrame(columns).assign(volume=3 ** np.arange(8)), pattern)
    study = init(tmp_path)[0]
    assert (study["runs"]["files"], list(study["inputs"])) == (pattern, list(table))


def test_the_design_is_the_table_that_accounts_for_the_files(tmp_path):
    write(tmp_path, TABLE, "r{run}.asc", name="runs.csv")
    pd.DataFrame({"id": range(1, 7), "x": np.arange(6) ** 2}).to_csv(tmp_path / "gauges.csv", index=False)
    study, _, guesses = init(tmp_path)
    assert study["runs"]["design"] == "runs.csv"
    assert "gauges.csv" in guesses["runs.design"]


def test_runs_are_held_out_only_if_they_have_a_table(tmp_path):
    write(tmp_path, TABLE, "testcase/r{run}.asc")
    (tmp_path / "dem.asc").write_text(esri_text(VALUES[0]))
    assert init(tmp_path)[0]["runs"]["files"] == "testcase/r{run}.asc"
    write(tmp_path, TABLE, "train/r{run}.asc")
    write(tmp_path, TABLE, name="testcase/design.csv")
    study = init(tmp_path, tmp_path / "other.toml")[0]
    assert (study["runs"]["files"], study["validation"]["files"]) == ("train/r{run}.asc", "testcase/r{run}.asc")


def test_two_columns_that_fit_the_names_are_told(tmp_path):
    write(tmp_path, TABLE.assign(job=TABLE["run"].to_numpy()[::-1]), "r{run}.asc")
    study, _, guesses = init(tmp_path)
    assert "r{job}.asc fits too" in guesses["runs.files"]
    assert "job" not in study["inputs"]


def test_ids_that_are_off_by_one_do_not_shift_the_runs(tmp_path):
    write(tmp_path, TABLE.assign(run=TABLE["run"] - 1), "r{n}.asc")
    study, _, guesses = init(tmp_path)
    assert study["runs"]["files"] == "r{row}.asc"
    assert "order of the rows" in guesses["runs.files"]


@pytest.mark.parametrize(
    ("table", "pattern", "words"),
    [
        (SHUFFLED.assign(run=SHUFFLED["run"] + 100), "r{n}.asc", "not in their order"),
        (TABLE, "r{n}00.asc", "no column tells"),
    ],
)
def test_files_that_cannot_be_matched_are_refused(tmp_path, table, pattern, words):
    write(tmp_path, table, pattern)
    with pytest.raises(InputError, match=f"design.csv: .*{words}.*Add a column"):
        write_study_file(str(tmp_path))


@pytest.mark.parametrize(("rows", "key", "value"), [(range(6), "limit", 6), ([0, 2, 3, 4, 5, 7], "missing", "skip")])
@pytest.mark.parametrize("stacked", [False, True])
def test_rows_without_a_run_are_left_out_also_of_the_ranges(tmp_path, rows, key, value, stacked):
    write(
        tmp_path,
        TABLE.assign(size=TABLE["size"].where(TABLE["run"] != 7, 99)),
        "r{run}.asc",
        rows=() if stacked else rows,
    )
    if stacked:
        stack(TABLE.loc[rows]).to_netcdf(tmp_path / "all.nc")
    study, _, guesses = init(tmp_path)
    assert study["runs"][key] == value
    assert "6 of the 8 rows" in guesses[f"runs.{key}"]
    assert study["hazard"]["inputs"]["size"]["high"] == TABLE["size"][rows].max()


def test_choices_are_inputs_but_labels_and_paths_are_not(tmp_path):
    words = {"vent": ["north", "south"] * 4, "mesh": ["a/x.msh", "b/x.msh"] * 4, "status": ["ok", "slow"] * 4}
    write(tmp_path, TABLE.assign(**words, title=list("qwertyui"), twice=2 * TABLE["size"], g=9.81), "r{run}.asc")
    study, _, guesses = init(tmp_path)
    assert list(study["inputs"]) == ["size", "angle", "vent"]
    assert study["inputs"]["vent"] == {"categories": ["north", "south"]}
    assert {"inputs.mesh", "inputs.status", "inputs.title", "inputs.twice"} <= set(guesses)


def test_users_text_stays_text(tmp_path):
    odd = 'a"\n[cluster]\nkind = "x'
    write(
        folder := tmp_path / 'my {"runs"}',
        TABLE.assign(**{f"{odd} note": list("qwertyui"), f"{odd} 2": 1}),
        "r{run}.asc",
    )
    assert "cluster" not in init(folder, tmp_path / "study.toml")[0]


def test_the_depth_is_picked_among_variables_and_reduced_over_time(tmp_path):
    def variables(values):
        steps = ("timemax", "y", "x"), [values / 2, values]
        return {"a_velocity": steps, "zsmax": steps, "hmax": steps, "zb": (("y", "x"), VALUES[0])}

    write_datasets(tmp_path, "r{run}_map.nc", variables)
    study, text, guesses = init(tmp_path)
    assert (study["runs"]["variable"], study["runs"]["reduce"]) == ("hmax", {"timemax": "max"})
    assert '# variable = "zsmax"' in text
    assert '# variable = "x"' not in text
    assert {"runs.variable", "runs.reduce"} <= set(guesses)


@pytest.mark.parametrize(
    ("level", "ground", "attrs", "used"),
    [
        ("stage", "elevation", {}, True),
        ("zeta_max", "depth", {"positive": "down"}, True),
        ("ssh", "bathymetry", {}, False),
    ],
)
def test_a_level_gets_its_ground_if_the_sign_is_known(tmp_path, level, ground, attrs, used):
    bed = np.full(VALUES[0].shape, 100.0)

    def variables(values):
        maps = {level: values + bed, "bed_drag": bed / 9, "max_courant": values}
        stored = ("y", "x"), -bed if ground == "depth" else bed, attrs
        return {name: (("y", "x"), each) for name, each in maps.items()} | {ground: stored}

    write_datasets(tmp_path, "r{run}.nc", variables)
    study, _, guesses = init(tmp_path)
    assert (study["runs"]["variable"], study["runs"].get("ground")) == (level, ground if used else None)
    assert "runs.ground" in guesses
    assert (max(study["hazard"]["thresholds"]) < 3) == used


def test_a_ground_file_is_found_from_another_folder_and_spares_held_out_depths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(folder := tmp_path / "runs", TABLE, "res{run}.mxe", values=VALUES + 100)
    (folder / "dem.asc").write_text(esri_text(np.full(VALUES[0].shape, 100)))
    (held := design(4, seed=1, first_id=100)).to_csv(folder / "test.csv", index=False)
    stack(held).to_netcdf(folder / "test.nc")
    study = init(folder, tmp_path / "study.toml")[0]
    assert (study["runs"]["ground"], study["validation"]["ground"]) == ("runs/dem.asc", "")


def test_the_depth_is_picked_among_the_columns_of_points(tmp_path):
    TABLE.to_csv(tmp_path / "design.csv", index=False)
    east, north = (each.ravel() for each in np.meshgrid(X, Y))
    for run, values in zip(TABLE["run"], VALUES.reshape(8, -1), strict=True):
        points = pd.DataFrame({"x": east, "y": north, "speed": 2 * values, "depth": values})
        points.to_csv(tmp_path / f"r{run}.csv", index=False)
    study, text, _ = init(tmp_path)
    assert study["runs"]["variable"] == "depth"
    assert '# variable = "speed"' in text


def test_a_damaged_depth_is_told_and_not_replaced_by_a_velocity(tmp_path):
    write(tmp_path, TABLE, "r{run}_velocity.asc")
    for run in TABLE["run"]:
        (tmp_path / f"r{run}_depth.tif").write_bytes(b"II*\0cut")
    path, guesses = write_study_file(str(tmp_path))
    assert load_study(path).runs.files.endswith("_depth.tif")
    assert any(guess.startswith("runs.fault: ") for guess in guesses)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_thresholds_suit_the_values_and_no_data_in_a_depth_is_dry(tmp_path, scale):
    write(tmp_path, TABLE, "r{run}_max.asc", values=np.where(VALUES > 0, scale * VALUES, -9999))
    study = init(tmp_path)[0]
    assert study["runs"]["nodata"] == "zero"
    assert all(scale / 100 < value < scale * VALUES.max() for value in study["hazard"]["thresholds"])


def test_no_data_in_a_level_is_not_zero(tmp_path):
    write(tmp_path, TABLE, "r{run}.asc", values=np.where(VALUES > 0, VALUES - 8, -9999))
    study, _, guesses = init(tmp_path)
    assert study["runs"]["nodata"] == "mask"
    assert "ground" in guesses["runs.nodata"]
    assert all(-8 < value < -5 for value in study["hazard"]["thresholds"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["colima", "boucholeurs", "diamond", "sicopolis"])
def test_real_data_goes_from_init_to_a_report_unedited(shared_data, tmp_path, capsys, name):
    study, _ = write_study_file(str(shared_data / name), str(tmp_path / "study.toml"))
    assert main(["run", study, "--direct"]) == 0
    assert f"Open {tmp_path}/{name}.out/report.html" in capsys.readouterr().out
    assert json.loads((tmp_path / f"{name}.out" / "validation.json").read_text())["variance_explained"] > 0.7


@pytest.mark.slow
def test_sainte_suzanne_has_its_faults_named(shared_data, tmp_path, capsys):
    study, guesses = write_study_file(str(shared_data / "sainte_suzanne"), str(tmp_path / "study.toml"))
    assert all(words in " ".join(guesses) for words in ("holds 473 runs", "lack an input", "taken for dry"))
    path = tmp_path / "study.toml"
    kept = [line for line in path.read_text().splitlines() if not line.startswith(("missing", "nodata"))]
    path.write_text("\n".join([*kept, '[cluster]\nkind = "inline"\n']))
    assert main(["ingest", study]) == 2
    errors = capsys.readouterr().err
    assert all(words in errors for words in ("holds 473 runs", "has 472 rows", "(NA)", "no-data (NaN)"))
