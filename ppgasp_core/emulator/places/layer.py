"""Places, with their cells and what is exposed there."""

from dataclasses import dataclass, replace
from typing import Any

from ...gp.arrays import Array
from ...surface.cover import Cover


@dataclass(frozen=True)
class Layer:
    cover: Cover
    """A place takes all of any other dimensions, such as time. It has no stretches if it is off the map."""
    weights: Array
    weight_name: str | None
    names: list[str] | None
    """None for a raster, whose places are single cells of the ground."""
    positions: Array
    """Places × (east, north) in the runs' coordinates. NaN without a geometry and for regions; empty for a raster."""
    share_on_map: Array
    """Of each place's area, or else its length or its points, that lies on cells at all."""
    off_map: float
    """A raster's amount that lies within the map's bounds, but on no cell."""
    warnings: list[str]
    shapes: Any = None
    """The features' own geometries as WKB, and `crs` their coordinate system."""
    crs: str | None = None

    def told_as(self, key: str) -> "Layer":
        return replace(self, warnings=[f"{key}: {warning}" for warning in self.warnings])
