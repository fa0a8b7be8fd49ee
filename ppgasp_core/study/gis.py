"""A store's maps for GIS programs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from operator import call
from typing import Any

import numpy as np

from .. import files
from ..emulator.overview import drawn_geometry, overview
from ..emulator.tiles.in_stores import resumed
from ..formats.maps import contour_polygons, positions_crs, write_geotiff
from ..formats.mesh_file import write_ugrid
from ..geometry import Geometry, Tiling, Window
from ..gp.arrays import blocks
from ..hazard.settings import HazardSettings
from ..paths import file_names
from ..results.base import Json
from ..store.fields import FieldStore
from ..store.layout import KIND_KEY, STORES
from ..store.workdir import Draft
from ..surface.canvas import Canvas, map_pixels
from ..surface.cells import Surface, surface_of
from .session import Session

_CONTOUR_SIDE = 2000
_CELLS_AT_ONCE, _MOST_MAPS_TO_A_TASK = 1 << 20, 6
_NAME_PARTS = {"years": "{}y", "return_period": "{}y", "threshold": "above_{}", "quantile": "q{}"}
"""How the numbers along a dimension appear in file names. The labels of any other dimension are users' text."""
NO_POSITIONS = (
    "The cells have no positions, so there is no GIS output. If the run files hold them, name them as in "
    'runs.coordinates = ["x", "y"].'
)


@dataclass(frozen=True)
class _Map:
    variable: str
    index: tuple[int, ...]
    name: str
    description: str


@dataclass(frozen=True)
class _Ground:
    geometry: Geometry
    surface: Surface | None = None
    canvas: Canvas | None = None
    """With the surface, unless the cells are an even grid already."""


def write_maps(
    session: Session, draft: Draft, store: FieldStore, names: list[str], settings: HazardSettings
) -> list[str]:
    """Writes what the geometry allows, and returns warnings about the rest."""
    geometry = store.geometry
    if geometry.position_names is None:
        return [NO_POSITIONS]
    write_geotiffs(session, draft, store, maps_of(store, names), "maps", settings.resolution)
    if geometry.crs is None:
        return [
            "The runs have no coordinate system, so the GeoTIFFs have none and no contours were written. Set runs.crs."
        ]
    if settings.contours:
        files.write_json(draft.out("maps/contours.geojson"), _contours(session, store, settings.contours), indent=None)
    return []


def maps_of(store: FieldStore, names: list[str], unnamed: str | None = None) -> list[_Map]:
    """Each map of these variables, named by its place along their leading dimensions but `unnamed`."""
    maps, labels_of = [], cache(lambda dim: labels_along(dim, store.array(dim)[:].tolist()))
    for name in names:
        declared = STORES[store.attributes[KIND_KEY]][name]
        axes = list(map(labels_of, declared.leading))
        for index in np.ndindex(*map(len, axes)):
            labels = [axis[at] for axis, at in zip(axes, index, strict=True)]
            stem = "_".join(
                [name, *(part for dim, (part, _) in zip(declared.leading, labels, strict=True) if dim != unnamed)]
            )
            maps.append(_Map(name, index, stem, declared.meaning + "".join(text for _, text in labels)))
    return maps


def labels_along(dim: str, values: list[Any]) -> list[tuple[str, str]]:
    """What each place along the dimension adds to a file's name, and to its description."""
    if dim in _NAME_PARTS:
        return [(_NAME_PARTS[dim].format(f"{value:.15g}"), "") for value in values]
    texts = list(map(str, values))
    return [(part, f": {text}") for part, text in zip(file_names(texts), texts, strict=True)]


