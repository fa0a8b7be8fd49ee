"""What a finished run shows in the Prefect UI."""

import base64
import re
import textwrap
from functools import partial

from prefect.artifacts import create_image_artifact, create_markdown_artifact

from ppgasp_core import files
from ppgasp_core.results.rounds import Round
from ppgasp_core.study.campaign import Ran
from ppgasp_core.study.scenario_run import PICTURE, ScenarioResult
from ppgasp_core.study.schema import Study
from ppgasp_core.study.session import Session
from ppgasp_core.study.stages.report import first_map

from .courier import Courier

_SCORES = ("rmse", "coverage", "coverage_wet", "interval_length", "interval_score", "variance_explained")
_MOST_MAPS = 12


def literal(text: str) -> str:
    """Markdown that shows the text and does nothing else: a code block with a fence that it cannot close."""
    fence = "`" * max(3, 1 + max(map(len, re.findall("`+", text)), default=0))
    lines = (textwrap.fill(line, 80, break_long_words=False, break_on_hyphens=False) for line in text.split("\n"))
    return "\n".join([fence, *lines, fence])


def _warning(text: str) -> str:
    return f"**Warning**\n\n{literal(text)}"


def artifact_key(study: str, suffix: str) -> str:
    return f"{re.sub('[^a-z0-9]+', '-', study.lower()).strip('-') or 'study'}-{suffix}"


def publish_artifacts(session: Session, courier: Courier) -> None:
    name = session.study.name
    lines = ["The results are in", literal(session.study.workdir)]
    for stage in session.records:
        lines += map(_warning, session.warnings(stage))
    if "validate" in session.records:
        scores = session.summary("validate")["scores"]
        rows = [f"| {key} | {scores[key]:.4g} |" for key in _SCORES if scores[key] is not None]
        rows += [
            f"| map error above {entry['threshold']:g} in {entry['years']:g} years | {entry['error']:.2g} |"
            for entry in scores["maps"][:_MOST_MAPS]
            if entry["error"] is not None
        ]
        lines.append("\n".join([f"| Score ({scores['method']}) | Value |", "|---|---|", *rows]))
    about = "Scores, warnings and where the results are"
    courier.send(partial(create_markdown_artifact, "\n\n".join(lines), artifact_key(name, "scores"), about))
    if "report" in session.records and (image := first_map(session)):
        about = "The hazard map of the first period and threshold"
        courier.send(partial(create_image_artifact, image, artifact_key(name, "hazard-map"), about))


def publish_simulation(study: str, ran: Ran, courier: Courier) -> None:
    table = f"| Rows | Finished | Failed |\n|---|---|---|\n| {ran.rows} | {ran.finished} | {len(ran.failed)} |"
    lines = [table, *map(_warning, ran.warnings), *(literal(str(each)) for each in ran.failed)]
    about = "How many runs are finished, and why the others failed"
    courier.send(partial(create_markdown_artifact, "\n\n".join(lines), artifact_key(study, "runs"), about))


def publish_learning_curve(study: Study, rounds: list[Round], courier: Courier) -> None:
    from ppgasp_core.report.analyses import rounds_figure
    from ppgasp_core.report.drawing import data_uri

    image = data_uri(rounds_figure(rounds, study.required_simulator.until))
    about = f"The map's estimated error after each round. Now {rounds[-1]}"
    courier.send(partial(create_image_artifact, image, artifact_key(study.name, "learning-curve"), about))


def publish_scenario(study: str, result: ScenarioResult, courier: Courier) -> None:
    image = "data:image/png;base64," + base64.b64encode(files.read_bytes(files.join(result.folder, PICTURE))).decode()
    about = "The scenario's median, bounds and chances"
    courier.send(partial(create_image_artifact, image, artifact_key(study, "scenario-map"), about))
    lines = [literal(result.label), *map(_warning, result.warnings), "The results are in", literal(result.folder)]
    about = "The scenario's inputs, warnings and where its results are"
    courier.send(partial(create_markdown_artifact, "\n\n".join(lines), artifact_key(study, "scenario"), about))
