"""The cells under points, lines and polygons, against Shapely on each cell's own polygon."""

import tracemalloc

import numpy as np
import pytest
import shapely
from surfaces import KINDS, ORIGIN, cells_of, ground

from ppgasp_core.geometry import Geometry
from ppgasp_core.mesh import Mesh
from ppgasp_core.surface import boxes
from ppgasp_core.surface.cells import surface_of
from ppgasp_core.surface.cover import Cover
from ppgasp_core.surface.touching import single_parts, touched


def found(shapes, geometry):
    shapes = np.array(shapes, object)
    cover, shares = touched(*single_parts(shapes, np.arange(len(shapes))), len(shapes), surface_of(geometry))
    return cells_of(cover, geometry.cells), shares


def random_shapes():
    random = np.random.default_rng(1)
    spots = shapely.points(ORIGIN + random.uniform([-15, -15], [135, 105], (4, 30, 2)))
    houses = shapely.buffer(spots[0], random.uniform(0.2, 6, 30), quad_segs=1)
    rings = shapely.difference(shapely.buffer(spots[1, :6], 45, quad_segs=30), shapely.buffer(spots[1, :6], 28))
    walks = random.normal(0, 5, (8, 90, 2)).cumsum(axis=1) + shapely.get_coordinates(spots[2, :8])[:, None]
    several = shapely.union_all(houses[:8]), shapely.multipoints(spots[3, :9])
    return np.array([*houses, *rings, *shapely.linestrings(walks), *several, *spots[3]])


@pytest.mark.parametrize("kind", KINDS)
def test_each_shape_has_the_cells_that_it_meets(kind, monkeypatch):
    monkeypatch.setattr(boxes, "_AT_ONCE", 64)
    (geometry, cells), shapes = ground(kind), random_shapes()
    covered, shares = found(shapes, geometry)
    np.testing.assert_array_equal(covered, shapely.intersects(shapes[:, None], cells))
    on_map = shapely.intersection(shapes, shapely.union_all(shapely.buffer(cells, 1e-7, quad_segs=1)))
    kinds = shapely.get_dimensions(shapes)
    some, whole = (
        np.choose(kinds, [shapely.get_num_coordinates(each), shapely.length(each), shapely.area(each)])
        for each in (on_map, shapes)
    )
    np.testing.assert_allclose(shares, some / whole, atol=2e-4)
    assert {0, 1} < set(shares)


@pytest.mark.parametrize("mesh", [False, True])
def test_an_area_ends_at_a_cells_edge_and_a_line_on_it_has_both_sides(mesh):
    geometry = Geometry.grid(np.arange(4) + 0.5, np.arange(5) + 0.5)
    if mesh:
        (y, x), first = np.indices((5, 6)).reshape(2, -1), np.arange(30).reshape(5, 6)[:-1, :-1].reshape(-1, 1)
        geometry = Geometry(("face",), (20,)).on_mesh(Mesh.of("face", "face", x, y, first + np.array([0, 1, 7, 6])))
    lines = shapely.linestrings([[[1, 2], [3, 2]], [[2, 0], [2, 1]], [[0, 0], [2, 2]]])
    covered, shares = found([shapely.box(1 - 1e-9, 1, 3, 2 + 1e-9), *lines, shapely.box(5, 0, 6, 1)], geometry)
    assert [np.flatnonzero(each).tolist() for each in covered] == [[6, 7], [6, 7, 11, 12], [1, 2], [0, 6], []]
    assert shares.tolist() == [1, 1, 1, 1, 0]


@pytest.mark.parametrize("on", ["grid", "face", "node"])
def test_shapes_across_the_cut_of_a_globe(on):
    at, lon = np.arange(36), 5 + 10 * np.arange(36.0)
    geometry = Geometry.grid(np.array([-5, 5.0]), lon, "EPSG:4326")
    if on != "grid":
        faces = np.column_stack([at, (at + 1) % 36, (at + 1) % 36 + 36, at + 36])
        mesh = Mesh.of("cell", on, np.tile(lon, 2), np.repeat([-5, 5], 36), faces)
        geometry = Geometry(("cell",), (36 if on == "face" else 72,), crs="EPSG:4326").on_mesh(mesh)
    spans = [(172, 188), (-188, -172), (-8, 8), (352, 368), (-179, -178)]
    covered, shares = found([shapely.box(west, -4, east, -1) for west, east in spans], geometry)
    middles = lon + 5 * (on == "face")
    for row, (west, east) in zip(covered, spans, strict=True):
        near = np.abs((middles - (west + east) / 2 + 180) % 360 - 180) < 5 + (east - west) / 2
        np.testing.assert_array_equal(np.flatnonzero(row), np.flatnonzero(near))
    assert (shares == 1).all()


def test_a_district_of_half_a_billion_cells_is_a_short_list():
    surface = surface_of(Geometry.grid(np.arange(32_000.0), np.arange(32_000.0)))
    district = shapely.Point(16_000, 16_000).buffer(13_000, quad_segs=500)
    touched(np.array([shapely.box(0, 0, 1, 1)]), np.zeros(1, int), 1, surface)
    tracemalloc.start()
    cover, _ = touched(np.array([district]), np.zeros(1, int), 1, surface)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert district.area < np.sum(cover.stop - cover.start) < district.area + district.length
    assert peak < 50e6


@pytest.mark.parametrize("dims", ["tyx", "ytx", "yxt", "tyuxv"])
def test_a_place_takes_all_of_the_other_dimensions(dims):
    inside = np.random.default_rng(0).random((3, 4, 5)) < 0.7
    place, cell = np.nonzero(inside.reshape(3, -1))
    sizes = {dim: {"y": 4, "x": 5}.get(dim, 2) for dim in dims}
    cover = Cover.of(3, place[::-1], cell[::-1], cell[::-1] + 1).through(("y", "x"), sizes)
    whole = np.broadcast_to(
        inside.reshape(3, *(sizes[dim] if dim in "yx" else 1 for dim in dims)), (3, *sizes.values())
    )
    np.testing.assert_array_equal(cells_of(cover, whole[0].size), whole.reshape(3, -1))
