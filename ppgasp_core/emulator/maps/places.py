"""Named sites and regions: which cells they are, and whether an event reaches them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...errors import InputError, listing, nearest
from ...formats.areas import Area, is_geojson
from ...formats.crs import reproject_points
from ...formats.maps import LON_LAT, positions_crs
from ...formats.readers import blamed_on
from ...geometry import Geometry, Window
from ...gp.arrays import Array
from ...hazard.sampling import BLOCK_SAMPLES
from ...hazard.settings import HazardSettings, PlaceSettings
from ...hazard.tally import ChanceTally, Question, Tally, Weights
from ...runs.sources import open_mask
from ...surface.cells import Scattered, Surface, surface_of
from .counting import Watcher
from .stream import EventBlock, EventStream


def locate(place: PlaceSettings, geometry: Geometry, surface: Surface | None) -> tuple[int, ...]:
    """The index of the cell at a place."""
    index = {dim: _labelled(geometry, dim, label) for dim, label in place.at.items()}
    if place.x is not None or place.lon is not None:
        index |= _cell_at(place, geometry, surface)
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
        if (crs := positions_crs(geometry)) is None:
            raise InputError("the runs have no coordinate system. Set runs.crs, or give x and y")
        (east,), (north,) = reproject_points(LON_LAT, crs, [place.lon], [place.lat])
    assert east is not None and north is not None
    return east, north


def _cell_at(place: PlaceSettings, geometry: Geometry, surface: Surface | None) -> dict[str, int]:
    if surface is None:
        raise InputError("the runs have no x and y coordinates. Name the cell with at = { … }, or set runs.coordinates")
    (x, y), (west, south, east, north) = position_of(place, geometry), surface.bounds()
    if not (west <= surface.on_map(x) <= east and south <= y <= north):
        raise InputError(
            f"it lies off the map: x = {x:.10g}, y = {y:.10g} is not within {west:.10g} to {east:.10g} and "
            f"{south:.10g} to {north:.10g}. Check it"
        )
    cell = surface.nearest(x, y) if isinstance(surface, Scattered) else surface.cell_at(x, y)
    if cell is None:
        raise InputError(f"it lies off the mesh: no cell covers x = {x:.10g}, y = {y:.10g}. Check it")
    return dict(zip(surface.dims, map(int, np.unravel_index(cell, surface.shape)), strict=True))


@dataclass(frozen=True)
class Region:
    path: str
    area: Area | None
    """None for a mask."""
    resample: bool

    @classmethod
    def read(cls, path: str, geometry: Geometry, surface: Surface | None, resample: bool) -> "Region":
        region = cls(path, Area.read(path, geometry, surface) if is_geojson(path) else None, resample)
        region.cells(geometry, tuple(slice(0, 1) for _ in geometry.dims))
        return region

    def cells(self, geometry: Geometry, window: Window) -> Array:
        if self.area is not None:
            return self.area.covered(geometry, window).ravel()
        with open_mask(self.path, geometry, self.resample) as mask:
            return mask.read(window).ravel()


def find_places(
    settings: HazardSettings, geometry: Geometry, resample: bool
) -> tuple[dict[str, tuple[int, ...]], list[Region]]:
    sites, regions, surface = {}, [], surface_of(geometry) if settings.sites or settings.regions else None
    for name, place in settings.sites.items():
        with blamed_on(f"hazard.sites.{name}"):
            sites[name] = locate(place, geometry, surface)
    for name, path in settings.regions.items():
        with blamed_on(f"hazard.regions.{name}"):
            regions.append(Region.read(path, geometry, surface, resample))
    return sites, regions


def masked_site(name: str) -> InputError:
    return InputError(f"hazard.sites.{name}: its cell is masked or has no data. Move the site, or change the mask.")


def modelled_shares(regions: dict[str, Region], areas: Array) -> dict[str, float]:
    """Of each region. `areas` are those of its cells that are modelled, and of all its cells."""
    shares = {}
    for (name, region), some, every in zip(regions.items(), *areas, strict=True):
        if not some:
            raise InputError(f"hazard.regions.{name}: it covers no modelled cell. Check its coordinates and the mask.")
        shares[name] = float(some / every * (region.area.share_on_map if region.area else 1))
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
