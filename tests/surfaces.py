"""Small fields of every kind, each with its cells as Shapely polygons that owe nothing to our code."""

import numpy as np
import shapely
import xarray as xr
from scipy.spatial import Delaunay, distance_matrix
from synthetic import CRS

from ppgasp_core.geometry import Geometry
from ppgasp_core.mesh import Mesh

ORIGIN = np.array([500_000, 2_000_000])
KINDS = ["even", "uneven", "curved", "face", "node", "scattered"]


def cells_of(cover, count):
    """Places × cells, after a check of the stretches' order."""
    order = cover.place * (count + 1)
    assert (np.diff(np.column_stack([order + cover.start, order + cover.stop]).ravel()) > 0).all()
    covered = np.zeros((cover.places, count), bool)
    for place, start, stop in zip(cover.place, cover.start, cover.stop, strict=True):
        covered[place, start:stop] = True
    return covered


def nearest_ground(points):
    frame = shapely.box(*ORIGIN - 1000, *ORIGIN + 1000)
    return shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), extend_to=frame, ordered=True))


def ground(kind):
    """About 120 by 90 metres from ORIGIN."""
    points = ORIGIN + np.random.default_rng(0).random((60, 2)) ** [1.4, 1] * [120, 90]
    if kind == "scattered":
        coords = {name: xr.Variable("point", at) for name, at in zip("xy", points.T, strict=True)}
        reaches = 0.75 * np.sort(distance_matrix(points, points))[:, 6]
        angles = (np.arange(32) + 0.5) * np.pi / 16
        disc = np.column_stack([np.cos(angles), np.sin(angles)]) / np.cos(np.pi / 32)
        discs = shapely.polygons(points[:, None] + reaches[:, None, None] * disc)
        return Geometry(("point",), (60,), coords, CRS), shapely.intersection(nearest_ground(points), discs)
    if kind in ("face", "node"):
        return _mesh(points, kind)
    if kind == "uneven":
        x, y = ORIGIN[0] + np.array([110, 80, 60, 50, 44, 30, 10.0]), ORIGIN[1] + np.array([5, 12, 30, 38, 75.0])
        east, north = (np.convolve(np.pad(at, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid") for at in (x, y))
        cells = shapely.box(east[1:, None], north[:-1], east[:-1, None], north[1:]).ravel()
        return Geometry(("x", "y"), (7, 5), Geometry.grid(y, x).coords, CRS), cells
    rows, columns = np.indices((9, 12))

    def at(row, column):
        bend = 0.3 * row * column * (kind == "curved")
        return ORIGIN + np.dstack([10 * column + bend, 90 - 10 * row + bend / 2])

    corners = [at(rows + down, columns + right) for down, right in ((0, 0), (0, 1), (1, 1), (1, 0))]
    cells, middles = shapely.polygons(np.stack(corners, axis=2)).ravel(), at(rows + 0.5, columns + 0.5)
    if kind == "even":
        return Geometry.grid(middles[:, 0, 1], middles[0, :, 0], CRS), cells
    coords = {name: xr.Variable(("i", "j"), middles[..., axis]) for axis, name in enumerate("xy")}
    return Geometry(("i", "j"), (9, 12), coords, CRS), cells


def _mesh(points, on):
    """Triangles in both directions round a hole, and beside them a face that is not convex."""
    triangles = Delaunay(points).simplices
    triangles = triangles[np.hypot(*(points[triangles].mean(axis=1) - ORIGIN - [60, 45]).T) > 15]
    triangles[::2] = triangles[::2, ::-1]
    points = np.vstack([points, ORIGIN + np.array([[135, 0], [125, 20], [135, 90], [121, 80], [121.5, 10]])])
    faces = np.vstack([np.pad(triangles, ((0, 0), (0, 2)), constant_values=-1), np.arange(60, 65)])
    cells = np.array([shapely.Polygon(points[face[face >= 0]]) for face in faces])
    if on == "node":
        pieces = [[] for _ in points]
        for face, cell in zip(faces, cells, strict=True):
            for node, near in zip(face, nearest_ground(points[face[face >= 0]]), strict=False):
                pieces[node].append(cell & near)
        cells = np.array([shapely.union_all(each) for each in pieces])
    return Geometry((on,), (len(cells),), crs=CRS).on_mesh(Mesh.of(on, on, *points.T, faces)), cells
