"""Named sites and regions: which cells they are, and whether an event reaches them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, listing, nearest
from ...formats.areas import covered, is_geojson, positions, read_polygons, share_on_map
from ...formats.crs import reproject_points
from ...formats.maps import LON_LAT
from ...formats.readers import blamed_on
from ...geometry import Geometry, Window, whole
from ...gp.arrays import Array
from ...hazard.sampling import BLOCK_SAMPLES
from ...hazard.settings import HazardSettings, PlaceSettings
from ...hazard.tally import ChanceTally, Question, Tally, Weights
from ...runs.sources import open_mask
from .counting import Watcher
from .stream import EventBlock, EventStream


def locate(place: PlaceSettings, geometry: Geometry) -> tuple[int, ...]:
    """The index of the cell at a place."""
    index = {dim: _labelled(geometry, dim, label) for dim, label in place.at.items()}
    if place.x is not None or place.lon is not None:
        index |= _nearest_cell(place, geometry)
    if open_dims := [dim for dim, size in geometry.sizes.items() if dim not in index and size > 1]:
        raise InputError(f"it does not say where along {listing(open_dims)}. Add at = {{ {open_dims[0]} = … }}")
    return tuple(index.get(dim, 0) for dim in geometry.dims)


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
        if geometry.crs is None:
            raise InputError("the runs have no coordinate system. Set runs.crs, or give x and y")
        (east,), (north,) = reproject_points(LON_LAT, geometry.crs, [place.lon], [place.lat])
    assert east is not None and north is not None
    return east, north


def _nearest_cell(place: PlaceSettings, geometry: Geometry) -> dict[str, int]:
    if geometry.position_names is None:
        raise InputError("the runs have no x and y coordinates. Name the cell with at = { … }")
    (east, north), index = position_of(place, geometry), {}
    for name, value in zip(geometry.position_names, (north, east), strict=True):
        coord = geometry.coords[name]
        low, high = float(np.nanmin(coord.values)), float(np.nanmax(coord.values))
        margin = (high - low) / max(1, coord.size - 1) / 2 if name in geometry.dims else 0
        if not low - margin <= value <= high + margin:
            raise InputError(
                f"it lies off the map: {name} = {value:.10g} is not within {low:.10g} to {high:.10g}. Check it"
            )
        if name in geometry.dims:
            index[name] = int(np.abs(coord.values - value).argmin())
    if len(index) == 2:
        return index
    y, x = positions(geometry, whole(geometry.shape))
    closest = np.nanargmin(np.hypot(y.values - north, x.values - east))
    return dict(zip(y.dims, map(int, np.unravel_index(closest, y.shape)), strict=True))


@dataclass(frozen=True)
class Region:
    path: str
    polygons: list[dict[str, Any]] | None
    resample: bool

    @classmethod
    def read(cls, path: str, geometry: Geometry, resample: bool) -> "Region":
        region = cls(path, read_polygons(path, geometry) if is_geojson(path) else None, resample)
        region.cells(geometry, tuple(slice(0, 1) for _ in geometry.dims))
        return region

    def cells(self, geometry: Geometry, window: Window) -> Array:
        if self.polygons is not None:
            return covered(self.polygons, geometry, window).ravel()
        with open_mask(self.path, geometry, self.resample) as mask:
            return mask.read(window).ravel()


def find_places(
    settings: HazardSettings, geometry: Geometry, resample: bool
) -> tuple[dict[str, tuple[int, ...]], list[Region]]:
    sites, regions = {}, []
    for name, place in settings.sites.items():
        with blamed_on(f"hazard.sites.{name}"):
            sites[name] = locate(place, geometry)
    for name, path in settings.regions.items():
        with blamed_on(f"hazard.regions.{name}"):
            regions.append(Region.read(path, geometry, resample))
    return sites, regions


def masked_site(name: str) -> InputError:
    return InputError(f"hazard.sites.{name}: its cell is masked or has no data. Move the site, or change the mask.")


def modelled_shares(
    regions: dict[str, Region], modelled: list[int], touched: list[int], geometry: Geometry
) -> dict[str, float]:
    """Of each region's area, from the numbers of its cells that are modelled and that there are."""
    shares = {}
    for (name, region), some, every in zip(regions.items(), modelled, touched, strict=True):
        if not some:
            raise InputError(f"hazard.regions.{name}: it covers no modelled cell. Check its coordinates and the mask.")
        shares[name] = some / every * (share_on_map(region.polygons, geometry) if region.polygons else 1.0)
    return shares


class RegionHits:
    """For each region, the highest of its cells in each row that a Watcher sees, for every event.

    So a region's chance in an event is that of its likeliest cell: its cells are taken to err together.
    """

    def __init__(
        self, members: list[Array], constant_rows: Callable[[float], Array], constants: Array, events: EventStream
    ) -> None:
        """`constant_rows` gives the rows of a cell that always has one value. Other cells have NaN in `constants`."""
        self.members, self.hits = members, {}
        width = events.blocks_per_replicate * len(events.weight_sums) * BLOCK_SAMPLES
        for region, inside in enumerate(members):
            if inside.any():
                always = np.fmax(constant_rows(np.fmax.reduce(constants[inside])), -np.inf)
                self.hits[region] = np.repeat(always.astype(events.dtype)[:, None], width, axis=1)

    def watcher(self, cells: Array) -> Watcher | None:
        members = {region: self.members[region][cells] for region in self.hits}

        def watch(some: slice, number: int, row: int, values: Array) -> None:
            for region, inside in members.items():
                if inside[some].any():
                    hits = self.hits[region][row, number * BLOCK_SAMPLES :][: values.shape[1]]
                    np.maximum(hits, values[inside[some]].max(axis=0), out=hits)

        return watch if members else None


def region_maps(
    hits: Array, events: EventStream, thresholds: Array, question: Question, calibrated: bool
) -> dict[str, Array]:
    """Probabilities from each region's hits, by tallying each region as one cell."""
    tally = (ChanceTally if calibrated else Tally)(
        np.repeat(thresholds.astype(events.dtype)[:, None], len(hits), axis=1), question
    )

    def add(number: int, block: EventBlock, weights: Weights) -> None:
        rows = np.ascontiguousarray(hits[:, :, number * BLOCK_SAMPLES :][:, :, : len(weights.plain)].swapaxes(0, 1))
        if isinstance(tally, ChanceTally):
            for index, chances in enumerate(rows):
                tally.add_chances(slice(None), index, weights, chances)
        else:
            tally.add(slice(None), weights, rows[0], None if question.interval is None else (rows[1], rows[2]))

    return events.run(tally, add)
