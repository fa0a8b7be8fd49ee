"""Runs a study again from its manifest, and compares the two runs."""

import os
from typing import Any

from .. import files
from ..errors import InputError
from ..paths import absolute
from ..progress import Progress
from ..results.base import Json
from ..settings import parse
from .manifest import NAME, Comparison, compare_manifests, data_folder
from .pipeline import ensure, plan
from .runner import open_session
from .schema import Study
from .study_file import read_study_file


def read_manifest(path: str) -> Json:
    if not path.endswith(".json"):
        raise InputError(f"{path} is not a manifest. Give the {NAME} in the workdir of the earlier run.")
    return read_study_file(absolute(path))


def reproduce_study(path: str, workdir: str, data: str | None, progress: Progress) -> Comparison:
    """Every stage that the manifest lists is computed afresh, on this machine's own cores."""
    path, workdir = absolute(path), absolute(workdir)
    original = read_manifest(path)
    if workdir in (original["study"]["workdir"], os.path.dirname(path)):
        raise InputError(f"--out: {workdir} holds the results that are to be checked. Choose another folder.")
    content = _moved(original["study"], data_folder(original), absolute(data) + "/") if data else original["study"]
    if "hazard" in content:
        # A manifest lists every key, so one without this is from before there was a choice.
        content = content | {"hazard": {"counting": "median"} | content["hazard"]}
    # Someone else's manifest must not reach for their scheduler or queue.
    cluster = {"kind": "inline"} if content["cluster"]["kind"] == "inline" else {}
    study = parse(Study, content | {"workdir": workdir, "cluster": cluster}, path)
    if not files.exists(source := study.model.load or study.required_runs.design):
        raise InputError(f"{source} is not there. Say where its folder is now with --data.")
    stages = [stage for stage in plan(study) if stage in original["stages"]]
    with open_session(study, stages, progress, force=True, source=path) as session:
        for stage in stages:
            ensure(session, stage)
    return compare_manifests(original, files.read_json(files.join(workdir, NAME)))


def _moved(node: Any, old: str, new: str) -> Any:
    if isinstance(node, dict):
        return {key: _moved(value, old, new) for key, value in node.items()}
    if isinstance(node, list):
        return [_moved(value, old, new) for value in node]
    return new + node.removeprefix(old) if isinstance(node, str) and node.startswith(old) else node
