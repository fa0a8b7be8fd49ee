"""Streams and valley contours under the report's maps."""

import base64
import io
import json
import re

import numpy as np
import pyproj
import pytest
import shapely
from PIL import Image
from servers import browser_page
from synthetic import CRS, HAZARD, X, Y

from ppgasp_core.errors import InputError
from ppgasp_core.geometry import Geometry
from ppgasp_core.report.valleys import pack_valleys
from ppgasp_core.study.study_file import load_study
from ppgasp_core.study.valley_lines import MOST_POINTS, read_valleys

GRID = Geometry.grid(Y, X, CRS)
STREAM = {"kind": "stream"}, [(499_000, Y[6]), (501_000, Y[6])]
CONTOUR = {"kind": "contour", "height": 12.5, "units": "m"}, [(X[12], Y[0]), (X[12], Y[2]), (X[13], Y[3])]


def with_lines(project, *lines, **tables):
    to_degrees = pyproj.Transformer.from_crs(CRS, "OGC:CRS84", always_xy=True).transform
    features = [
        {
            "type": "Feature",
            "properties": properties,
            "geometry": {"type": "LineString", "coordinates": np.transpose(to_degrees(*np.transpose(line))).tolist()},
        }
        for properties, line in lines
    ]
    (project.folder / "valleys.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return load_study(project.write(report={"valleys": "valleys.geojson"}, **tables).study)


def test_lines_are_moved_to_the_map_and_cut_at_its_edge(project):
    valleys = read_valleys(with_lines(project, STREAM, CONTOUR), GRID)
    np.testing.assert_allclose(valleys.lines["stream"], [[(500_000, Y[6]), (500_420, Y[6])]], atol=0.01, rtol=0)
    np.testing.assert_allclose(valleys.lines["contour"], [CONTOUR[1]], atol=0.01, rtol=0)
    assert valleys.heights == "12.5 m"


def test_lines_that_cannot_be_drawn_are_refused(project):
    for line, geometry, cure in (
        (STREAM, Geometry.grid(Y, X), "Set runs.crs"),
        (STREAM, Geometry.grid(Y + 5000, X, CRS), "lie under the runs"),
        (({"name": "road"}, STREAM[1]), GRID, "holds no valleys"),
    ):
        with pytest.raises(InputError, match=f"report.valleys: .*valleys.geojson: .*{cure}"):
            read_valleys(with_lines(project, line), geometry)


@pytest.mark.slow
def test_very_many_points_are_thinned_to_fit_the_page(project):
    rng = np.random.default_rng(0)
    walks = rng.uniform((X[1], Y[1]), (X[-2], Y[-2]), (300, 1, 2)) + rng.normal(0, 0.2, (300, 400, 2)).cumsum(axis=1)
    valleys = read_valleys(with_lines(project, *((STREAM[0], walk) for walk in walks)), GRID)
    assert MOST_POINTS / 2 < sum(map(len, valleys.lines["stream"])) <= MOST_POINTS < walks.size / 2
    assert len(json.dumps(pack_valleys(valleys))) < 800_000
    assert shapely.LineString(valleys.lines["stream"][7]).hausdorff_distance(shapely.LineString(walks[7])) < 0.2


def bluish(png):
    red, _, blue = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"), int).transpose(2, 0, 1)
    return blue - red > 60


@pytest.mark.slow
def test_the_page_draws_them_under_the_hazard_and_follows_the_file(project):
    hazard = HAZARD | {"years": [5], "thresholds": [1.5], "levels": []}
    tables = {"hazard": hazard, "model": {"form": "product"}}
    with_lines(project, CONTOUR, **tables)
    project.run()

    def figure():
        page = (project.out / "report.html").read_text()
        return bluish(base64.b64decode(re.search(r'class="map" src="data:image/png;base64,([^"]+)', page)[1]))

    assert not figure().any()
    with_lines(project, STREAM, CONTOUR, **tables)
    assert list(project.run().built) == ["report"]
    assert figure().sum(axis=1).max() > 50

    with browser_page((project.out / "report.html").as_uri()) as page:
        page.goto((project.out / "report.html").as_uri())
        page.wait_for_selector("#readout *")
        assert "Valley contour, 12.5 m above its stream" in page.inner_text("#legend")
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        shown = bluish(base64.b64decode(page.evaluate("canvas.toDataURL()").partition(",")[2]))
    rows, columns = np.nonzero(shown)
    metres = 420 / shown.shape[1]
    np.testing.assert_allclose(2_000_100 - (rows + 0.5 - shown.shape[0] / 2) * metres, Y[6], atol=1, rtol=0)
    chances = project.open("hazard")["probability"].sel(y=Y[6]).values.ravel()
    seen = np.unique(((columns + 0.5) * metres // 30).astype(int))
    assert set(np.flatnonzero(chances == 0)) <= set(seen)
    assert (chances > 0.5).any()
    assert not shown[:, ((X[chances > 0.5] - 500_000) / metres).astype(int)].any()
