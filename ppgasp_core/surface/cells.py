"""Cells along two axes, on a mesh or at scattered points, behind one interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..geometry import Geometry, Window
from ..grid_mapping import in_degrees
from ..mesh import Mesh
from .boxes import meeting

_NEIGHBOUR, _REACH = 6, 0.75
"""A scattered point stands for the ground within this share of the distance to this neighbour."""
_AT_ONCE = 1 << 20
_PIXELS_TO_A_POINT = 50


@dataclass(frozen=True)
class Pixels:
    """An even grid, with rows from the north."""

    west: float
    north: float
    size: float
    shape: tuple[int, int]

    @property
    def x(self) -> Any:
        return self.west + self.size * (np.arange(self.shape[1]) + 0.5)

    @property
    def y(self) -> Any:
        return self.north - self.size * (np.arange(self.shape[0]) + 0.5)

    @classmethod
    def over(cls, bounds: tuple[float, float, float, float], size: float) -> "Pixels":
        """`bounds` are west, south, east and north."""
        west, south, east, north = bounds
        rows, columns = (max(2, int(np.ceil(extent / size - 1e-6))) for extent in (north - south, east - west))
        return cls(west, north, size, (rows, columns))


class Surface(ABC):
    """Cells are counted along `dims`, the dimensions on which their positions depend, in the field's order."""

    def __init__(self, geometry: Geometry) -> None:
        assert geometry.position_names is not None
        self.y, self.x = (geometry.coords[name].astype(float, copy=False) for name in geometry.position_names)
        self.dims = tuple(dim for dim in geometry.dims if dim in (*self.y.dims, *self.x.dims))
        self.shape = tuple(geometry.sizes[dim] for dim in self.dims)
        self.geographic, self.is_even = in_degrees(geometry), geometry.map_dims is not None
        self.first_longitude = _first_longitude(self.x.values) if self.geographic else None
        self.x = self.x.copy(data=self.turned(self.x.values))

    def turned(self, east: Any) -> Any:
        """Longitudes by whole turns, so that the cells lie in one piece. Other eastings stay."""
        if self.first_longitude is None:
            return east
        return east - 360 * np.floor((east - self.first_longitude) / 360)

    def centres(self, window: Window) -> tuple[Any, Any]:
        """East and north of the cells in a window over `dims`."""
        parts = dict(zip(self.dims, window, strict=True))
        sizes = {dim: part.stop - part.start for dim, part in parts.items()}
        x, y = (each.isel(parts, missing_dims="ignore").set_dims(sizes).transpose(*sizes) for each in (self.x, self.y))
        return x.values.ravel(), y.values.ravel()

    def on_map(self, east: Any) -> Any:
        """Like `turned`, but the outermost cells of a whole globe may reach over the cut."""
        east = self.turned(east)
        return east - 360 * (east > self.bounds()[2]) if self.geographic else east

    def cell_at(self, east: float, north: float) -> int | None:
        cell = int(self.cells_at(np.array([east], float), np.array([north], float))[0])
        return None if cell < 0 else cell

    def area_factors(self) -> list[xr.Variable]:
        """Their product is in proportion to the cells' areas. There are none where all are alike."""
        narrowing = [self.y.copy(data=np.cos(np.radians(self.y.values)))] * self.geographic
        factors = [
            (each.dims, np.nan_to_num(each.values)) for each in ([] if self.is_even else self._areas()) + narrowing
        ]
        return [
            xr.Variable(dims, (values / values.mean()).astype("float32"))
            for dims, values in factors
            if np.ptp(values) > 0.01 * values.max()
        ]

    @abstractmethod
    def _areas(self) -> list[xr.Variable]: ...

    @abstractmethod
    def cells_at(self, east: Any, north: Any) -> Any:
        """The cell that covers each point, or -1."""

    def owners(self, pixels: Pixels) -> Any:
        """The cell at each pixel's centre, or -1."""
        return self.cells_at(pixels.x, pixels.y[:, None])

    @abstractmethod
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north."""

    def closest(self) -> float:
        """The least distance between two cells' centres; infinite for a single place."""
        gaps = np.concatenate([self._tree.query(self._tree.data[some], [2])[0][:, 0] for some in _parts(self._tree.n)])
        return float(gaps[gaps > 0].min(initial=np.inf))

    @cached_property
    def _known(self) -> tuple[Any, Any]:
        """The cells that have a position, and those positions."""
        points = np.column_stack(self.centres(tuple(slice(0, size) for size in self.shape)))
        cells = np.flatnonzero(np.isfinite(points).all(axis=1))
        return cells, points[cells]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._known[1], balanced_tree=False, compact_nodes=False)


