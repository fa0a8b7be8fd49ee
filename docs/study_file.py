"""Writes study-file.md from the schema."""

import ast
import inspect
import json
from itertools import pairwise
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from ppgasp_core.analysis import settings as analysis
from ppgasp_core.cluster import settings as cluster
from ppgasp_core.gp import settings as gp
from ppgasp_core.hazard import settings as hazard
from ppgasp_core.runs import settings as runs
from ppgasp_core.runs.simulator.settings import SimulatorSettings
from ppgasp_core.study import schema

PAGE = Path(__file__).with_name("study-file.md")
INTRODUCTION = """# The study file

<!-- Written by study_file.py from the schema. -->

A study is a TOML file. Only `[runs]` is required, or else `model.load`. Relative paths start at the file, and
unknown keys are errors. [The demo's](../ppgasp_core/demo/study.toml) is a full example, and the
[overview](overview.md#terms) defines the terms.
"""
TABLES: list[tuple[str, type[BaseModel], str]] = [
    ("## Top level", schema.Study, ""),
    ("## [runs]", runs.RunsSettings, "See [Reading the runs](runs.md)."),
    (
        "## [inputs]",
        gp.InputSettings,
        "An entry for each input: `direction = { period = 360 }`. By default, every column but the id.",
    ),
    ("## [model]", schema.StudyModelSettings, "Most studies need none of these. See [Methods](methods.md)."),
    (
        "## [validation]",
        schema.ValidationSettings,
        (
            "Held-out runs take the keys of `[runs]`, and are by default read alike. Without any, "
            "validation is by leave-one-out."
        ),
    ),
    ("## [predict]", schema.PredictSettings, "It also takes `id`, `decimal`, `encoding` and `sheet` of `[runs]`."),
    ("## [hazard]", hazard.HazardSettings, ""),
    (
        "### [hazard.inputs]",
        hazard.ScipySettings,
        "An entry for each input. Each `distribution` takes the keys that follow it.",
    ),
    *(
        ("", kind, "")
        for kind in (
            hazard.FixedSettings,
            hazard.CategoricalSettings,
            hazard.ParetoSettings,
            hazard.VonMisesSettings,
            hazard.FrictionSettings,
            hazard.TableSettings,
            hazard.CalibratedSettings,
        )
    ),
    ("### [[hazard.sources]]", hazard.EventSourceSettings, "A table for each source."),
    ("### [hazard.catalogue]", hazard.CatalogueSettings, ""),
    ("### [hazard.sites]", hazard.PlaceSettings, "An entry for each site: `School = { x = 400250, y = 5200290 }`."),
    ("### [hazard.exposure]", hazard.ExposureSettings, 'An entry for each file: `homes = { file = "homes.gpkg" }`.'),
    ("## [report]", schema.ReportSettings, ""),
    ("## [design]", analysis.DesignSettings, ""),
    ("## [simulator]", SimulatorSettings, "See [Running the simulator](simulator.md)."),
    ("## [suggest]", analysis.SuggestSettings, ""),
    ("## [sensitivity]", analysis.SensitivitySettings, ""),
    ("## [calibrate]", analysis.CalibrateSettings, ""),
    ("## [compare]", analysis.CompareSettings, ""),
    ("## [cluster]", cluster.ClusterSettings, ""),
    ("### [cluster.tls]", cluster.TlsSettings, ""),
]
SHARED: dict[type[BaseModel], type[BaseModel]] = {
    schema.ValidationSettings: runs.SourceSettings,
    schema.PredictSettings: runs.TableOptions,
}
"""Keys that these tables share with [runs], and that are listed only there."""
WORDS = {
    float: "number",
    int: "integer",
    str: "text",
    bool: "true or false",
    list: "list",
    tuple: "pair",
    dict: "table",
}


def values(annotation: Any) -> list[str]:
    origin, members = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return values(members[0])
    if origin is Literal:
        return [f'`"{member}"`' for member in members]
    if origin in (Union, UnionType):
        return [word for member in members if member is not type(None) for word in values(member)]
    return [WORDS.get(origin or annotation, "table")]


def meanings(kind: type[BaseModel]) -> dict[str, str]:
    """The fields' docstrings. Pydantic could collect them, but would slow the start of every command."""
    found = {}
    for base in reversed(kind.__mro__[: kind.__mro__.index(BaseModel)]):
        for field, after in pairwise(ast.parse(inspect.getsource(base)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[ast.unparse(field.target)] = " ".join(ast.literal_eval(after.value).split())
    return found


def rows(kind: type[BaseModel]) -> list[str]:
    lines, meaning = [], meanings(kind)
    for name, field in kind.model_fields.items():
        of_runs = kind in SHARED and name in SHARED[kind].model_fields
        if of_runs or (kind is schema.Study and name not in meaning):
            continue
        required = field.is_required() and kind is not schema.Study
        default = (
            "required"
            if required
            else ""
            if field.is_required() or field.default in (None, "", [], {})
            else f"`{json.dumps(field.default)}`"
        )
        # The distributions share a table, in which this key starts each one.
        key = f"**`{name}`**" if name == "distribution" else f"`{name}`"
        lines.append(f"| {key} | {', '.join(values(field.annotation))} | {default} | {meaning.get(name, '')} |")
    return lines


def page() -> str:
    parts = [INTRODUCTION.rstrip()]
    for title, kind, about in TABLES:
        if title:
            parts += [title, about, "| Key | Values | Default | Meaning |\n|---|---|---|---|"]
        parts[-1] = "\n".join([parts[-1], *rows(kind)])
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
