"""Factorisations and triangular products that the likelihood and the solvers share."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from ..errors import InputError
from .arrays import Array

_MOST_UNTHREADED = 1000
JITTERS = (0.0, *(10.0**power for power in range(-15, -3)))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def threads_for(size: int) -> AbstractContextManager[object]:
    """One thread for many small products: NumPy's and SciPy's pools would otherwise spin against each other."""
    return _thread_pools().limit(limits=1, user_api="blas") if size <= _MOST_UNTHREADED else nullcontext()


def cholesky(matrix: Array) -> tuple[Array, float]:
    """The lower factor of a correlation matrix, and the smallest jitter that gave a usable one.

    Only the lower triangle is read.
    """
    size = len(matrix)
    for jitter in JITTERS:
        attempt = np.array(matrix, order="F")
        attempt.flat[:: size + 1] += jitter
        factor, failed = lapack.dpotrf(attempt, lower=True, overwrite_a=True)
        # A pivot at the level of rounding error is a failure that LAPACK let through.
        if not failed and factor.diagonal().min() ** 2 > size * np.finfo(float).eps:
            return factor, jitter
    raise InputError(
        "model: the correlation between the runs is not positive definite. "
        'Set nugget = "estimate", or choose another kernel.'
    )


def invert_lower(factor: Array) -> Array:
    return lapack.dtrtri(factor, lower=True)[0]


def lower_times(lower: Array, values: Array, transpose: bool = False) -> Array:
    """lower @ values (or lower.T @ values) at half a full product's cost, in either memory order."""
    if values.size == 0:
        return np.zeros(values.shape)
    if values.flags.f_contiguous:
        return blas.dtrmm(1.0, lower, values, lower=True, trans_a=transpose)
    return blas.dtrmm(1.0, lower, values.T, side=1, lower=True, trans_a=not transpose).T


def project_out(directions: Array, values: Array) -> Array:
    """values − U Uᵀ values for orthonormal U, overwriting values."""
    if directions.size == 0 or values.size == 0:
        return values
    along = directions.T @ values
    if values.flags.f_contiguous:
        return blas.dgemm(-1.0, directions, along, 1.0, values, overwrite_c=True)
    return blas.dgemm(-1.0, along.T, directions.T, 1.0, values.T, overwrite_c=True).T


def column_squares(values: Array) -> Array:
    return np.einsum("ij,ij->j", values, values)
