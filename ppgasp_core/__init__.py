"""Parallel partial Gaussian process emulators and probabilistic hazard maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, StudyWarning

if TYPE_CHECKING:
    from .study.emulator import Emulator, fit, load
    from .study.inference import calibrate, sensitivity
    from .study.planning import design, suggest
    from .study.regressor import PPGaSPRegressor
    from .study.runner import run_study

__version__ = "0.1.0"
__all__ = [
    "Emulator",
    "InputError",
    "PPGaSPRegressor",
    "StudyWarning",
    "calibrate",
    "design",
    "fit",
    "load",
    "run_study",
    "sensitivity",
    "suggest",
]

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "Emulator": ".study.emulator",
    "PPGaSPRegressor": ".study.regressor",
    "calibrate": ".study.inference",
    "sensitivity": ".study.inference",
    "design": ".study.planning",
    "suggest": ".study.planning",
    "fit": ".study.emulator",
    "load": ".study.emulator",
    "run_study": ".study.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