def _parts(count: int) -> list[slice]:
    return [slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)]


def _first_longitude(longitudes: Any) -> float:
    """Where the circle is cut: in the widest stretch without cells, or for a whole globe at the antimeridian."""
    known = longitudes[np.isfinite(longitudes)]
    degrees = np.flatnonzero(np.bincount(np.floor(known).astype(int) % 360, minlength=360))
    gaps = np.diff(degrees, append=degrees[0] + 360)
    if gaps.max() < 20:
        return -180.0
    start = (degrees[(gaps.argmax() + 1) % len(degrees)] + 180) % 360 - 180
    return float(start - (gaps.max() - 1) / 2)


def edges_of(centres: Any) -> Any:
    """Midway between the centres along the first axis, and as far beyond the outer ones."""
    padded = np.concatenate([2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]])
    return (padded[1:] + padded[:-1]) / 2


class AlongAxes(Surface):
    """Rows and columns, evenly spaced or not."""

    @cached_property
    def axes(self) -> list[tuple[Any, Any]]:
        """For north and then east: the order of the cells, and their ascending edges."""
        return [(order := np.argsort(axis.values), edges_of(axis.values[order])) for axis in (self.y, self.x)]

    def _areas(self) -> list[xr.Variable]:
        axes = zip((self.y, self.x), self.axes, strict=True)
        return [xr.Variable(axis.dims, np.diff(edges)[np.argsort(order)]) for axis, (order, edges) in axes]

    def cells_at(self, east: Any, north: Any) -> Any:
        found = []
        for (order, edges), along in zip(self.axes, (north, self.on_map(east)), strict=True):
            places = order[np.clip(np.searchsorted(edges, along) - 1, 0, len(order) - 1)]
            found.append(np.where((edges[0] <= along) & (along <= edges[-1]), places, -1))
        cells = self.numbered(*found)
        cells[(found[0] < 0) | (found[1] < 0)] = -1
        return cells

    def numbered(self, rows: Any, columns: Any) -> Any:
        """The cells at these positions along the north and east axes."""
        return rows * self.shape[1] + columns if self.y.dims[0] == self.dims[0] else columns * self.shape[1] + rows

    def bounds(self) -> tuple[float, float, float, float]:
        (_, y), (_, x) = self.axes
        return x[0], y[0], x[-1], y[-1]

    def closest(self) -> float:
        return float(min(np.min(gaps[gaps > 0]) for gaps in (np.diff(edges) for _, edges in self.axes)))


