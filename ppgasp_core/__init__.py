"""Parallel partial Gaussian process emulators and probabilistic hazard maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, StudyWarning

if TYPE_CHECKING:
    from .emulator.interface.analyses import calibrate, design, sensitivity, suggest
    from .emulator.interface.emulator import Emulator, fit, load
    from .emulator.interface.regressor import PPGaSPRegressor
    from .study.runner import run_study

__version__ = "0.6.0"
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
    "Emulator": ".emulator.interface.emulator",
    "PPGaSPRegressor": ".emulator.interface.regressor",
    "calibrate": ".emulator.interface.analyses",
    "sensitivity": ".emulator.interface.analyses",
    "design": ".emulator.interface.analyses",
    "suggest": ".emulator.interface.analyses",
    "fit": ".emulator.interface.emulator",
    "load": ".emulator.interface.emulator",
    "run_study": ".study.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
