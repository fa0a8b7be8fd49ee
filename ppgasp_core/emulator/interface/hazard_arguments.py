"""Takes the keys of [hazard] from Python, where a table may be a DataFrame and a distribution a SciPy one."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError
from ...formats.table import Table
from ...gp.settings import InputSettings
from ...hazard.settings import HazardSettings
from ...paths import absolute
from ...results.hazard import HazardSummary, Place
from ...settings import parse
from ..events import Events, build_events
from .arrays_in import as_frame


def as_table(given: object, label: str) -> Table:
    if (frame := as_frame(given)) is None:
        raise InputError(f"{label}: give a DataFrame, a dictionary of columns or the path of a table.")
    return Table.from_frame(label, frame.reset_index(drop=True))


class _Objects:
    """Gives each object a name, which stands for it in the settings as a file's would."""

    def __init__(self, inputs: dict[str, InputSettings]) -> None:
        self.inputs = inputs
        self.named: dict[str, object] = {}
        self.names: dict[int, str] = {}

    def file(self, given: object, place: str) -> str:
        if isinstance(given, str | os.PathLike):
            return absolute(given)
        # Inputs that share a table are drawn together, so it keeps its first name.
        name = self.names.setdefault(id(given), f"the table of {place}")
        if name not in self.named:
            self.named[name] = as_table(given, name)
        return name

    def entry(self, given: Any, place: str) -> object:
        if isinstance(given, pd.DataFrame):
            weights = next((name for name in ("weight", "weights") if name in given and name not in self.inputs), None)
            given = {"distribution": "table", "file": given, "weights": weights}
        elif isinstance(given, pd.Series | np.ndarray) and given.ndim:
            raise InputError(f"{place}: give samples as a DataFrame, so that it is clear which inputs go together.")
        elif hasattr(given, "isf"):
            given = {"distribution": given}
        if not isinstance(given, Mapping):
            return _plain(given)
        given = {key: _plain(value) for key, value in given.items()}
        if hasattr(given.get("distribution"), "isf"):
            self.named[place], given["distribution"] = given["distribution"], place
        return given | ({} if given.get("file") is None else {"file": self.file(given["file"], place)})


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def hazard_events(keys: Mapping[str, Any], inputs: dict[str, InputSettings], seed: int) -> Events:
    objects, keys = _Objects(inputs), {key: _plain(value) for key, value in keys.items()}
    if isinstance(keys.get("inputs"), pd.DataFrame):
        keys["inputs"] = dict.fromkeys(inputs, keys["inputs"])
    if isinstance(keys.get("inputs"), Mapping):
        keys["inputs"] = {name: objects.entry(entry, f"hazard.inputs.{name}") for name, entry in keys["inputs"].items()}
    if isinstance(keys.get("catalogue"), Mapping):
        keys["catalogue"] = objects.entry(keys["catalogue"], "hazard.catalogue")
    if isinstance(keys.get("regions"), Mapping):
        regions = keys["regions"].items()
        keys["regions"] = {
            name: absolute(path) if isinstance(path, str | os.PathLike) else path for name, path in regions
        }
    return build_events(parse(HazardSettings, keys, "hazard"), inputs, seed, objects=objects.named)


def with_places(maps: xr.Dataset, summary: HazardSummary) -> xr.Dataset:
    """Adds the sites' and the regions' probabilities, at the thresholds of the maps."""
    found = xr.Dataset()
    kinds: dict[str, Mapping[str, Place]] = {"site": summary.sites, "region": summary.regions}
    for kind, places in kinds.items():
        for name in ("probability", "probability_lower", "probability_upper"):
            if places and all(getattr(place, name) for place in places.values()):
                rows = [
                    np.array(getattr(place, name))[
                        :, [getattr(place, "thresholds", summary.thresholds).index(t) for t in summary.thresholds]
                    ]
                    for place in places.values()
                ]
                found[f"{kind}_{name}"] = (kind, "years", "threshold"), np.array(rows)
                found.coords[kind] = np.array(list(places), dtype=object)
    return maps.rename({dim: f"{dim}_" for dim in found.coords if dim in {*maps.dims, *maps.coords}}).assign(found)
