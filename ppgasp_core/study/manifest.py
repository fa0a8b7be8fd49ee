"""manifest.json: enough to run a study again, and to say whether and why the result differs."""

import os
import platform
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

from .. import __version__, files
from ..results.base import Json
from ..runs.simulator.recipe import describe
from ..store.layout import FORMAT_VERSION, VERSION_KEY
from ..store.signature import SAME_WITHIN, difference
from ..store.workdir import Record
from .session import Session

NAME, RECORD = "manifest.json", "manifest"
_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "xarray",
    "zarr",
    "dask",
    "distributed",
    "rasterio",
    "netCDF4",
    "emcee",
    "prefect",
)
NOT_RESULTS = {"workdir", "cluster"}


@cache
def package_versions() -> dict[str, str]:
    versions = {"ppgasp": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def write_manifest(session: Session, records: dict[str, Record]) -> None:
    """`records` are those of the stages that are current."""
    study = session.study
    # Job options are free text for the queue and may hold secrets.
    resolved = study.model_dump(
        mode="json", exclude_none=True, exclude={"cluster": {"job_options"}, "validation": True}
    )
    resolved["validation"] = study.validation.model_dump(mode="json", exclude_unset=True)
    results: Json = {}
    for stage, record in records.items():
        results |= {f"{stage} {name}": values for name, values in record["summary"].get("signatures", {}).items()}
    tables = [source.design for source in (study.runs, study.heldout, study.predict) if source]
    session.digests.of(tables)
    model = records.get("fit", {}).get("summary", {}).get("model", {})
    manifest = {
        VERSION_KEY: FORMAT_VERSION,
        "study": resolved,
        "seed": study.seed,
        "inputs": session.digests.seen,
        "versions": package_versions(),
        "stages": {
            stage: {key: record[key] for key in ("fingerprint", "seconds", "finished", "versions")}
            for stage, record in records.items()
        },
        "model": {key: model[key] for key in ("ranges", "nugget", "transform") if key in model},
        "signatures": results,
    }
    if study.simulator:
        manifest["simulator"] = describe(study.simulator) | {"failed": session.failed_runs}
    # Published as a stage's files are, so that `status` can vouch for it.
    draft = session.workdir.draft(RECORD, "whole")
    files.write_json(draft.out(NAME), manifest)
    session.workdir.publish(RECORD, draft, {})


@dataclass(frozen=True)
class Comparison:
    """Two runs of a study. Each list says what differs, in words."""

    results: list[str]
    inputs: list[str]
    settings: list[str]
    versions: list[str]

    @property
    def same(self) -> bool:
        return not self.results

    def __str__(self) -> str:
        lines = ["The results are the same, to rounding." if self.same else "The results differ."]
        for kind, found in vars(self).items():
            lines += [f"  {kind[:-1]}: {text}" for text in found[:20]]
            lines += [f"  and {len(found) - 20} more {kind}"] * (len(found) > 20)
        return "\n".join(lines)


def compare_manifests(one: Json, other: Json) -> Comparison:
    results = [f"{stage} is in only one of them" for stage in sorted(set(one["stages"]) ^ set(other["stages"]))]
    for name in sorted({*one["signatures"], *other["signatures"]}):
        if name not in one["signatures"] or name not in other["signatures"]:
            results.append(f"{name} is in only one of them")
        elif (gap := difference(one["signatures"][name], other["signatures"][name])) > SAME_WITHIN:
            results.append(
                f"{name} has another shape or mask"
                if gap == float("inf")
                else f"{name} differs by about {gap:.2g} of its size"
            )
    if (
        not one["signatures"]
        and one["stages"]
        and [s["fingerprint"] for s in one["stages"].values()] != [s["fingerprint"] for s in other["stages"].values()]
    ):
        results.append("the stages were built from different ingredients")
    (settings, inputs), (other_settings, other_inputs) = _portable(one), _portable(other)
    return Comparison(
        results,
        [f"{path} {_fate(inputs.get(path), other_inputs.get(path))}" for path in _differing(inputs, other_inputs)],
        [
            f"{key} was {settings.get(key)!r}, is {other_settings.get(key)!r}"
            for key in _differing(settings, other_settings)
        ],
        sorted(_version_changes(one, other)),
    )


def _version_changes(one: Json, other: Json) -> set[str]:
    pairs = [(one["versions"], other["versions"])]
    pairs += [
        (stage["versions"], other["stages"][name]["versions"])
        for name, stage in one["stages"].items()
        if name in other["stages"]
    ]
    return {f"{name} was {old.get(name)}, is {new.get(name)}" for old, new in pairs for name in _differing(old, new)}


def _fate(before: str | None, after: str | None) -> str:
    return "is new" if before is None else "is gone" if after is None else "has other content"


def _differing(one: Json, other: Json) -> list[str]:
    return [key for key in dict.fromkeys([*one, *other]) if one.get(key) != other.get(key)]


def data_folder(manifest: Json) -> str:
    study = manifest["study"]
    return f"{os.path.dirname(study['model'].get('load') or study['runs']['design'])}/"


def _portable(manifest: Json) -> tuple[Json, Json]:
    """Settings and inputs with paths relative to the design's folder, as a study may have been moved."""
    folder = data_folder(manifest)

    def flat(node: Any, key: str) -> Json:
        if isinstance(node, list) and node and isinstance(node[0], dict):
            node = {str(number): entry for number, entry in enumerate(node, 1)}
        if isinstance(node, dict):
            return {
                name: value for part in node for name, value in flat(node[part], f"{key}.{part}".lstrip(".")).items()
            }
        return {key: node.removeprefix(folder) if isinstance(node, str) else node}

    study = {key: value for key, value in manifest["study"].items() if key not in NOT_RESULTS}
    return flat(study, ""), {path.removeprefix(folder): content for path, content in manifest["inputs"].items()}
