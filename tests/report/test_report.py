import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from servers import browser_page
from synthetic import HAZARD, X, Y

HOSTILE = "<script>document.title='$\\x$'</script>"
ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}


@pytest.mark.slow
def test_the_page_in_chromium(project):
    (project.folder / "dem.asc").write_text(synthetic.esri_text(np.outer(Y - Y[0], X - X[0]) / 300))
    hazard = HAZARD | {"sites": {HOSTILE: {"x": X[5], "y": Y[5]}}}
    project.write_full(name=HOSTILE, hazard=hazard, report={"terrain": "dem.asc", "notice": "<b>x</b>"}).run()
    address, events = (project.out / "report.html").as_uri(), []
    with browser_page(address) as page:
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", events.append)
        page.on("request", lambda request: request.url.startswith(("data:", address)) or events.append(request.url))
        page.goto(address)
        assert page.title() == page.inner_text("h1") == HOSTILE
        assert page.inner_text(".notice") == "<b>x</b>"
        assert page.locator("img.map:visible").get_attribute("alt") == "Chance of more than 0.5 m in 1 year"
        page.select_option("#threshold", label="1.5 m")
        page.select_option("#period", label="5 years")
        assert page.locator("img.map:visible").get_attribute("alt") == "Chance of more than 1.5 m in 5 years"
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
    assert events == []


def shapes(runs):
    x, y = np.meshgrid(X, Y)
    flat = runs.values.reshape(len(runs), -1)
    return {
        "series": xr.DataArray(flat - 1, {"time": np.arange(140.0)}, ("run", "time")),
        "table": xr.DataArray(flat[:, 72:76], {"output": list("abcd")}, ("run", "output")),
        "scalar": xr.DataArray(flat[:, 75], dims="run"),
        "mesh": xr.DataArray(flat, {"x": ("node", x.ravel()), "y": ("node", y.ravel())}, ("run", "node")),
        "curvilinear": xr.DataArray(
            runs.values, {"lon": (("j", "i"), (x + y) / 1e5), "lat": (("j", "i"), y / 1e5)}, ("run", "j", "i")
        ),
        "space-time": xr.concat([runs, runs / 2], pd.Index([1, 2], name="time")).transpose("run", ...),
    }


@pytest.mark.parametrize("shape", ["series", "table", "scalar", "mesh", "curvilinear", "space-time"])
@pytest.mark.slow
def test_every_shape_of_field_gets_a_page(project, shape):
    shapes(synthetic.stack(project.train))[shape].to_netcdf(project.folder / "h.nc")
    project.write(runs={"files": None, "stack": "h.nc", "crs": None}, model={"transform": "none"}, hazard=ONE_MAP).run()
    page = (project.out / "report.html").read_text()
    assert page.count('src="data:image/png') == 8
    assert "leave-one-out" in page


@pytest.mark.slow
def test_a_poor_emulator_is_the_first_thing_said(project):
    np.save(project.folder / "noise.npy", np.random.default_rng(0).random((24, 30)))
    result = project.write(runs={"files": None, "stack": "noise.npy"}).cli("report")
    assert "Warning: This emulator is poor" in result.stderr
    assert (project.out / "report.html").read_text().partition("</h1>")[2].lstrip().startswith('<p class="alarm"')


def test_an_overview_keeps_each_blocks_worst_cell(project):
    from ppgasp_core.cluster.pool import InlinePool
    from ppgasp_core.emulator.overview import overview
    from ppgasp_core.store.fields import FieldStore

    project.write(hazard=ONE_MAP, cluster={"tile_cells": 42}).run("hazard")
    small = overview(InlinePool(), FieldStore(str(project.out / "hazard.zarr")), ["probability"], 7)["probability"]
    xr.testing.assert_allclose(
        small, project.open("hazard")["probability"].drop_vars("spatial_ref").coarsen(y=2, x=2).max()
    )
