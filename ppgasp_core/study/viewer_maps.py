"""Reads hazard.zarr for the report's viewer: cell by cell where that may fit, and else the worst of each block."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, isqrt, prod
from typing import Any

import numpy as np

from ..cluster.pool import Pool
from ..emulator.overview import overview, pooled, pooled_fields, shown_dims
from ..formats.crs import metres_in, parse_crs
from ..formats.maps import LON_LAT, positions_crs
from ..geometry import whole
from ..report.atlas import Layout, Sheet, StoredMaps
from ..report.packing import pack_array
from ..report.words import shortened
from ..results.base import Json
from ..store.fields import FieldStore
from ..store.layout import STORES
from ..surface.cells import AlongAxes, OnMesh, Scattered, Surface, areas_within, surface_of

_MOST_VALUES, _VALUES_TO_A_BYTE = 1 << 24, 6
"""What is worth reading: no more than memory holds easily, or than a mostly dry map compresses to."""
_MOST_BLOCKS, _MOST_FACES, _MOST_POINTS_IN_SERIES, _MOST_PIXELS_ACROSS = 2_000_000, 400_000, 100_000, 1000
_BLOCKS_TO_MEASURE_AREAS = 10_000
_LATTICE = 33


def viewer_maps(pool: Pool, store: FieldStore, names: list[str]) -> StoredMaps:
    dims = {name: STORES["hazard"][name].leading for name in names}
    labels = {dim: store.array(dim)[:].tolist() for dim in set().union(*dims.values())}
    reader = _Reader(pool, store, surface_of(store.geometry))
    return StoredMaps(
        {name: {dim: labels[dim] for dim in own} for name, own in dims.items()}, reader.sheets, reader.place()
    )


@dataclass(frozen=True)
class _Axis:
    """One side of a grid of cells or pixels."""

    name: str
    centres: Any
    labels: Any = None
    """Where the centres are only counted."""

    def cuts(self, block: int) -> Any:
        return np.append(np.arange(0, len(self.centres), block), len(self.centres))

    def edges(self, block: int) -> Any:
        if self.labels is not None:
            return self.cuts(block) - 0.5
        padded = np.pad(self.centres, 1, "reflect", reflect_type="odd")
        return ((padded[1:] + padded[:-1]) / 2)[self.cuts(block)]

    def middles(self, block: int) -> Any:
        cuts = self.cuts(block)
        first, last = cuts[:-1], cuts[1:] - 1
        return (first + last if self.labels is not None else self.centres[first] + self.centres[last]) / 2

    def names(self, block: int) -> list[str]:
        def name(at: int) -> str:
            label = self.labels[at]
            return f"{label:.7g}" if isinstance(label, float | np.floating) else shortened(str(label), 80)

        cuts = self.cuts(block)
        return [" to ".join(map(name, sorted({*ends}))) for ends in zip(cuts[:-1], cuts[1:] - 1, strict=True)]


def _factors(shape: list[int], most: int) -> list[int]:
    """The smallest blocks, as square as the shape allows, of which there are at most so many."""
    side = max(1, int((prod(shape) / most) ** (1 / len(shape))))
    while prod(ceil(size / side) for size in shape) > most:
        side += 1 + side // 50
    return [min(side, size) for size in shape]


def _at(x: float, y: float) -> str:
    return f"x = {x:.7g}, y = {y:.7g}"


@dataclass(frozen=True)
class _Reader:
    pool: Pool
    store: FieldStore
    surface: Surface | None

    def sheets(self, names: list[str], room: int) -> Iterator[Sheet]:
        maps = sum(prod(self._leading(name)) for name in names)
        most = int(np.clip(min(_MOST_VALUES, _VALUES_TO_A_BYTE * room) // maps, 1, _MOST_BLOCKS))
        if self._axes:
            dims, axes = list(self._axes), list(self._axes.values())
            most = most if len(axes) == 2 else min(most, _MOST_POINTS_IN_SERIES)
            blocks = _factors([len(axis.centres) for axis in axes], most)
            yield from self._coarser(axes, blocks, self._read(names, dims, blocks), "cells")
            return
        assert self.surface is not None
        if isinstance(self.surface, OnMesh | Scattered) and prod(self.surface.shape) <= min(most, _MOST_FACES):
            dims = list(self.surface.dims)
            yield self._sheet(self._own_cells, self._read(names, dims, [1] * len(dims)), len(dims))
        drawn = overview(self.pool, self.store, names, min(_MOST_PIXELS_ACROSS, isqrt(most)))
        axes = [_Axis(name, drawn[name].values) for name in "yx"]
        yield from self._coarser(axes, [1, 1], {name: drawn[name].values for name in names}, "pixels")

    def _leading(self, name: str) -> tuple[int, ...]:
        return tuple(self.store.array(name).shape[: -len(self.store.tiling.shape)])

    def _read(self, names: list[str], dims: list[str], blocks: list[int]) -> dict[str, Any]:
        """Over these dimensions in this order, with the worst along all others."""
        geometry, by_dim = self.store.geometry, dict(zip(dims, blocks, strict=True))
        factors = [by_dim.get(dim, size) for dim, size in geometry.sizes.items()]
        found = pooled_fields(self.pool, self.store, {name: whole(self._leading(name)) for name in names}, factors)
        order = [geometry.dims.index(dim) - len(geometry.dims) for dim in dims]
        shape = [ceil(geometry.sizes[dim] / block) for dim, block in by_dim.items()]
        return {
            name: np.moveaxis(values, order, range(-len(dims), 0)).reshape(*self._leading(name), *shape)
            for name, values in found.items()
        }

    @staticmethod
    def _sheet(layout: Layout, values: dict[str, Any], dims: int) -> Sheet:
        return Sheet(layout, {name: each.reshape(*each.shape[:-dims], -1) for name, each in values.items()})

    def _coarser(self, axes: list[_Axis], blocks: list[int], values: dict[str, Any], of: str) -> Iterator[Sheet]:
        shape = list(next(iter(values.values())).shape[-len(axes) :])
        factors = [1] * len(axes)
        while True:
            worst = {name: pooled(each, whole(tuple(shape)), factors, np.fmax)[1] for name, each in values.items()}
            sizes = [block * factor for block, factor in zip(blocks, factors, strict=True)]
            yield self._sheet(self._grid(axes, sizes, of), worst, len(axes))
            if (count := prod(ceil(size / factor) for size, factor in zip(shape, factors, strict=True))) == 1:
                return
            factors = _factors(shape, max(1, int(0.6 * count)))

    @cached_property
    def _axes(self) -> dict[str, _Axis]:
        """Rows and then columns, or a series. Empty for cells that must be drawn one by one."""
        geometry, surface = self.store.geometry, self.surface
        if surface is None:
            axes = {}
            for dim in shown_dims(geometry):
                counted, coord = range(geometry.sizes[dim]), geometry.coords.get(dim)
                units = coord.attrs.get("units") if coord is not None else None
                name = shortened(f"{dim} ({units})" if units else dim, 80)
                axes[dim] = _Axis(name, counted, counted if coord is None else coord.values)
            return axes
        if not isinstance(surface, AlongAxes):
            return {}
        y, x = (geometry.coords[name].values.astype(float) for name in geometry.position_names or ())
        x = np.unwrap(x, period=360) if surface.geographic else x
        if any(abs(np.sign(np.diff(axis)).sum()) < len(axis) - 1 for axis in (y, x)):
            return {}
        return {str(surface.y.dims[0]): _Axis("y", y), str(surface.x.dims[0]): _Axis("x", x)}

    def _note(self, coarsened: str = "") -> str:
        geometry = self.store.geometry
        shown = self.surface.dims if self.surface else self._axes
        hidden = [shortened(dim, 80) for dim, size in geometry.sizes.items() if dim not in shown and size > 1]
        notes = [f"Coarsened to fit the page: each value is the worst of {coarsened}."] * bool(coarsened)
        notes += [f"The worst over {', '.join(hidden)} is shown."] * bool(hidden)
        return " ".join([*notes, "hazard.zarr has every cell."]) if notes else ""

    def _grid(self, axes: list[_Axis], blocks: list[int], of: str) -> Layout:
        sides = list(zip(axes, blocks, strict=True))
        edges, middles = [axis.edges(block) for axis, block in sides], [axis.middles(block) for axis, block in sides]
        shape = tuple(map(len, middles))
        arrays = {f"{key}Edges": each for key, each in zip("xy", edges[::-1], strict=False)}
        arrays |= dict(zip("xy", middles[::-1], strict=False))
        size = " × ".join(f"{min(block, len(axis.centres)):,}" for axis, block in sides)
        coarsened = "the cells in a square" if of == "pixels" else f"a block of up to {size} cells" * (max(blocks) > 1)
        facts: Json = {"coarse": bool(coarsened)}
        if self.surface is None:
            facts["axes"] = [{"name": axis.name, "labels": axis.names(block)} for axis, block in sides]

            def labelled(cell: int) -> str:
                places = zip(facts["axes"], np.unravel_index(cell, shape), strict=True)
                return ", ".join(f"{axis['name']} {axis['labels'][at]}" for axis, at in places)

            return Layout("grid" if len(axes) == 2 else "series", arrays, self._note(coarsened), labelled, None, facts)
        areas = None
        if not coarsened or prod(shape) >= _BLOCKS_TO_MEASURE_AREAS:
            narrowing = np.cos(np.radians(middles[0])) if self.surface.geographic else 1
            areas = np.abs(np.outer(np.diff(edges[0]) * narrowing, np.diff(edges[1]))).ravel()

        def placed(cell: int) -> str:
            return _at(middles[1][cell % shape[1]], middles[0][cell // shape[1]])

        return Layout("grid", arrays, self._note(coarsened), placed, areas, facts)

    @cached_property
    def _own_cells(self) -> Layout:
        surface = self.surface
        assert isinstance(surface, OnMesh | Scattered)
        window = whole(surface.shape)
        x, y = surface.centres(window)
        areas = areas_within([(each.dims, each.values) for each in surface.area_factors()], surface.dims, window)
        facts: Json = {"bounds": list(map(float, surface.bounds()))}
        facts["counted"] = [(shortened(dim, 80), size) for dim, size in zip(surface.dims, surface.shape, strict=True)]
        if isinstance(surface, Scattered):
            kind, arrays = "points", {"x": x, "y": y, "reaches": surface.reaches()}
        else:
            mesh, kind = surface.mesh, "mesh"
            arrays = {"nodeX": mesh.x, "nodeY": mesh.y, "faces": mesh.faces}
            # The viewer can work out the usual centres, which are half of a mesh's bytes.
            if not np.allclose(mesh.centres(), (x, y), rtol=1e-9, atol=0):
                arrays |= {"x": x, "y": y}
            facts |= {"corners": mesh.faces.shape[1], "onNodes": mesh.on == "node"}
        return Layout(kind, arrays, self._note(), lambda cell: _at(x[cell], y[cell]), areas, facts)

    def place(self) -> Json:
        surface, crs = self.surface, positions_crs(self.store.geometry)
        if surface is None:
            return {"placed": False}
        if surface.geographic:
            return {"placed": True, "geographic": True}
        if crs is None:
            return {"placed": True, "metres": metres_in(surface.x.attrs.get("units"))}
        metres = parse_crs(crs).linear_units_factor[1] if parse_crs(crs).is_projected else None
        return {"placed": True, "metres": metres, "lattice": _lon_lat_lattice(crs, surface)}


def _lon_lat_lattice(crs: str, surface: Surface) -> Json | None:
    """Longitudes and latitudes for the viewer to interpolate, and the decimals to which that holds."""
    import pyproj

    corners = np.array([[np.nanmin(axis.values), np.nanmax(axis.values)] for axis in (surface.x, surface.y)])
    margin = np.ptp(corners, axis=1).max() / _LATTICE or 1
    west, south, east, north = bounds = (corners + np.array([-margin, margin])).T.ravel().tolist()
    x, y = np.meshgrid(np.linspace(west, east, 2 * _LATTICE - 1), np.linspace(south, north, 2 * _LATTICE - 1))
    try:
        lon, lat = pyproj.Transformer.from_crs(parse_crs(crs).to_wkt(), LON_LAT, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError:
        return None
    if not np.isfinite([lon, lat]).all():
        return None
    fine = np.array([np.unwrap(np.unwrap(lon, period=360), period=360, axis=0), lat])
    kept = fine[:, ::2, ::2]
    across, up = (kept[:, :, 1:] + kept[:, :, :-1]) / 2, (kept[:, 1:] + kept[:, :-1]) / 2
    error = np.abs(across - fine[:, ::2, 1::2]).max() + np.abs(up - fine[:, 1::2, ::2]).max()
    decimals = int(np.floor(-np.log10(max(2 * error, 1e-5))))
    lattice = {"bounds": bounds, "side": _LATTICE, "decimals": decimals, "values": pack_array(kept)}
    return lattice if decimals >= 0 else None
