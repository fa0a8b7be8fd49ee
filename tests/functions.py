"""Standard test functions of the literature, on the unit cube."""

import numpy as np
from scipy.stats import qmc


def latin_hypercube(runs, inputs, seed):
    return qmc.LatinHypercube(inputs, rng=seed).random(runs)


def borehole(unit):
    low, high = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    rw, r, tu, hu, tl, hl, length, kw = qmc.scale(unit, low, high).T
    return (
        2 * np.pi * tu * (hu - hl) / (np.log(r / rw) * (1 + 2 * length * tu / (np.log(r / rw) * rw**2 * kw) + tu / tl))
    )


def ishigami(unit):
    a, b, c = (np.pi * (2 * unit - 1)).T
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def damped_sine(x):
    return 10 * np.sin(4 * np.pi * x**0.9) * np.exp(-1.5 * x)
