"""The cells of the sites, regions and exposed places that a hazard study names."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, listing, nearest
from ...formats.blame import blamed_on
from ...formats.crs import projection
from ...formats.features import place_files as place_files
from ...formats.features import read_features
from ...formats.maps import LON_LAT, positions_crs
from ...geometry import Geometry, Tiling
from ...hazard.settings import ExposureSettings, HazardSettings, PlaceSettings
from ...runs.sources import open_mask
from ...surface.cells import Scattered, Surface, surface_of
from ...surface.cover import Cover
from .from_features import feature_layer, region_cover
from .from_raster import raster_layer
from .layer import Layer as Layer

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Places:
    sites: dict[str, tuple[int, ...]]
    regions: Layer
    exposure: dict[str, Layer]


def find_places(settings: HazardSettings, geometry: Geometry, resample: bool) -> Places:
    surface = surface_of(geometry) if settings.sites or settings.regions or settings.exposure else None
    indices = locate({f"hazard.sites.{name}": place for name, place in settings.sites.items()}, geometry, surface)
    sites, exposure = dict(zip(settings.sites, indices, strict=True)), {}
    regions = _regions(settings.regions, geometry, surface, resample)
    for name, entry in settings.exposure.items():
        with blamed_on(f"hazard.exposure.{name}"):
            exposure[name] = _exposed(entry, geometry, surface).told_as(f"hazard.exposure.{name}")
    return Places(sites, regions, exposure)


def _exposed(entry: ExposureSettings, geometry: Geometry, surface: Surface | None) -> Layer:
    if surface is None:
        raise InputError("the runs have no x and y coordinates to place it by. Set runs.coordinates")
    with blamed_on(entry.file):
        features = read_features(entry.file, entry.layer, entry.crs, entry.decimal, positions_crs(geometry))
        if features is None:
            return raster_layer(entry, geometry, surface)
        return feature_layer(features, entry, geometry, surface)


def _regions(paths: dict[str, str], geometry: Geometry, surface: Surface | None, resample: bool) -> Layer:
    stretches, shares, warnings = [np.zeros((3, 0), int)], np.ones(len(paths)), []
    for at, (name, path) in enumerate(paths.items()):
        with blamed_on(f"hazard.regions.{name}"):
            if (drawn := region_cover(path, geometry, surface)) is None:
                start, stop = _mask_stretches(path, geometry, resample)
            else:
                start, stop, shares[at] = drawn.cover.start, drawn.cover.stop, drawn.share_on_map[0]
                warnings += drawn.told_as(f"hazard.regions.{name}").warnings
        stretches.append(np.array([np.full(len(start), at), start, stop]))
    cover, nowhere = Cover.of(len(paths), *np.hstack(stretches)), np.full((len(paths), 2), np.nan)
    return Layer(cover, np.ones(len(paths)), None, list(paths), nowhere, shares, 0.0, warnings)


def _mask_stretches(path: str, geometry: Geometry, resample: bool) -> Any:
    tiling, changes = Tiling.with_cells(geometry.shape, _CELLS_AT_ONCE), []
    with open_mask(path, geometry, resample) as mask:
        for tile in range(len(tiling)):
            changed = np.diff(mask.read(tiling.window(tile)).ravel(), prepend=False, append=False)
            changes.append(tiling.cell_range(tile).start + np.flatnonzero(changed))
    return np.concatenate(changes).reshape(-1, 2).T


def locate(places: dict[str, PlaceSettings], geometry: Geometry, surface: Surface | None) -> list[tuple[int, ...]]:
    """The index of the cell at each place. The keys say in errors where a place was given."""
    found = []
    on_ground = _ground_indices(
        {key: at for key, at in places.items() if (at.x, at.lon) != (None, None)}, geometry, surface
    )
    for key, place in places.items():
        with blamed_on(key):
            index = {dim: _labelled(geometry, dim, label) for dim, label in place.at.items()} | on_ground.get(key, {})
            if open_dims := [dim for dim, size in geometry.sizes.items() if dim not in index and size > 1]:
                raise InputError(f"it does not say where along {listing(open_dims)}. Add at = {{ {open_dims[0]} = … }}")
        found.append(tuple(index.get(dim, 0) for dim in geometry.dims))
    return found


def _labelled(geometry: Geometry, dim: str, label: str | float) -> int:
    if dim not in geometry.dims:
        raise InputError(f"the runs have no dimension {dim!r}. {nearest(dim, geometry.dims)}")
    labels = geometry.coords[dim].values if dim in geometry.coords else np.arange(geometry.sizes[dim])
    if isinstance(label, str) and dim in geometry.coords:
        decoded = xr.decode_cf(xr.Dataset(coords={dim: geometry.coords[dim]}), decode_timedelta=False)[dim].values
        if decoded.dtype.kind == "M":
            labels = decoded
            with contextlib.suppress(ValueError):
                label = str(np.datetime64(label).astype(labels.dtype))
    numeric = labels.dtype.kind in "iuf" and not isinstance(label, str)
    found = np.flatnonzero(
        np.isclose(labels, label, rtol=2e-7, atol=0) if numeric else labels.astype(str) == str(label)
    )
    if not len(found):
        raise InputError(f"{dim} has no label {label!r}. It has {listing(labels[:1000], 5)}")
    return int(found[np.abs(labels[found] - float(label)).argmin()] if numeric else found[0])


def position_of(place: PlaceSettings, geometry: Geometry) -> tuple[float, float]:
    """East and north, in the runs' coordinates."""
    east, north = place.x, place.y
    if place.lon is not None:
        if (crs := positions_crs(geometry)) is None:
            raise InputError("the runs have no coordinate system. Set runs.crs, or give x and y")
        east, north = projection(LON_LAT, crs)(np.array([place.lon]), np.array([place.lat]))[:, 0].tolist()
    assert east is not None and north is not None
    return east, north


def _ground_indices(
    places: dict[str, PlaceSettings], geometry: Geometry, surface: Surface | None
) -> dict[str, dict[str, int]]:
    """All at once, as each search of a mesh passes over its faces."""
    positions, found = [], {}
    for key, place in places.items():
        with blamed_on(key):
            if surface is None:
                raise InputError(
                    "the runs have no x and y coordinates. Name the cell with at = { … }, or set runs.coordinates"
                )
            positions.append(position_of(place, geometry))
    if surface is None or not positions:
        return {}
    for key, (x, y), cell in zip(places, positions, surface.cells_at(*np.array(positions, float).T), strict=True):
        with blamed_on(key):
            index = np.unravel_index(cell if cell >= 0 else _nearest(x, y, surface), surface.shape)
        found[key] = dict(zip(surface.dims, map(int, index), strict=True))
    return found


def _nearest(x: float, y: float, surface: Surface) -> int:
    """For a site that no cell covers. Only among scattered points does another stand in."""
    west, south, east, north = surface.bounds()
    if not (west <= surface.on_map(x) <= east and south <= y <= north):
        raise InputError(
            f"it lies off the map: x = {x:.10g}, y = {y:.10g} is not within {west:.10g} to {east:.10g} and "
            f"{south:.10g} to {north:.10g}. Check it"
        )
    if not isinstance(surface, Scattered):
        raise InputError(f"it lies off the mesh: no cell covers x = {x:.10g}, y = {y:.10g}. Check it")
    return surface.nearest(x, y)


def masked_site(name: str) -> InputError:
    return InputError(f"hazard.sites.{name}: its cell is masked or has no data. Move the site, or change the mask.")
