"""The maps that go with the runs: their ground, mask and terrain, and the coordinate system of any of them."""

from contextlib import suppress

import numpy as np

from ...errors import InputError
from ...formats.crs import same_crs
from ...formats.field import Request
from ...formats.readers import open_field
from ...geometry import Geometry
from ..sources import open_mask
from .folder import Folder
from .output import Output, spellings


def add_ground(folder: Folder, output: Output) -> None:
    if output.meaning.kind != "level" or output.fault or output.source is None:
        return
    inside = sorted((name for name, own in output.variables.items() if own.kind == "ground"), key=len)
    usable = [each for name in inside if _has_right_sign(folder, output, name) for each in spellings(name)]
    for ground in (*usable, *output.grounds, *folder.terrains):
        if output.attempt(folder, "ground", ground, "the output seems to be a level; less this, it is a depth."):
            return
    output.section.guesses["ground"] = (
        "the output seems to be a level, but no ground was found, so thresholds are levels too. "
        'For depths, add ground = "variable or file".'
    )


def _has_right_sign(folder: Folder, output: Output, variable: str) -> bool:
    """A depth below the datum that does not say so would be read as a height."""
    if not output.variables[variable].downward:
        return True
    with suppress(InputError), open_field(output.runs[0].path, Request(variable)) as opened:
        return opened.downward
    return False


def add_mask(folder: Folder, output: Output) -> None:
    for path in folder.masks if output.geometry else ():
        assert output.geometry is not None
        with suppress(InputError), open_mask(folder.full(path), output.geometry):
            output.section.guess("mask", path, "by its name this is a mask: only its non-zero cells are modelled.")
            return


def add_crs(folder: Folder, output: Output, heldout: Output | None) -> None:
    if output.geometry is None or output.geometry.crs:
        return
    others = {path: _geometry(folder, path) for path in (*folder.masks, *folder.terrains)}
    if heldout:
        others = {"the held-out runs": heldout.geometry} | others
    for name, geometry in others.items():
        why = f"the runs carry no coordinate system; this is that of {name}."
        if geometry and geometry.crs and output.attempt(folder, "crs", geometry.crs, why):
            return


def terrain_under(folder: Folder, runs: Geometry | None) -> str | None:
    for path in folder.terrains:
        own = _geometry(folder, path)
        if not (runs and runs.position_names and own and own.map_dims and len(own.dims) == 2 and own.position_names):
            continue
        pairs = [
            (own.coords[one].values, runs.coords[other].values)
            for one, other in zip(own.position_names, runs.position_names, strict=True)
        ]
        under = all(((axis >= np.nanmin(wanted)) & (axis <= np.nanmax(wanted))).sum() > 1 for axis, wanted in pairs)
        if under and not (own.crs and runs.crs and not same_crs(own.crs, runs.crs)):
            return path
    return None


def _geometry(folder: Folder, path: str) -> Geometry | None:
    with suppress(InputError), open_field(folder.full(path), Request()) as opened:
        return opened.geometry
    return None
