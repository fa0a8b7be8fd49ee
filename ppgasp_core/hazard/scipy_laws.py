"""The distributions of scipy.stats, by name or frozen, and the mistakes that are made with them."""

from typing import Any

import numpy as np

from ..errors import InputError, listing, nearest
from . import distributions
from . import settings as kinds
from .distributions import Distribution

_POWER_LAWS = {"pareto", "truncpareto", "genpareto", "lomax"}


def _frozen(entry: kinds.ScipySettings) -> tuple[Any, dict[str, float | None]]:
    """The named distribution, and the limits that are not parameters of its own."""
    from scipy import stats

    families = {
        name: value for name, value in vars(stats).items() if isinstance(value, stats.rv_continuous | stats.rv_discrete)
    }
    name = {"normal": "norm"}.get(entry.distribution, entry.distribution)
    if name not in families:
        raise InputError(f"there is no distribution {name!r}. {nearest(name, [*kinds.OWN_DISTRIBUTIONS, *families])}")
    family, parameters = families[name], dict(entry.model_extra or {})
    discrete = isinstance(family, stats.rv_discrete)
    shapes = (family.shapes or "").replace(",", " ").split()
    limits = {"low": entry.low, "high": entry.high}
    if name == "uniform" and not parameters:
        if entry.low is None or entry.high is None:
            raise InputError("uniform needs low and high. Give both")
        parameters, limits = {"loc": entry.low, "scale": entry.high - entry.low}, {}
    parameters |= {key: limits.pop(key) for key in shapes if limits.get(key) is not None}
    allowed = [*shapes, "loc"] + ["scale"] * (not discrete)
    for key, value in parameters.items():
        if key not in allowed:
            raise InputError(f"{name} has no parameter {key!r}. {nearest(key, [*allowed, 'low', 'high', 'tail'])}")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} should be a number, not {value!r}")
    if absent := [key for key in shapes if key not in parameters]:
        raise InputError(f"{name} needs {listing(absent)}. See scipy.stats.{name}")
    return family(**parameters), limits


def from_scipy(entry: kinds.ScipySettings, given: Any) -> tuple[Distribution, str]:
    """With a warning, or an empty text. `given` is a frozen distribution in place of a name."""
    from scipy import stats

    if given is not None and entry.model_extra:
        raise InputError(f"{listing(entry.model_extra)} cannot change a frozen distribution. Freeze it with that value")
    frozen, limits = _frozen(entry) if given is None else (given, {"low": entry.low, "high": entry.high})
    family = getattr(frozen, "dist", frozen)
    if family is frozen and getattr(family, "shapes", None):
        raise InputError(f"this distribution needs {family.shapes}. Freeze it, as in stats.lognorm(0.5)")
    name, discrete = getattr(family, "name", "this distribution"), isinstance(family, stats.rv_discrete)
    if np.ndim(frozen.support()) > 1:
        raise InputError("this distribution has an array as a parameter. Give each parameter one number")
    if np.isnan(frozen.support()).any():
        raise InputError(f"these parameters are not valid for {name}. See scipy.stats.{name}")
    low, high = limits.get("low"), limits.get("high")
    above_low = 1.0 if low is None else float(frozen.sf(low) + (frozen.pmf(low) if discrete else 0))
    above_high = 0.0 if high is None else float(frozen.sf(high))
    # A power law has the same shape from any low on.
    kept = (above_low - above_high) / (max(above_low, 1e-300) if name in _POWER_LAWS else 1)
    if kept <= 1e-9:
        raise InputError(f"{name} has next to no probability between low and high. Check loc and scale")
    unplaced = given is None and not discrete and not {"loc", "scale"} & set(entry.model_extra or ())
    doubt = f"only {kept:.2g} of this {name} lies between low and high. Check loc and scale, and their units."
    tail = entry.tail or ("upper" if name in _POWER_LAWS else "none")
    lowest = float(max(frozen.support()[0], -np.inf if low is None else low))
    found = distributions.ByQuantile(frozen, above_low, above_high, tail, lowest)
    return found, doubt * (kept < (0.4 if unplaced and name not in _POWER_LAWS else 0.01))
