"""Builds the correlation that the settings name, refusing combinations that are not positive definite."""

from ...errors import InputError
from ..dimensions import Dimensions
from ..settings import InputSettings, ModelSettings
from . import functions as kernels
from .power_limit import least_outer_exponent
from .product import Axis, Correlation, FoldedAxis

_MOST_DIMENSIONS = {"spherical": 3, "bohman": 1, "truncated_power": 1}
"""Kernels that are positive definite only in so many dimensions. A chord lies in two."""
_START_SMOOTHNESS = 2.5
"""Stands in until the smoothness has been estimated."""


def _kernel(name: str, entry: InputSettings, settings: ModelSettings) -> kernels.Kernel:
    roughness = entry.roughness or settings.roughness
    smoothness = entry.smoothness or (_START_SMOOTHNESS if settings.smoothness == "estimate" else settings.smoothness)
    inner, outer = settings.inner_exponent, settings.outer_exponent
    if name == "truncated_power" and outer < (least := least_outer_exponent(inner)):
        raise InputError(
            f"model.outer_exponent: (1 − t^{inner:g})^{outer:g} is not a safe correlation: to be positive definite, "
            f"it needs an outer_exponent of at least {least:g}. Raise that, or lower inner_exponent."
        )
    choices: dict[str, kernels.Kernel] = {
        "matern_5_2": kernels.Matern52(),
        "matern_3_2": kernels.Matern32(),
        "matern": kernels.Matern(smoothness),
        "pow_exp": kernels.PowerExponential(roughness),
        "gaussian": kernels.PowerExponential(2),
        "rational_quadratic": kernels.RationalQuadratic(smoothness),
        "spherical": kernels.Spherical(),
        "bohman": kernels.Bohman(),
        "truncated_power": kernels.TruncatedPower(inner, outer),
    }
    return choices[name]


def build_correlation(inputs: dict[str, InputSettings], settings: ModelSettings, dimensions: Dimensions) -> Correlation:
    if settings.isotropic:
        _check_isotropic(inputs, settings)
    if settings.smoothness == "estimate":
        _check_estimable(inputs, settings)
    axes = []
    for (name, entry), dimension in zip(inputs.items(), dimensions, strict=True):
        kind = entry.kernel or settings.kernel
        kernel = _kernel(kind, entry, settings)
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


def _check_estimable(inputs: dict[str, InputSettings], settings: ModelSettings) -> None:
    kinds = {entry.kernel or settings.kernel for entry in inputs.values() if not entry.smoothness}
    if "matern" not in kinds or "rational_quadratic" in kinds:
        raise InputError(
            'model.smoothness: only that of kernel = "matern" can be estimated, for inputs that have none of their '
            "own. Use that kernel, or give a number."
        )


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