def write_geotiffs(
    session: Session, draft: Draft, store: FieldStore, maps: list[_Map], folder: str, resolution: float | None
) -> None:
    """Into a folder of the draft, with mesh.nc if the cells are a mesh."""
    shared = store, session.pool.broadcast(ground_of, store, resolution), draft.out(folder)
    groups = blocks(len(maps), min(_MOST_MAPS_TO_A_TASK, _CELLS_AT_ONCE // store.geometry.cells))
    writers = [partial(write_mesh, maps)] * bool(store.geometry.mesh)
    writers += [partial(write_rasters, maps[some]) for some in groups]
    for _ in resumed(session.pool, session.progress, draft, "gis", "writing GeoTIFFs", call, writers, *shared):
        pass


def ground_of(store: FieldStore, resolution: float | None) -> _Ground:
    geometry = store.geometry
    if (geometry.map_dims and not resolution) or (surface := surface_of(geometry)) is None:
        return _Ground(geometry)
    return _Ground(geometry, surface, Canvas.of(surface, map_pixels(surface, resolution)))


def write_mesh(maps: list[_Map], store: FieldStore, ground: _Ground, folder: str) -> None:
    write_ugrid(files.join(folder, "mesh.nc"), ground.geometry, _on_mesh(maps, store, ground.geometry))


def write_rasters(maps: list[_Map], store: FieldStore, ground: _Ground, folder: str) -> None:
    for each in maps:
        _write_raster(each, store, ground, folder)


def _write_raster(item: _Map, store: FieldStore, ground: _Ground, folder: str) -> None:
    array, geometry, surface, canvas = store.array(item.variable), ground.geometry, ground.surface, ground.canvas
    about = item.description, array.attrs.get("units")
    path = files.join(folder, f"{item.name}.tif")
    if surface is None or canvas is None:
        write_geotiff(path, geometry, lambda window: array[(*item.index, *window)], *about)
        return
    drawn, slabs = drawn_geometry(geometry, surface, canvas.pixels), Tiling.with_cells(surface.shape, _CELLS_AT_ONCE)

    @lru_cache(1)
    def band(*place: int) -> Any:
        picture = np.full(len(canvas.owners), np.nan, "float32")
        for window in map(slabs.window, range(len(slabs))):
            parts = dict(zip(drawn.dims, place, strict=False)) | dict(zip(surface.dims, window, strict=True))
            values = array[(*item.index, *(parts[dim] for dim in geometry.dims))].ravel().astype("float32")
            pixels, cells = canvas.pairs(surface, window)
            np.fmax.at(picture, pixels, values[cells])
        return picture.reshape(canvas.pixels.shape)

    def read(window: Window) -> Any:
        return band(*(part.start for part in window[:-2]))[(*[None] * (len(window) - 2), *window[-2:])]

    write_geotiff(path, drawn, read, *about)


def _on_mesh(maps: list[_Map], store: FieldStore, geometry: Geometry) -> Iterator[tuple[str, Any, dict[str, str]]]:
    assert geometry.mesh is not None
    others = geometry.without(geometry.mesh.dim)
    for each in maps:
        array = store.array(each.variable)
        for place in np.ndindex(*others.shape):
            parts = dict(zip(others.dims, place, strict=True))
            name = "_".join([each.name, *map(str, place if others.cells > 1 else ())])
            values = array[(*each.index, *(parts.get(dim, slice(None)) for dim in geometry.dims))].astype("float32")
            # QGIS lists a map under its long name, which must be its own.
            yield (
                name,
                values,
                {"long_name": name, "comment": each.description, "units": array.attrs.get("units") or "1"},
            )


def _with_rim(values: Any) -> Any:
    """Contours end at the outermost pixels' centres, which would lose a thin channel of a mesh."""
    from scipy.ndimage import maximum_filter

    grown = maximum_filter(np.nan_to_num(values, nan=-1), 3)
    return np.where(np.isnan(values) & (grown >= 0), grown, values)


def _contours(session: Session, store: FieldStore, levels: list[float]) -> Json:
    geometry, crs = store.geometry, positions_crs(store.geometry)
    assert crs is not None
    count = int(np.prod(store.array("probability").shape[:2]))
    side = min(_CONTOUR_SIDE, int(np.sqrt(3e7 / count)))
    side = side if geometry.map_dims else min(side, 200 + 10 * int(np.sqrt(geometry.cells)))
    maps = overview(session.pool_for(geometry.cells), store, ["probability"], side)
    y, x = (maps[name].values.astype(float) for name in Geometry.of(maps["probability"]).position_names or ())
    features = []
    for period, years in enumerate(maps["years"].values.tolist()):
        for place, threshold in enumerate(maps["threshold"].values.tolist()):
            values = maps["probability"].values[period, place]
            areas = contour_polygons(y, x, values if geometry.map_dims else _with_rim(values), levels, crs)
            for level, polygons in zip(levels, areas, strict=True):
                if polygons:
                    properties = {
                        "years": years,
                        "threshold": threshold,
                        "probability": level,
                        "block_cells": maps.attrs["block"],
                    }
                    shape = {"type": "MultiPolygon", "coordinates": polygons}
                    features.append({"type": "Feature", "properties": properties, "geometry": shape})
    return {"type": "FeatureCollection", "features": features}
