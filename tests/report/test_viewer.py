"""The report's viewer in Chromium, against what hazard.zarr holds."""

import io
import itertools
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyproj
import pytest
import synthetic
import xarray as xr
from PIL import Image
from servers import browser_page
from synthetic import CRS, HAZARD, X, Y

pytestmark = pytest.mark.slow

HOSTILE = [
    "</script><script>document.title='x'</script>",
    "<img src=x onerror=alert(1)> $\\x$",
    "\u202eשכונה 12",
    "long " * 300 + "end",
]
ENDINGS = ("", "_lower", "_upper", "_error")


@contextmanager
def opened(project):
    address, events = (project.out / "report.html").as_uri(), []
    with browser_page(address) as page:
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", events.append)
        page.on("request", lambda request: request.url.startswith(("data:", address)) or events.append(request.url))
        page.goto(address)
        page.wait_for_selector("#readout *")
        yield page
    assert events == []


def drawn(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def choose(page, **choices):
    for name, choice in choices.items():
        page.select_option(f"#{name}", **{"index" if isinstance(choice, int) else "value": choice})
    page.wait_for_selector("#viewer:not([aria-busy=true])")


def pixel(page, bounds, x, y):
    """Where a position is on the screen while the whole map is shown."""
    page.locator("#canvas").evaluate("canvas => canvas.scrollIntoView({block: 'center'})")
    box, (west, south, east, north) = page.locator("#canvas").bounding_box(), bounds
    size = min(box["width"] / (east - west), box["height"] / (north - south))
    return (
        box["x"] + box["width"] / 2 + size * (x - (west + east) / 2),
        box["y"] + box["height"] / 2 - size * (y - (south + north) / 2),
    )


def reads(page, key):
    return page.inner_text(f"[data-reads={key}]")


def assert_reads(page, stored, name):
    for ending in (ending for ending in ENDINGS if name + ending in stored):
        text, value = reads(page, f"value{ending}"), float(stored[name + ending])
        if "level" in name:
            assert float(text.split()[0]) == float(f"{value:.5g}")
        elif text == "> 99.9%":
            assert 0.999 < value < 1
        else:
            assert float(text.removesuffix("%")) == float(f"{100 * value:.3g}")


def assert_coloured_as_the_legend_says(page, left, top):
    value = float(reads(page, "value").removesuffix("%"))
    for row in page.locator("#legend div", has_text=" to ").all():
        low, high = (float(end.removesuffix("%")) for end in row.inner_text().split(" to "))
        if low <= value < high:
            swatch = row.locator(".swatch").evaluate("swatch => getComputedStyle(swatch).backgroundColor")
            drawn(page)
            assert swatch == f"rgb{Image.open(io.BytesIO(page.screenshot())).convert('RGB').getpixel((left, top))}"
            return
    pytest.fail(f"the legend has no class for {value}%")


def assert_labels_apart(page, at_least):
    boxes = [label.bounding_box() for label in page.locator("#labels bdi:visible").all()]
    assert len(boxes) >= at_least
    for one, other in itertools.combinations(boxes, 2):
        assert any(
            min(one[at] + one[size], other[at] + other[size]) <= max(one[at], other[at])
            for at, size in (("x", "width"), ("y", "height"))
        )


def test_a_grid_with_sources_exposure_and_hostile_names(project):
    dem = np.outer(Y - Y[0], X - X[0]) / 300
    dem[2, 3] = -9999
    (project.folder / "dem.asc").write_text(synthetic.esri_text(dem))
    size = HOSTILE[0]
    project.train.rename(columns={"size": size}).to_csv(project.folder / "train.csv", index=False)
    homes = pd.DataFrame({"name": [*HOSTILE, "far"], "x": [*X[4:8], 4e5], "y": Y[4], "people": [10, 20, 30, 40, 7]})
    homes.to_csv(project.folder / "homes.csv", index=False)
    sources = [
        {"name": name, "rate": rate, "inputs": {size: HAZARD["inputs"]["size"] | own, "angle": 90}}
        for name, rate, own in ((HOSTILE[1], 2e-4, {"high": 2}), (HOSTILE[2], 1e-4, {"low": 2}))
    ]
    hazard = HAZARD | {
        "rate": None,
        "inputs": None,
        "sources": sources,
        "levels": [0.9999],
        "return_periods": [5000, 20000],
        "sites": {name: {"x": X[5 + at // 2], "y": Y[5]} for at, name in enumerate(HOSTILE)},
        "exposure": {HOSTILE[1]: {"file": "homes.csv", "weight": "people"}},
    }
    report = {"terrain": "dem.asc", "notice": "<b>x</b>"}
    project.write(name=HOSTILE[0], inputs={"size": None, size: {}}, hazard=hazard, report=report).run()
    stored, summary = project.open("hazard").sel(x=X[8], y=Y[7]), project.json("hazard")
    bounds = 500_000, 2_000_000, 500_420, 2_000_200
    with opened(project) as page:
        assert page.title() == page.inner_text("h1") == HOSTILE[0]
        assert page.inner_text(".notice") == "<b>x</b>"
        assert page.input_value("#scale") == "log"
        assert_labels_apart(page, 5)

        # At four times the size, the cell to the east is four times as far away.
        (left, top), beside = pixel(page, bounds, X[7], Y[7]), pixel(page, bounds, X[8], Y[7])[0]
        page.mouse.move(left, top)
        page.mouse.wheel(0, -500)
        drawn(page)
        page.mouse.move(left + 4 * (beside - left), top)
        assert (float(reads(page, "x")), float(reads(page, "y"))) == (X[8], Y[7])
        lon_lat = pyproj.Transformer.from_crs(CRS, "OGC:CRS84").transform(X[8], Y[7])
        assert [float(reads(page, key)) for key in ("lon", "lat")] == pytest.approx(lon_lat, abs=1e-5)
        for period, threshold in np.ndindex(2, 2):
            choose(page, period=period, threshold=threshold)
            assert 0 < stored["probability"][period, threshold] < 0.002
            assert_reads(page, stored.isel(years=period, threshold=threshold), "probability")
        last = stored.isel(years=1, threshold=1, quantile=0, source=1, return_period=1)
        for layer, more in {
            "event_probability": {},
            "outside_share": {},
            "level": {},
            "return_level": {"return_period": 1},
            "source_share": {"source": 1},
        }.items():
            choose(page, layer=layer)
            choose(page, **more)
            assert_reads(page, last, layer)

        # The text has followed the switches, and names are still text.
        expected = summary["exposure"][HOSTILE[1]]["expected"][1][1]
        assert f"On average {expected:.3g} of 107" in page.inner_text("#summary")
        first = page.locator("#places tr", has_text=HOSTILE[0]).first.locator(".number").first.inner_text()
        assert first == f"{100 * float(project.open('hazard')['probability'][1, 1].sel(x=X[5], y=Y[5])):.2g}%"
        assert "under 7 of the 107 (people), in 1 of the 5 places" in page.inner_text("#exposure .warning")
        for part, names in {"places": HOSTILE[:3], "exposure": HOSTILE[:3], "assumptions": HOSTILE[:3]}.items():
            assert all(name in page.text_content(f"#{part}") for name in names)
        assert page.locator("script").count() == 2 and not page.locator("img[src=x]").count()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
        page.set_viewport_size({"width": 360, "height": 700})
        drawn(page)
        assert page.evaluate("document.documentElement.scrollWidth") == 360

        plain = page.context.browser.new_page(java_script_enabled=False)
        plain.goto(page.url)
        assert plain.locator("img.map").is_visible() and plain.get_by_alt_text("each return period").is_visible()
        assert plain.locator("#exposure table").first.is_visible() and not plain.locator("select:visible").count()


def graded_mesh(project, on):
    """Triangles of which the smallest is far below a pixel of the whole map."""
    from scipy.spatial import Delaunay

    corners = [[0, 0], [420, 0], [0, 200], [420, 200]]
    tiny = np.array([240, 120]) + 0.05 * np.array([[0, 0], [1, 0], [0.4, 1]])
    nodes = np.vstack([tiny, corners, np.random.default_rng(0).random((40, 2)) * [420, 200]])
    faces, nodes = Delaunay(nodes).simplices, nodes + np.array([500_000, 2_000_000])
    centres = nodes if on == "node" else nodes[faces].mean(axis=1)
    # Every cell differs from its neighbours, however close they are.
    values = np.outer(project.train["size"], np.random.default_rng(1).uniform(0.2, 0.45, len(centres)))
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "node_x node_y"}
    xr.Dataset(
        {
            "depth": (("run", on), values, {"mesh": "mesh", "location": on, "units": "m"}),
            "mesh": ((), 0, topology | {"face_node_connectivity": "faces"}),
            "faces": (("face", "corner"), faces.astype("int32")),
            "node_x": ("node", nodes[:, 0]),
            "node_y": ("node", nodes[:, 1]),
        },
        {"run": project.train["run"]},
    ).to_netcdf(project.folder / "mesh.nc")
    return centres, 0 if on == "node" else int(np.flatnonzero((faces < 3).all(axis=1))[0])


@pytest.mark.parametrize("on", ["face", "node"])
def test_the_smallest_cell_of_a_mesh(project, on):
    centres, cell = graded_mesh(project, on)
    hazard = HAZARD | {"rate": 0.1, "years": [1], "thresholds": [0.5], "levels": [0.99]}
    project.write(runs={"files": None, "stack": "mesh.nc", "variable": "depth"}, hazard=hazard).run()
    stored, bounds = project.open("hazard").squeeze(), (500_000, 2_000_000, 500_420, 2_000_200)
    with opened(project) as page:
        page.mouse.move(*pixel(page, bounds, *centres[20]))
        assert reads(page, "cell") == "20"
        assert_reads(page, stored.isel({on: 20}), "probability")
        for scale in ("log", "linear"):
            choose(page, scale=scale)
            assert_coloured_as_the_legend_says(page, *pixel(page, bounds, *centres[20]))

        # Drag the cell to the centre, which the keys zoom in on and read out.
        page.mouse.move(*pixel(page, bounds, *centres[cell]))
        page.mouse.down()
        page.mouse.move(*pixel(page, bounds, 500_210, 2_000_100))
        page.mouse.up()
        for _ in range(8):
            page.keyboard.press("+")
        assert reads(page, "cell") == str(cell)
        assert [float(reads(page, key)) for key in "xy"] == pytest.approx(centres[cell], abs=0.006)
        choose(page, layer="level")
        assert_reads(page, stored.isel({on: cell}), "level")
        page.locator("#canvas").press("ArrowRight")
        assert reads(page, "cell") != str(cell)


def test_on_a_phone_one_finger_scrolls_the_page_and_two_zoom(project):
    project.write(hazard=HAZARD | {"levels": []}).run()
    with opened(project) as desktop:
        page = desktop.context.browser.new_page(viewport={"width": 390, "height": 700}, has_touch=True, is_mobile=True)
        page.goto(desktop.url)
        page.wait_for_selector("#readout *")
        x, y = pixel(page, (500_000, 2_000_000, 500_420, 2_000_200), X[7], Y[4])
        page.touchscreen.tap(x, y)
        assert float(reads(page, "x")) == X[7]
        screen = page.context.new_cdp_session(page)

        def touch(fingers_at):
            for step in range(9):
                points = [{"x": left, "y": top} for left, top in fingers_at(step)]
                screen.send(
                    "Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": points}
                )
                drawn(page)
            screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

        scale, scrolled = page.inner_text("#scale-bar"), page.evaluate("scrollY")
        touch(lambda step: [(x, y - 15 - 8 * step), (x, y + 15 + 8 * step)])
        assert page.inner_text("#scale-bar") != scale and page.evaluate("scrollY") == scrolled
        touch(lambda step: [(x, y - 12 * step)])
        page.wait_for_function(f"() => scrollY > {scrolled}")


def shapes(runs):
    x, y = np.meshgrid(X, Y)
    flat, slanted = (
        runs.values.reshape(len(runs), -1),
        {"lon": (("j", "i"), (x + y) / 1e5), "lat": (("j", "i"), y / 1e5)},
    )
    return {
        "series": xr.DataArray(flat[:, 70:84] - 1, {"time": np.arange(14.0)}, ("run", "time")),
        "table": xr.DataArray(flat[:, 72:76], {"output": HOSTILE[:1] + list("bcd")}, ("run", "output")),
        "scalar": xr.DataArray(flat[:, 75], dims="run"),
        "unplaced": xr.DataArray(runs.values, dims=("run", "j", "i")),
        "points": xr.DataArray(flat, {"x": ("node", x.ravel()), "y": ("node", y.ravel())}, ("run", "node")),
        "curvilinear": xr.DataArray(runs.values, slanted, ("run", "j", "i")),
        "uneven": runs.isel(x=[0, 1, 3, 4, 8, 13]).transpose("run", "x", "y"),
        "space-time": xr.concat([runs / 2, runs], pd.Index([1, 2], name="time")).transpose("run", ...),
    }


@pytest.mark.parametrize(
    "shape", ["series", "table", "scalar", "unplaced", "points", "curvilinear", "uneven", "space-time"]
)
def test_every_shape_of_field_gets_a_viewer(project, shape):
    shapes(synthetic.stack(project.train))[shape].to_netcdf(project.folder / "h.nc")
    hazard = HAZARD | {"rate": 0.1, "thresholds": [0.5, 1.2], "levels": [], "return_periods": [2, 50]}
    project.write(runs={"files": None, "stack": "h.nc", "crs": None}, model={"transform": "none"}, hazard=hazard).run()
    stored = project.open("hazard").isel(years=1, threshold=1)
    with opened(project) as page:
        choose(page, period=1, threshold=1)
        box = page.locator("#canvas").bounding_box()
        page.locator("#canvas").hover(position={"x": 0.53 * box["width"], "y": 0.47 * box["height"]})
        if shape in ("uneven", "space-time"):
            stored = stored.sel({key: float(reads(page, key)) for key in "xy"}).max()
        else:
            for dim, label in zip(
                stored["probability"].dims, page.locator("[data-reads=cell]").all_inner_texts(), strict=True
            ):
                stored = stored.sel({dim: label}) if shape == "table" else stored.isel({dim: int(label)})
        assert stored["probability"] > 0
        assert_reads(page, stored, "probability")
        assert ("worst over time" in page.inner_text("#map-note")) == (shape == "space-time")
        assert "leave-one-out" in page.inner_text("#quality")
