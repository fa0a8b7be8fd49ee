"""What a finished run shows in the Prefect UI."""

import re

from prefect.artifacts import create_image_artifact, create_markdown_artifact

from ppgasp_core.study.session import Session
from ppgasp_core.study.stages.report import first_map

_SCORES = ("rmse", "coverage", "coverage_wet", "interval_length", "interval_score", "variance_explained")


def literal(text: str) -> str:
    """Markdown that shows the text and does nothing else."""
    return "".join(c if c.isalnum() or c == " " else f"&#{ord(c)};" for c in text)


def artifact_key(study: str, suffix: str) -> str:
    return f"{re.sub('[^a-z0-9]+', '-', study.lower()).strip('-') or 'study'}-{suffix}"


def publish_artifacts(session: Session) -> None:
    name = session.study.name
    lines = [f"# {literal(name)}", f"Results are in {literal(session.study.workdir)}"]
    for record in session.records.values():
        lines += [f"**Warning:** {literal(text)}" for text in record["summary"].get("warnings", [])]
    if "validate" in session.records:
        scores = session.summary("validate")["scores"]
        rows = [f"| {literal(key)} | {scores[key]:.4g} |" for key in _SCORES if scores[key] is not None]
        lines.append("\n".join([f"| Score ({scores['method']}) | Value |", "|---|---|", *rows]))
    create_markdown_artifact(
        "\n\n".join(lines), artifact_key(name, "scores"), "Scores, warnings and where the results are"
    )
    if "report" in session.records and (image := first_map(session)):
        create_image_artifact(
            image, artifact_key(name, "hazard-map"), "The hazard map of the first period and threshold"
        )
