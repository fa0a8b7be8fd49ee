import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from servers import browser_page
from synthetic import CRS, HAZARD, Project, X, Y

from ppgasp_core.cluster.pool import InlinePool
from ppgasp_core.emulator.overview import overview
from ppgasp_core.geometry import Geometry, Tiling
from ppgasp_core.report import page as pages
from ppgasp_core.report.atlas import atlas_of
from ppgasp_core.report.causes import Cause
from ppgasp_core.report.charts import curve_chart
from ppgasp_core.report.drawing import drawn, mark_sites, new_figure
from ppgasp_core.report.findings import Findings
from ppgasp_core.results.hazard import Site
from ppgasp_core.store.fields import FieldStore, create_store
from ppgasp_core.study.viewer_maps import viewer_maps

ONE_MAP = HAZARD | {"years": [1], "thresholds": [1], "levels": [0.5]}
CHANCES = ["probability", "probability_lower", "probability_upper", "probability_error"]


def noise_store(folder, geometry, periods, thresholds, names=CHANCES):
    """Chances over 30 decades, which nothing compresses."""
    path, tiling = str(folder / "noise.zarr"), Tiling.with_cells(geometry.shape, geometry.cells // 3)
    small = xr.Dataset(coords={"years": 1.0 + np.arange(periods), "threshold": 1.0 + np.arange(thresholds)})
    create_store(path, "hazard", geometry, tiling, dict.fromkeys(names, "float32"), small, path)
    store, random = FieldStore(path), np.random.default_rng(0)
    with store.writer() as writer:
        for name in names:
            for tile in range(len(tiling)):
                cells = tiling.cell_range(tile)
                writer.write(name, tile, 10 ** (-30 * random.random((periods, thresholds, cells.stop - cells.start))))
    return store


def grid(rows, columns):
    return Geometry.grid(2e6 - 10.0 * np.arange(rows), 5e5 + 10.0 * np.arange(columns), CRS)


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    """What a small study gives to be drawn."""
    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pages, "render", lambda content, figures: found.append(content) or "")
        Project(tmp_path_factory.mktemp("study")).write(hazard=ONE_MAP | {"sites": {"a": {"x": X[5], "y": Y[5]}}}).run()
    return found[0]


@pytest.mark.slow
@pytest.mark.parametrize(("side", "count", "sites"), [(1000, 1, 600), (10, 100, 11)])
def test_noise_and_long_lists_stay_under_ten_megabytes(content, tmp_path, side, count, sites):
    store, random = noise_store(tmp_path, grid(side, side), count, count), np.random.default_rng(1)
    along = (1.0 + np.arange(count)).tolist()

    def words(length, first=0x410):
        return "".join(map(chr, random.integers(first, first + 64, length)))

    def site():
        curves = {name: random.random((count, count)).tolist() for name in CHANCES}
        curves |= {f"annual_rate{end}": random.random(count).tolist() for end in ("", "_lower", "_upper")}
        return content.hazard.summary.sites["a"].model_copy(update=curves | {"thresholds": along, "breakdown": None})

    changes = {"years": along, "thresholds": along, "sites": {words(500): site() for _ in range(sites)}}
    hazard = pages.HazardContent(
        content.hazard.summary.model_copy(update=changes),
        overview(InlinePool(), store, CHANCES, 500, {"years": slice(0, 1), "threshold": slice(0, 1)}),
        viewer_maps(InlinePool(), store, CHANCES),
        [],
    )
    long = {
        "warnings": [words(3000, 0x20000) for _ in range(sites)],
        "skipped": {str(run): words(3000, 0x20000) for run in range(sites)},
    }
    content = replace(content, hazard=hazard, **long)
    figures = {name: drawn(drawing) for name, drawing in pages.drawings(content).items()}
    (path := tmp_path / "report.html").write_text(pages.render(content, figures))
    assert 5e6 < path.stat().st_size < 1e7
    with browser_page(path.as_uri()) as page:
        page.goto(path.as_uri())
        for switch in ("#period", "#threshold"):
            page.select_option(switch, index=count - 1)
        page.locator("#canvas").hover(position={"x": 300, "y": 200})
        page.wait_for_selector("#viewer:not([aria-busy=true]) [data-reads=value]")
        block = int(page.inner_text("#map-note").partition("block of up to ")[2].split()[0])
        x, y, shown = (page.inner_text(f"[data-reads={key}]") for key in ("x", "y", "value"))
        assert "more places: see hazard.json" in page.inner_text("#places")
    chances = xr.open_zarr(store.path, consolidated=False, chunks=None)["probability"][-1, -1]
    worst = chances.coarsen(x=block, y=block, boundary="pad").max().sel(x=float(x), y=float(y), method="nearest")
    assert float(shown.removesuffix("%")) == float(f"{100 * float(worst):.3g}")


