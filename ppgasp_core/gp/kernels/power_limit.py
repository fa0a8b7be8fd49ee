"""Which truncated power kernels are positive definite on a line."""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import roots_legendre


@cache
def least_outer_exponent(inner: float) -> float:
    """The least ν ≥ 1, rounded up to hundredths, for which (1 − t^inner)^ν has no negative Fourier transform.

    The limit has no closed form. It is set by the transform's first troughs, well below a frequency of 40.
    """
    if inner <= 1:
        # The kernel is convex, which is Pólya's criterion.
        return 1.0
    nodes, weights = roots_legendre(300)
    t = (nodes + 1) / 2
    frequencies = np.arange(1, 40, 0.02)[:, None]
    waves = np.cos(frequencies * t) * weights
    least = brentq(lambda outer: np.min(waves @ (1 - t**inner) ** outer), 0.9, 30, xtol=1e-6)
    return float(np.ceil(100 * least) / 100)
