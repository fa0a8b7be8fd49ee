"""Dense formulas with explicit inverses, written apart from the product to check it."""

import numpy as np


def matern52(a, b, ranges):
    s = np.sqrt(5) * np.abs(a[:, None] - b[None]) / ranges
    return np.prod((1 + s + s**2 / 3) * np.exp(-s), axis=-1)


def projector(r, h):
    inverse = np.linalg.inv(r)
    return inverse - inverse @ h @ np.linalg.inv(h.T @ inverse @ h) @ h.T @ inverse


def log_likelihood(r, h, y):
    squares = np.einsum("ij,ik,kj->j", y, projector(r, h), y)
    determinants = np.linalg.slogdet(r)[1] + np.linalg.slogdet(h.T @ np.linalg.inv(r) @ h)[1]
    return -y.shape[1] / 2 * determinants - (len(h) - h.shape[1]) / 2 * np.log(squares).sum()


def kriging(x, y, x_new, ranges, nugget):
    """With a constant trend: the mean, the noise-free covariance factor, and each cell's variance."""
    h, r = np.ones((len(x), 1)), matern52(x, x, ranges) + nugget * np.eye(len(x))
    bordered = np.linalg.inv(np.block([[r, h], [h.T, np.zeros((1, 1))]]))
    cross = np.column_stack([matern52(x_new, x, ranges), np.ones(len(x_new))])
    variance = np.einsum("ij,ik,kj->j", y, projector(r, h), y) / (len(x) - 1)
    return (cross @ bordered)[:, :-1] @ y, matern52(x_new, x_new, ranges) - cross @ bordered @ cross.T, variance


def smooth_runs(runs=30, cells=6, inputs=2, seed=0):
    random = np.random.default_rng(seed)
    x = random.random((runs, inputs))
    return x, np.sin(x @ random.normal(0, 3, (inputs, cells)) + random.random(cells) * 6) + 0.02 * random.normal(
        size=(runs, cells)
    )


def gradient(function, point, step=1e-5):
    return np.array(
        [(function(point + step * e) - function(point - step * e)) / (2 * step) for e in np.eye(len(point))]
    )
