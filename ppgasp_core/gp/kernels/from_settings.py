"""Builds the correlation that the settings name, refusing combinations that are not positive definite."""

from ...errors import InputError
from ..dimensions import Dimensions
from ..settings import InputSettings, ModelSettings
from . import functions as kernels
from .product import Axis, Correlation, FoldedAxis

_MOST_DIMENSIONS = {"spherical": 3, "bohman": 1, "truncated_power": 1}
"""Kernels that are positive definite only in so many dimensions. A chord lies in two."""


def _kernel(name: str, roughness: float, smoothness: float) -> kernels.Kernel:
    choices: dict[str, kernels.Kernel] = {
        "matern_5_2": kernels.Matern52(),
        "matern_3_2": kernels.Matern32(),
        "matern": kernels.Matern(smoothness),
        "pow_exp": kernels.PowerExponential(roughness),
        "gaussian": kernels.PowerExponential(2),
        "rational_quadratic": kernels.RationalQuadratic(smoothness),
        "spherical": kernels.Spherical(),
        "bohman": kernels.Bohman(),
        "truncated_power": kernels.TruncatedPower(),
    }
    return choices[name]


def build_correlation(inputs: dict[str, InputSettings], settings: ModelSettings, dimensions: Dimensions) -> Correlation:
    if settings.isotropic:
        _check_isotropic(inputs, settings)
    axes = []
    for (name, entry), dimension in zip(inputs.items(), dimensions, strict=True):
        kind = entry.kernel or settings.kernel
        kernel = _kernel(kind, entry.roughness or settings.roughness, entry.smoothness or settings.smoothness)
        if settings.solver == "compact" and kind not in _MOST_DIMENSIONS:
            raise InputError(
                f'model.kernel: the compact solver needs bounded support, and {kind} has none. Use "bohman".'
            )
        if entry.folding == "images" and entry.period is None:
            raise InputError(f"inputs.{name}: folding is for periodic inputs. Give it a period.")
        if entry.folding == "images" and kind == "rational_quadratic":
            raise InputError(
                f"inputs.{name}: any finite sum of this kernel's images is not positive definite. "
                'Set folding = "chord".'
            )
        # A kernel that cannot take a chord is folded by images, which suits any kernel of bounded support.
        by_images = entry.period and (
            entry.folding == "images" or _MOST_DIMENSIONS.get(kind, 2) < 2 or settings.solver == "compact"
        )
        axes.append((FoldedAxis if by_images else Axis)(kernel, dimension))
    return Correlation(tuple(axes), settings.isotropic)


def _check_isotropic(inputs: dict[str, InputSettings], settings: ModelSettings) -> None:
    for name, entry in inputs.items():
        if entry.kernel or entry.roughness or entry.smoothness:
            raise InputError(f"inputs.{name}: an isotropic model has one kernel. Set it under [model] alone.")
        if entry.folding == "images":
            raise InputError(
                f'inputs.{name}: an isotropic kernel of arcs is not positive definite. Set folding = "chord".'
            )
    dimensions = sum(entry.dimension().size for entry in inputs.values())
    if dimensions > _MOST_DIMENSIONS.get(settings.kernel, dimensions):
        raise InputError(
            f"model.kernel: an isotropic {settings.kernel} kernel is not positive definite in {dimensions} dimensions. "
            "Set isotropic = false, or choose a Matérn kernel."
        )
