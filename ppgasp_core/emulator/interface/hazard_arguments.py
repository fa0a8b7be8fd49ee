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
from ..maps.place_results import ExposureTable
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

    def source(self, given: Mapping[str, Any], place: str) -> dict[str, Any]:
        """The keys that [hazard] and its sources share, and a source's emulator."""
        keys, emulator = {key: _plain(value) for key, value in given.items()}, given.get("load")
        if isinstance(table := keys.get("inputs"), pd.DataFrame):
            own = self.inputs if emulator is None else [name for name in table if name not in ("weight", "weights")]
            keys["inputs"] = dict.fromkeys(own, table)
        if isinstance(keys.get("inputs"), Mapping):
            keys["inputs"] = {name: self.entry(each, f"{place}.inputs.{name}") for name, each in keys["inputs"].items()}
        if isinstance(keys.get("catalogue"), Mapping):
            keys["catalogue"] = self.entry(keys["catalogue"], f"{place}.catalogue")
        if isinstance(emulator, str | os.PathLike):
            keys["load"] = absolute(emulator)
        elif hasattr(emulator, "hazard"):
            keys["load"] = self.names.setdefault(id(emulator), f"the emulator of {place}")
            self.named[keys["load"]] = emulator
        return keys


def _plain(value: object) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def hazard_settings(keys: Mapping[str, Any], inputs: dict[str, InputSettings]) -> tuple[HazardSettings, dict[str, Any]]:
    """With the objects that it names, as `build_events` takes them."""
    objects = _Objects(inputs)
    keys = objects.source({key: _plain(value) for key, value in keys.items()}, "hazard")
    if isinstance(keys.get("sources"), list | tuple):
        keys["sources"] = [
            objects.source(each, f"hazard.sources.{each.get('name')}") if isinstance(each, Mapping) else each
            for each in keys["sources"]
        ]
    for table in ("regions", "exposure"):
        if isinstance(keys.get(table), Mapping):
            keys[table] = {name: _with_path(entry) for name, entry in keys[table].items()}
    return parse(HazardSettings, keys, "hazard"), objects.named


def prior_keys(priors: Any, catalogue: Any, inputs: dict[str, InputSettings]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of [calibrate] that are written as those of [hazard] are, and the objects that they name."""
    objects = _Objects(inputs)
    if isinstance(priors, pd.DataFrame):
        priors = {name: priors for name in priors if name in inputs or name not in ("weight", "weights")}
    if isinstance(priors, Mapping):
        priors = {name: objects.entry(each, f"calibrate.priors.{name}") for name, each in priors.items()}
    if isinstance(catalogue, Mapping):
        catalogue = objects.entry(catalogue, "calibrate.catalogue")
    return {"priors": {} if priors is None else priors, "catalogue": catalogue}, objects.named


def _with_path(entry: object) -> object:
    if isinstance(entry, Mapping):
        return {key: _with_path(value) if key == "file" else value for key, value in entry.items()}
    return absolute(entry) if isinstance(entry, str | os.PathLike) else entry


def with_exposure(maps: xr.Dataset, summary: HazardSummary, tables: Mapping[str, ExposureTable]) -> xr.Dataset:
    """Adds each layer's expected amounts, and the probabilities of all layers' places one after another."""
    found, layers = xr.Dataset(), summary.exposure
    for name in ("expected", "expected_lower", "expected_upper"):
        if layers and all(getattr(each, name) for each in layers.values()):
            rows = [getattr(each, name) for each in layers.values()]
            found[f"exposure_{name}"] = ("exposure", "years", "threshold"), rows
            found.coords["exposure"] = np.array(list(layers), object)
    if tables:
        places = xr.concat([each.places for each in tables.values()], "place").transpose("place", ...)
        found = found.assign({f"place_{name}": values.variable for name, values in places.items()})
        names = [(layer, name) for layer, each in tables.items() for name in each.layer.names or ()]
        found.coords["place_exposure"], found.coords["place_name"] = (
            ("place", each) for each in np.array(names, object).T
        )
    return _beside(maps, found)


def _beside(maps: xr.Dataset, found: xr.Dataset) -> xr.Dataset:
    own = {*map(str, found.dims)} - {"years", "threshold", "source"}
    return maps.rename({dim: f"{dim}_" for dim in own if dim in {*maps.dims, *maps.coords}}).assign(found)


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
    return _beside(maps, found)
