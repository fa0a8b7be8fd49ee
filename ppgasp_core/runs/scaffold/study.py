"""Puts the guesses together as the text of a study file."""

import os
from typing import Any

from ...errors import InputError, listing
from ..settings import ground_place
from .folder import Folder
from .inputs import find_inputs
from .maps import add_crs, add_ground, add_mask, terrain_under
from .matching import held_out_runs, training_runs
from .output import Output
from .section import Section, comment, line, toml_key
from .series import escaped
from .values import settled_sample, thresholds

_PATHS = ("design", "stack", "mask", "ground", "terrain")
_HINTS = (
    ("crs", "EPSG:32613", "where the files carry none"),
    ("missing", "skip", "go on without failed runs"),
    ("nodata", "zero", "if no-data means dry, and the output is a depth"),
)


def study_text(folder: Folder, base: str) -> tuple[str, list[str]]:
    """With a line for each guess. `base` leads from the study file to the folder."""
    training = training_runs(folder)
    heldout = held_out_runs(folder, training)
    add_ground(folder, training)
    add_mask(folder, training)
    add_crs(folder, training, heldout)
    levels = thresholds(settled_sample(folder, training))
    runs = training.section
    inputs, distributions = find_inputs(folder.tables[runs.keys["design"]], runs, list(training.paths))
    if training.fault:
        runs.guesses["fault"] = f"{training.fault.replace(folder.path + os.sep, '')} Mend this first."
    known = {*runs.keys, *(["crs"] if training.geometry and training.geometry.crs else [])}
    runs.others += [hint for hint in _HINTS if hint[0] not in known]
    model = Section(others=[("trend", "linear", "or a list of the inputs with which the output grows steadily")])
    validation = _validation(folder, training, heldout, list(inputs.keys))
    validation.others.append(("wet", levels[0] if levels else 0.1, "cells above this are also scored on their own"))
    sections = {"runs": runs, "inputs": inputs, "model": model, "validation": validation}
    if "design" in validation.keys:
        sections["predict"] = Section({key: validation.keys[key] for key in ("design", "id") if key in validation.keys})
    if terrain := terrain_under(folder, training.geometry):
        sections["report"] = Section({"terrain": terrain}, {"terrain": "by its name, this is the terrain."})
    lines = [
        "# Written by `ppgasp init`. Check each line, above all the guesses, then run `ppgasp check` on it.",
        line("name", os.path.basename(folder.path) or "study"),
        "seed = 0",
    ]
    for name, section in sections.items():
        if name != "inputs":
            _rebase(section, folder, base)
        lines += ["", f"[{name}]", *section.lines()]
    guesses = [f"{name}.{toml_key(key)}: {why}" for name, own in sections.items() for key, why in own.guesses.items()]
    return "\n".join([*lines, "", *_hazard(levels, distributions)]) + "\n", guesses


def _validation(folder: Folder, training: Output, heldout: Output | None, inputs: list[str]) -> Section:
    if heldout is None:
        return Section(others=[("design", "test.csv", "without held-out runs, each run is predicted from the others")])
    add_ground(folder, heldout)
    design = heldout.section.keys["design"]
    if why := _unlike(folder, training, heldout, inputs):
        return Section(guesses={"design": f"{design} is not used, as {why}"})
    section = heldout.section
    section.guesses["design"] = "by its name, this table holds runs that are held out."
    # Guesses that were made for the training runs need not be told twice.
    for key in (key for key, value in section.keys.items() if training.section.keys.get(key) == value):
        section.guesses.pop(key, None)
    if "ground" in training.section.keys:
        section.keys.setdefault("ground", "")
    section.others = []
    return section


def _unlike(folder: Folder, training: Output, heldout: Output, inputs: list[str]) -> str | None:
    """Why held-out runs cannot be compared with the training runs."""
    keys, own = training.section.keys, heldout.section.keys
    if heldout.fault or not (heldout.source and training.geometry):
        return f"its runs cannot be read: {heldout.fault or training.fault}"
    if lacking := [name for name in inputs if folder.tables[own["design"]].find(name) is None]:
        return f"it lacks {listing(lacking)}."
    kinds = {each.meaning.kind if "ground" not in each.section.keys else "depth" for each in (training, heldout)}
    # [validation] takes these keys from [runs] if both are stacks or both are files.
    inherited = ("stack" in keys) == ("stack" in own) and {"id", "reduce", "variable"} & (keys.keys() - own.keys())
    if len(kinds - {"unknown"}) > 1 or inherited:
        return "its runs seem to hold something else."
    try:
        heldout.source.check_alignment(heldout.runs[0], training.geometry)
    except InputError:
        return "its runs lie on other cells."
    return None


def _rebase(section: Section, folder: Folder, base: str) -> None:
    def moved(key: str, value: Any) -> Any:
        if key == "files" or (key in _PATHS and value in folder.files):
            # A leading ~ would be read as the home folder, and a ground without a suffix as a variable.
            plain = not value.startswith("~") and (key != "ground" or ground_place(value)[0])
            start = "" if base == "." and plain else f"{base}/"
            return (escaped(start) if key == "files" else start) + value
        return value

    section.keys = {key: moved(key, value) for key, value in section.keys.items()}
    section.others = [(key, moved(key, value), remark) for key, value, remark in section.others]


def _hazard(levels: list[float], distributions: dict[str, Any]) -> list[str]:
    lines = [
        "[hazard]",
        line("rate", 0.1, "events a year: a placeholder"),
        line("years", [10]),
        line("thresholds", levels or [1], "within the values of some of the runs" if levels else "a placeholder"),
        "[hazard.inputs]  # the ranges of the runs, which say nothing of how likely an event is",
        *(line(name, entry) for name, entry in distributions.items()),
    ]
    start = "For a hazard map, uncomment the rest, and say how often events come and how their inputs are distributed."
    return list(map(comment, [start, *lines]))