class OnMesh(Surface):
    """A mesh, or a curvilinear grid as its quadrilaterals."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        if geometry.mesh and self.dims == (geometry.mesh.dim,):
            own = geometry.mesh
            self.mesh = Mesh(own.dim, own.on, self.turned(own.x), own.y, own.faces)
            # A face across the antimeridian has the mean of its stored longitudes on the far side of the globe.
            if self.geographic and np.ptp(own.x) > 180 and own.on == "face":
                east = self.mesh.centres()[0]
                east[self._seam[0]] = self.turned(self._seam[1].centres()[0])
                self.x = self.x.copy(data=east)
            return
        whole = tuple(slice(0, size) for size in self.shape)
        x, y = (edges_of(edges_of(each.reshape(self.shape)).T).T for each in self.centres(whole))
        nodes = np.arange(x.size, dtype="int32").reshape(x.shape)
        corners = nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]
        self.mesh = Mesh("", "face", x.ravel(), y.ravel(), np.column_stack([each.ravel() for each in corners]))

    @cached_property
    def _seam(self) -> tuple[Any, Mesh]:
        """The faces of a whole globe that lie across the cut, and those faces in one piece with nodes of their own."""
        mesh, across = self.mesh, np.zeros(len(self.mesh.faces), bool)
        if self.geographic and np.ptp(mesh.x) > 180:
            across = np.ptp(mesh.x[np.where(mesh.faces < 0, mesh.faces[:, :1], mesh.faces)], axis=1) > 180
        corners = mesh.faces[across]
        x = mesh.x[corners[:, :1]] + (mesh.x[corners] - mesh.x[corners[:, :1]] + 180) % 360 - 180
        own = np.where(corners < 0, -1, np.arange(corners.size).reshape(corners.shape)).astype("int32")
        return np.flatnonzero(across), Mesh("", "face", x.ravel(), mesh.y[corners].ravel(), own)

    def _areas(self) -> list[xr.Variable]:
        mesh, areas = self.mesh, np.zeros(len(self.mesh.faces))
        for some in _parts(len(areas)):
            corners = np.where(mesh.faces[some] < 0, mesh.faces[some, :1], mesh.faces[some])
            x, y = (nodes[corners] - nodes[corners[:, :1]] for nodes in (mesh.x, mesh.y))
            x = (x + 180) % 360 - 180 if self.geographic else x
            areas[some] = np.abs(np.sum(x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1], axis=1)) / 2
        if mesh.on == "node":
            shares = areas / np.maximum(np.sum(mesh.faces >= 0, axis=1), 1)
            areas = sum(np.bincount(at[at >= 0], shares[at >= 0], len(mesh.x)) for at in mesh.faces.T) + 0 * mesh.x
        return [xr.Variable(self.dims, areas.reshape(self.shape))]

    @cached_property
    def unbroken(self) -> tuple[Mesh, Any]:
        """The mesh with every face in one piece, and which of the cells' nodes each of its nodes is."""
        mesh, (across, seam) = self.mesh, self._seam
        nodes = np.append(np.arange(len(mesh.x)), mesh.faces[across])
        if len(across):
            faces = mesh.faces.copy()
            faces[across] = np.where(seam.faces < 0, -1, seam.faces + len(mesh.x))
            mesh = Mesh(mesh.dim, mesh.on, np.append(mesh.x, seam.x), np.append(mesh.y, seam.y), faces)
        return mesh, nodes

    @cached_property
    def boxes(self) -> Any:
        """Of the faces; NaN for one without an area."""
        mesh = self.unbroken[0]
        boxes = np.tile([[np.inf], [np.inf], [-np.inf], [-np.inf]], len(mesh.faces))
        for corner in mesh.faces.T:
            corner = np.where(corner < 0, mesh.faces[:, 0], corner)
            at = np.array([mesh.x[corner], mesh.y[corner]])
            np.minimum(boxes[:2], at, out=boxes[:2])
            np.maximum(boxes[2:], at, out=boxes[2:])
        boxes[:, (mesh.faces[:, 2] < 0) | ~np.isfinite(boxes).all(axis=0)] = np.nan
        return boxes

    def cells_at(self, east: Any, north: Any) -> Any:
        from .painting import SLACK, nearest_corners  # Late, as it loads the compiler.

        (mesh, nodes), cells = self.unbroken, np.full(len(east), -1)
        sizes = np.sum(self.boxes[2:] - self.boxes[:2], axis=0)
        slack = SLACK * np.fmax.reduce(sizes)
        for turn in (0, -360, 360) if len(self._seam[0]) else (0,):
            x = np.where(cells < 0, self.on_map(east) + turn, np.nan)
            for point, face in meeting(np.array([x - slack, north - slack, x + slack, north + slack]), self.boxes):
                node = nearest_corners(mesh.x, mesh.y, mesh.faces[face], x[point], north[point], sizes[face])
                # On an edge the later face has it, as in the pictures.
                cells[point[node >= 0]] = (nodes[node] if mesh.on == "node" else face)[node >= 0]
        return cells

    def owners(self, pixels: Pixels) -> Any:
        from .painting import paint_faces  # Late, as it loads the compiler.

        def painted(mesh: Mesh, turn: float) -> Any:
            owners, widest = np.full(pixels.shape, -1, "int32"), 180 / pixels.size if self.geographic else 1e300
            columns, rows = (
                (mesh.x + turn - pixels.west) / pixels.size - 0.5,
                (pixels.north - mesh.y) / pixels.size - 0.5,
            )
            paint_faces(columns, rows, mesh.faces, self.mesh.on == "node", widest, owners)
            return owners

        owners, (faces, seam) = painted(self.mesh, 0), self._seam
        cells = self.mesh.faces[faces].ravel() if self.mesh.on == "node" else faces
        for turn in (-360, 0, 360) if len(faces) else ():
            found = painted(seam, turn)
            owners[found >= 0] = cells[found[found >= 0]]
        return owners

    def bounds(self) -> tuple[float, float, float, float]:
        x, y = np.add([0, 360], self.first_longitude or 0) if len(self._seam[0]) else self.mesh.x, self.mesh.y
        return np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)


