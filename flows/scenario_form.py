"""The form of a study's scenarios in the Prefect UI: a field for each input, in place of a box for JSON."""

from typing import Any

import numpy as np

from ppgasp_core.study.session import Session


def input_fields(session: Session) -> dict[str, Any]:
    """As a JSON schema. No field has a default, so that no value goes unnoticed."""
    saved = session.saved_model
    if session.awaits_design:
        x = np.empty((0, len(session.inputs)))
    else:
        x = saved.array("inputs")[:] if saved else session.design(session.study.required_runs).x
    fields = {}
    for position, (name, entry) in enumerate(session.inputs.items()):
        field: dict[str, Any] = {"title": name, "position": position, "type": "number"}
        if entry.categories:
            field |= {"type": "string", "enum": entry.categories}
        elif entry.period:
            field["description"] = f"Repeats after {entry.period:g}."
        elif len(known := x[np.isfinite(x[:, position]), position]):
            field["description"] = f"The runs cover {known.min():.4g} to {known.max():.4g}."
        fields[name] = field
    return {"type": "object", "properties": fields, "required": list(fields)}
