"""Names in any script, and with any marks, through every stage that draws or writes them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from matplotlib.figure import Figure
from synthetic import HAZARD, X, Y

import ppgasp_core as pp
from ppgasp_core.formats.readers import read_table
from ppgasp_core.report.drawing import data_uri
from ppgasp_core.study.first_design import write_design
from ppgasp_core.study.study_file import load_study

# No font has this unassigned letter, so the tests hold whatever is installed.
LOST = "\u0378"
NAMES = {"size": f"=体积{LOST}/m", "angle": "#angle"}


@pytest.fixture(autouse=True)
def no_boxes():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph .* missing")
        yield


@pytest.mark.slow
def test_a_whole_study(project):
    project.train.rename(columns=NAMES).to_csv(project.folder / "train.csv", index=False)
    seen = {"x": X[3:9], "y": Y[3:9], "value": synthetic.flow(project.test)[0, range(3, 9), range(3, 9)]}
    pd.DataFrame(seen).to_csv(project.folder / "seen.csv", index=False)
    inputs = {"size": None, "angle": None, NAMES["size"]: {"low": 1, "high": 3}, "#angle": {"period": 360}}
    hazard = {
        "years": [1],
        "thresholds": [1],
        "inputs": {name: {"distribution": "calibration"} for name in NAMES.values()},
        "sites": {f"学校{LOST}": {"x": X[5], "y": Y[5]}},
    }
    calibrate = {"measurements": "seen.csv", "noise_sd": 0.1, "steps": 50}
    tables = {"calibrate": calibrate, "suggest": {"runs": 2}, "sensitivity": {"samples": 64}}
    synthetic.stack(project.train).assign_attrs(units=f"米{LOST}").to_netcdf(project.folder / "h.nc")
    project.write(runs={"files": None, "stack": "h.nc"}, inputs=inputs, hazard=HAZARD | hazard, **tables).run()
    page = (project.out / "report.html").read_text()
    assert re.search(rf'<img class="map"[^>]*><p class="caption">[^\n]*\[\d\] <bdi>学校{LOST}</bdi>', page)
    assert f"<bdi>体积{LOST}</bdi>" in page
    (project.folder / "train.csv").unlink()
    write_design(load_study(project.study), 5)
    for path in (project.out / "suggested.csv", project.out / "calibration.csv", project.folder / "train.csv"):
        assert not any(name.startswith("=") for name in pd.read_csv(path).columns)
        assert read_table(str(path)).names[-2:] == list(NAMES.values())
    posterior = xr.load_dataset(project.out / "calibration.nc", group="posterior")
    assert set(NAMES.values()) <= {array.attrs.get("long_name") for array in posterior.values()}
    for store in project.out.glob("*.zarr"):
        project.open(store.stem).to_netcdf(project.folder / "copy.nc")


def test_ticks_in_a_notebook(project):
    values = synthetic.flow(project.train)[:, 5, 4:7]
    runs = xr.DataArray(values, {"output": [f"北{LOST}", f"南{LOST}", "Šárka"]}, ("run", "output"))
    figure = pp.fit(project.train.drop(columns="run"), runs, starts=1).validate().plot()["maps"]
    figure.savefig(project.folder / "maps.png")
    labels = [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert len(set(labels)) == 3 and labels[2] == "Šárka"


def test_another_font_is_used_where_one_has_the_letter():
    def drawn(text):
        (figure := Figure()).suptitle(text)
        return data_uri(figure)

    # Matplotlib's STIX fonts have these, and its usual one has not.
    assert drawn("の").key == {} and drawn("の") != drawn("ℊ")
    assert np.array_equal(list(drawn(f"a {LOST}b {LOST}, c").key), [f"{LOST}b {LOST}"])
