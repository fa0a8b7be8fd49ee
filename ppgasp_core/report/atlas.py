"""The maps that the page's viewer holds: each layer on the finest layout that there is room for."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..results.base import Json
from .packing import pack_array, pack_json, pack_rounded

CASES = {"": "Best estimate", "_lower": "Low case", "_upper": "High case", "_error": "Sampling error"}
"""By the ending of a variable's name."""


@dataclass(frozen=True)
class Layer:
    title: str
    kind: str
    """A chance, a share, or a level in the output's units."""
    about: str


LAYERS = {
    "probability": Layer(
        "Chance in the period", "chance", "The chance that at least one event in the period exceeds the threshold."
    ),
    "return_level": Layer(
        "Level by return period",
        "level",
        "The level that is exceeded once in the return period, on average. It can happen in any year.",
    ),
    "level": Layer(
        "Largest value in the period", "level", "The level that the period's largest value exceeds with this chance."
    ),
    "event_probability": Layer("Chance in one event", "chance", "The chance that one event exceeds the threshold."),
    "source_share": Layer("Share of a source", "share", "The share of the exceedances that come from this source."),
    "outside_share": Layer(
        "Share from beyond the runs",
        "share",
        "The share of the exceedances that may come from events unlike any run. Where it is high, trust the map less.",
    ),
}


@dataclass(frozen=True, eq=False)
class Layout:
    """Where some cells, or blocks of cells, lie. layouts.js draws each kind."""

    kind: str
    """A grid, a mesh, points or a series."""
    arrays: dict[str, Any]
    note: str
    """What a value stands for, unless it is that of one cell."""
    name_of: Callable[[int], str]
    areas: Any = None
    """Relative ones. None off a map, and for blocks too coarse to measure an area by."""
    facts: Json = field(default_factory=dict)

    @cached_property
    def packed(self) -> Json:
        arrays = {name: pack_array(values) for name, values in self.arrays.items()}
        return {"kind": self.kind, "arrays": arrays, "note": self.note, "facts": pack_json(self.facts)}


@dataclass(frozen=True)
class Sheet:
    """A layer's variables, with the cells of the layout along their last axis."""

    layout: Layout
    values: dict[str, Any]


@dataclass(frozen=True)
class StoredMaps:
    """hazard.zarr, as the page asks for it."""

    axes: dict[str, dict[str, list[Any]]]
    """For each variable, the labels along each dimension that counts its maps."""
    sheets: Callable[[list[str], int], Iterator[Sheet]]
    """Ever coarser ones of some variables, down to one block, from the first that might fit in so many bytes."""
    place: Json
    """How the layouts' coordinates relate to the Earth."""


@dataclass(frozen=True)
class Atlas:
    packed: Json
    main: Sheet
    """That of the chance in a period."""


def atlas_of(maps: StoredMaps, room: int) -> Atlas:
    """`room` is in bytes of the page. Earlier layers have first call on it, and pass on what they leave."""
    variables = {name: [name + case for case in CASES if name + case in maps.axes] for name in LAYERS}
    counts = {name: len(own) * prod(map(len, maps.axes[name].values())) for name, own in variables.items() if own}
    layouts: list[Layout] = []
    layers, sheets = {}, []
    for name in list(counts):
        share = counts[name] / sum(counts.values())
        allowed = int(room * (1 if share == 1 else np.clip(share, 0.5, 0.9)))
        digits = 5 if LAYERS[name].kind == "level" else 3
        for sheet in maps.sheets(variables[name], allowed):
            cases = {key.removeprefix(name): pack_rounded(values, digits) for key, values in sheet.values.items()}
            size = len(json.dumps([cases, sheet.layout in layouts or sheet.layout.packed]))
            if size <= allowed:
                break
        layouts += [sheet.layout] * (sheet.layout not in layouts)
        sheets += [sheet] * (name == "probability")
        layers[name] = vars(LAYERS[name]) | {
            "axes": list(maps.axes[name]),
            "layout": layouts.index(sheet.layout),
            "cases": cases,
        }
        room -= size
        del counts[name]
    packed = {"layers": list(layers.items()), "layouts": [layout.packed for layout in layouts], "place": maps.place}
    return Atlas(packed, sheets[0])