class Scattered(Surface):
    @cached_property
    def _reaches(self) -> Any:
        tree, neighbour = self._tree, min(_NEIGHBOUR + 1, self._tree.n)
        return _REACH * np.concatenate([tree.query(tree.data[some], [neighbour])[0][:, 0] for some in _parts(tree.n)])

    def _areas(self) -> list[xr.Variable]:
        """Of the ground that is nearest to each point, within its reach."""
        west, south, east, north = bounds = self.bounds()
        count = np.clip(_PIXELS_TO_A_POINT * self._tree.n, 1 << 14, 4 * _AT_ONCE)
        owners = self.owners(Pixels.over(bounds, np.sqrt((east - west) * (north - south) / count)))
        areas = np.maximum(np.bincount(owners[owners >= 0], minlength=np.prod(self.shape)), 0.5)
        return [xr.Variable(self.dims, areas.reshape(self.shape))] if count > 4 * self._tree.n else []

    def reaches(self) -> Any:
        """How far the ground of each cell may extend; 0 for one with no position."""
        return np.bincount(self._known[0], self._reaches, np.prod(self.shape))

    def nearest(self, east: float, north: float) -> int:
        return int(self._known[0][self._tree.query([self.turned(east), north])[1]])

    @cached_property
    def boxes(self) -> Any:
        """Of the ground that each known point may stand for. A lone point has a speck."""
        reaches = np.maximum(self._reaches, 1e-7)
        return np.concatenate([self._tree.data.T - reaches, self._tree.data.T + reaches])

    def neighbours(self, points: Any, count: int) -> tuple[Any, Any]:
        """For some of the known points: their cells, and the positions of each and then of the nearest others."""
        nearest = self._tree.query(self._tree.data[points], range(1, min(count + 1, self._tree.n) + 1))[1]
        return self._known[0][points], self._tree.data[nearest]

    def cells_at(self, east: Any, north: Any) -> Any:
        cells, known = np.full(len(east), -1), np.isfinite(east + north)
        points = np.column_stack([self.turned(east[known]), north[known]])
        distances, found = self._tree.query(points, distance_upper_bound=1.001 * self._reaches.max() + 1e-9)
        found = np.minimum(found, self._tree.n - 1)
        cells[known] = np.where(distances <= self._reaches[found] + 1e-9, self._known[0][found], -1)
        return cells

    def owners(self, pixels: Pixels) -> Any:
        owners, step = np.empty(pixels.shape, "int32"), max(1, _AT_ONCE // pixels.shape[1])
        for top in range(0, len(owners), step):
            east, north = np.meshgrid(pixels.x, pixels.y[top : top + step])
            owners[top : top + step] = self.cells_at(east.ravel(), north.ravel()).reshape(east.shape)
        return owners

    def bounds(self) -> tuple[float, float, float, float]:
        margins = self._reaches[:, None] if self._reaches.any() else 0.5
        (west, south), (east, north) = (
            np.min(self._tree.data - margins, axis=0),
            np.max(self._tree.data + margins, axis=0),
        )
        return west, south, east, north


def surface_of(geometry: Geometry) -> Surface | None:
    """None where the cells have no positions."""
    if geometry.position_names is None:
        return None
    y, x = (geometry.coords[name] for name in geometry.position_names)
    known = [np.isfinite(each.values) for each in (y, x)]
    if not all(each.any() for each in known):
        return None
    sizes = [geometry.sizes[str(dim)] for dim in {*y.dims, *x.dims}]
    if geometry.mesh and y.dims == x.dims == (geometry.mesh.dim,):
        return OnMesh(geometry)
    if len(sizes) != 2 or min(sizes) < 2 or not all(each.all() for each in known):
        return Scattered(geometry)
    return AlongAxes(geometry) if y.ndim == x.ndim == 1 else OnMesh(geometry)


def area_factors(geometry: Geometry) -> list[xr.Variable]:
    surface = surface_of(geometry)
    return surface.area_factors() if surface else []


def areas_within(factors: list[Any], dims: tuple[str, ...], window: Window) -> Any:
    """The relative areas of a window's cells. A factor is its dimensions, and an array that can be sliced."""
    parts = dict(zip(dims, window, strict=True))
    areas = xr.Variable(dims, np.ones([part.stop - part.start for part in window], "float32"))
    for own, values in factors:
        areas *= xr.Variable(own, values[tuple(parts[dim] for dim in own)])
    return areas.values.ravel()
