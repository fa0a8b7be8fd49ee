"""Prefect flows over ppgasp's stages, and the command line."""

from importlib import import_module
from typing import Any

__all__ = [
    "calibrate_flow",
    "compare_flow",
    "design_flow",
    "fit_flow",
    "hazard_flow",
    "ingest_flow",
    "predict_flow",
    "report_flow",
    "scenario_flow",
    "sensitivity_flow",
    "simulate_flow",
    "study_flow",
    "suggest_flow",
    "validate_flow",
]


def __getattr__(name: str) -> Any:
    # Importing Prefect takes seconds, and most commands never need it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".flows", __name__), name)