def test_scattered_points_that_do_not_fit_become_pixels_that_keep_the_worst(tmp_path):
    x, y = np.random.default_rng(0).random((2, 3000))
    geometry = Geometry(("node",), (3000,), {"x": xr.Variable("node", x), "y": xr.Variable("node", y)})
    store = noise_store(tmp_path, geometry, 1, 2, ["probability"])
    maps, stored = viewer_maps(InlinePool(), store, ["probability"]), store.array("probability")[...]
    roomy, tight = atlas_of(maps, 200_000), atlas_of(maps, 20_000)
    np.testing.assert_array_equal(roomy.main.values["probability"], stored)
    assert not roomy.main.layout.note and "Coarsened" in tight.main.layout.note
    assert len(json.dumps(tight.packed["layers"] + tight.packed["layouts"])) < 20_500
    edges = tight.main.layout.arrays
    rows, columns = np.searchsorted(-edges["yEdges"], -y) - 1, np.searchsorted(edges["xEdges"], x) - 1
    assert (tight.main.values["probability"][..., rows * len(edges["x"]) + columns] >= stored).all()


def test_rates_are_drawn_on_a_log_axis_with_their_return_periods():
    chart = curve_chart([3, 1, 2], [[1e-3, 1e-1, 1e-2], None, None], as_rate=True)
    heights = [float(point.split(",")[1]) for point in chart.line.split()]
    assert dict(chart.up) == dict(zip(heights, ["0.1", "0.01", "0.001"], strict=True))
    assert dict(chart.up_right) == dict(zip(heights, ["10", "100", "1000"], strict=True))


def test_a_breakdown_names_the_values_that_give_more_than_their_share():
    events = [0.05, 0.2, 0.15, 0.1]
    assert Cause("a", "b", list("wxyz"), [0, 1, 2, 3, 4], [0.0, 0.5, 0.3, 0.0], events).worst_range == pytest.approx(
        (1, 3, 0.8, 0.35)
    )
    # A source that gives more than its share does not make its inputs matter.
    assert Cause("a", "b", list("wxyz"), [0, 1, 2, 3, 4], [2 * each for each in events], events).worst_range is None


def test_the_summary_measures_zones_by_area_and_not_by_cells(tmp_path):
    geometry = Geometry.grid(np.array([0.0, 1]), np.array([0.0, 1, 2, 6, 10]), CRS)
    store, widths = noise_store(tmp_path, geometry, 1, 1, ["probability"]), np.array([1, 1, 2.5, 4, 4])
    sheet = atlas_of(viewer_maps(InlinePool(), store, ["probability"]), 10**6).main
    chances, findings = store.array("probability")[0, 0], Findings(None, sheet, [], [])
    zones = findings.zones(0, 0)
    assert len(zones) == 3 and zones[0][0] <= chances.max() < 10 * zones[0][0]
    for bound, share in zones:
        assert share == pytest.approx(np.sum((chances >= bound) * widths) / (2 * widths.sum()))
    row, column = np.unravel_index(chances.argmax(), chances.shape)
    assert findings.peak(0, 0) == (chances.max(), f"x = {geometry.axis('x')[column]:g}, y = {row}")


def test_the_names_on_a_figure_do_not_overlap():
    figure, (axes,) = new_figure(4, 4)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    crowd = np.random.default_rng(0).uniform(0.6, 1, (25, 2)).tolist()
    mark_sites(axes, {f"Village {at}": Site.model_construct(position=point) for at, point in enumerate(crowd)})
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in axes.texts if text.get_visible()]
    assert len(boxes) > 5 and all(box.x1 <= axes.bbox.x1 for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.slow
def test_a_poor_emulator_is_the_first_thing_said(project):
    np.save(project.folder / "noise.npy", np.random.default_rng(0).random((24, 30)))
    result = project.write(runs={"files": None, "stack": "noise.npy"}).cli("report")
    assert "Warning: This emulator is poor" in result.stderr
    assert (project.out / "report.html").read_text().partition("</h1>")[2].lstrip().startswith('<p class="alarm"')


def test_an_overview_keeps_each_blocks_worst_cell(project):
    project.write(hazard=ONE_MAP | {"thresholds": [1, 2]}, cluster={"tile_cells": 42}).run("hazard")
    store, second = FieldStore(str(project.out / "hazard.zarr")), {"threshold": slice(1, 2)}
    expected = project.open("hazard")["probability"].drop_vars("spatial_ref").coarsen(y=2, x=2).max()
    for only in ({}, second):
        small = overview(InlinePool(), store, ["probability"], 7, only)["probability"]
        xr.testing.assert_allclose(small, expected.isel(only))
