"""The hazard maps for GIS programs, in maps/."""

import numpy as np

from .. import files
from ..emulator.overview import overview
from ..emulator.tiles.in_stores import resumed
from ..formats.maps import contour_polygons, write_geotiff
from ..geometry import Geometry
from ..results.base import Json
from ..store.fields import FieldStore
from ..store.layout import STORES
from ..store.workdir import Draft
from .session import Session

_CONTOUR_SIDE = 2000
_NAME_PARTS = {"years": "{}y", "threshold": "above_{}", "quantile": "q{}"}


def write_maps(session: Session, draft: Draft, store: FieldStore, names: list[str], contours: list[float]) -> list[str]:
    """Writes what the geometry allows, and returns warnings about the rest."""
    geometry = store.geometry
    if geometry.map_dims is None:
        return []
    axes = {dim: store.array(dim)[:] for name in names for dim in STORES["hazard"][name].leading}
    maps = []
    for name in names:
        dims = STORES["hazard"][name].leading
        for index in np.ndindex(*(len(axes[dim]) for dim in dims)):
            parts = [_NAME_PARTS[dim].format(f"{axes[dim][at]:.15g}") for dim, at in zip(dims, index, strict=True)]
            maps.append((name, index, draft.out(f"maps/{'_'.join([name, *parts])}.tif")))
    shared = store, session.pool.broadcast(geometry_of, store)
    for _ in resumed(session.pool, session.progress, draft, "geotiffs", "writing GeoTIFFs", write_map, maps, *shared):
        pass
    if geometry.crs is None:
        return [
            "The runs have no coordinate system, so the GeoTIFFs have none and no contours were written. Set runs.crs."
        ]
    if contours:
        files.write_json(draft.out("maps/contours.geojson"), _contours(session, store, contours), indent=None)
    return []


def geometry_of(store: FieldStore) -> Geometry:
    return store.geometry


def write_map(item: tuple[str, tuple[int, ...], str], store: FieldStore, geometry: Geometry) -> None:
    name, index, path = item
    array = store.array(name)
    write_geotiff(
        path,
        geometry,
        lambda window: array[(*index, *window)],
        array.attrs["long_name"],
        array.attrs.get("units"),
    )


def _contours(session: Session, store: FieldStore, levels: list[float]) -> Json:
    geometry = store.geometry
    assert geometry.map_dims is not None and geometry.crs is not None
    count = int(np.prod(store.array("probability").shape[:2]))
    side = min(_CONTOUR_SIDE, int(np.sqrt(3e7 / count)))
    maps = overview(session.pool, store, ["probability"], side)
    y, x = (maps[dim].values.astype(float) for dim in geometry.map_dims)
    features = []
    for period, years in enumerate(maps["years"].values.tolist()):
        for place, threshold in enumerate(maps["threshold"].values.tolist()):
            for level in levels:
                if polygons := contour_polygons(y, x, maps["probability"].values[period, place], level, geometry.crs):
                    properties = {
                        "years": years,
                        "threshold": threshold,
                        "probability": level,
                        "block_cells": maps.attrs["block"],
                    }
                    shape = {"type": "MultiPolygon", "coordinates": polygons}
                    features.append({"type": "Feature", "properties": properties, "geometry": shape})
    return {"type": "FeatureCollection", "features": features}
