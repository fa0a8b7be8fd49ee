"""The elastic model's sampler, against formulas and the thesis's own sampler."""

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from ppgasp_core.analysis.warp.elastic import FEWEST_SPACINGS, LARGEST_SHIFT, Elastic, Lattice
from ppgasp_core.analysis.warp.heights import correlated_error
from ppgasp_core.analysis.warp.springs import at_rest, cycle, tent_sizes


def chain(shape, constant, count, step=1.0):
    nodes, random, steps = at_rest(*shape), np.random.default_rng(1), [step] * len(tent_sizes(*shape))
    states = []
    for _ in range(count + 20):
        cycle(nodes, constant, steps, random)
        states.append(nodes.flatten())
    return np.array(states[20:])


def triangles_of(rest):
    """Anticlockwise, and found from the places alone."""
    points = rest.ravel()
    found = Delaunay(np.column_stack([points.real, points.imag])).simplices
    return found[np.isclose(np.abs(points[found] - points[np.roll(found, 1, 1)]), 1).all(axis=1)]


def areas(states, triangles):
    a, b, c = (states[..., corner] for corner in triangles.T)
    return ((b - a).conj() * (c - a)).imag / 2


def metropolis(shape, constant, forbid_folds):
    """One node at a time, with proposals from a small square, in many chains at once."""
    rest, random = at_rest(*shape), np.random.default_rng(2)
    points, triangles = rest.ravel(), triangles_of(rest)
    states, kept = np.tile(points, (500, 1)), []
    for sweep in range(150):
        for node in np.arange(rest.size).reshape(shape)[1:-1, 1:-1].flat:
            others, tried = states[:, np.isclose(np.abs(points - points[node]), 1)], states.copy()
            tried[:, node] += random.uniform(-0.6, 0.6, (len(states), 2)) @ [1, 1j]
            old, new = (((np.abs(others - each[:, [node]]) - 1) ** 2).sum(axis=1) for each in (states, tried))
            accepted = random.random(len(states)) < np.exp(constant / 2 * (old - new))
            if forbid_folds:
                accepted &= (areas(tried, triangles[(triangles == node).any(axis=1)]) > 0).all(axis=1)
            states[accepted] = tried[accepted]
        if sweep >= 50 and sweep % 5 == 0:
            kept.append(states.copy())
    return np.concatenate(kept)


def test_a_chain_has_the_covariance_of_5_3_and_half_springs_need_twice_the_constant():
    constant = 100
    covariance = np.linalg.inv(constant * (2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)))
    whole = chain((1, 5), constant, 8000).real[:, 1:-1]
    assert whole.mean(axis=0) == pytest.approx([1, 2, 3], abs=0.01)
    assert np.cov(whole.T) == pytest.approx(covariance, abs=0.06 * covariance.max())
    # The sampler measures in springs, which are now half as long.
    halves = chain((1, 9), 2 * constant / 2**2, 8000).real[:, 2:-1:2] / 2
    assert np.cov(halves.T) == pytest.approx(covariance, abs=0.06 * covariance.max())


def test_a_slack_chain_keeps_its_order():
    states = chain((1, 5), 1, 8000).real
    normal = np.random.default_rng(0).normal(size=(100_000, 4))
    lengths = 1 + normal - normal.mean(axis=1, keepdims=True)
    assert (np.diff(states) > 0).all()
    assert np.diff(states).std() == pytest.approx(lengths[(lengths > 0).all(axis=1)].std(), rel=0.03)


@pytest.mark.parametrize(("step", "count"), [(1, 10_000), pytest.param(0.4, 100_000, marks=pytest.mark.slow)])
def test_it_agrees_with_pointwise_metropolis_where_the_ban_on_folding_matters(step, count):
    shape, constant = (5, 6), 3
    rest, triangles = at_rest(*shape).ravel(), triangles_of(at_rest(*shape))
    ours, theirs = chain(shape, constant, count, step), metropolis(shape, constant, True)

    def spread(states):
        return np.mean(np.abs(states - rest) ** 2)

    assert spread(ours) == pytest.approx(spread(theirs), rel=0.03)
    assert ours.mean(axis=0) == pytest.approx(theirs.mean(axis=0), abs=0.03)
    covariances = [np.cov(np.hstack([states.real, states.imag]).T) for states in (ours, theirs)]
    assert covariances[0] == pytest.approx(covariances[1], abs=0.1 * covariances[1].max())
    quantiles = [np.quantile(areas(states, triangles), [0, 0.02, 0.1, 0.5, 0.9]) for states in (ours, theirs)]
    assert quantiles[0] == pytest.approx(quantiles[1], abs=0.006)
    if step < 1:
        assert spread(metropolis(shape, constant, False)) > 1.3 * spread(theirs)


@pytest.mark.parametrize(
    ("side", "share", "count"),
    [(FEWEST_SPACINGS, LARGEST_SHIFT, 300), pytest.param(60, LARGEST_SHIFT, 40, marks=pytest.mark.slow)],
)
def test_the_shift_is_the_one_asked_for_and_nothing_folds(side, share, count):
    lattice, random = Lattice(complex(side, side) * 30, 30), np.random.default_rng(3)
    elastic, rest = Elastic.with_shift(lattice, 30 * share), at_rest(*lattice.shape)
    draws = np.array([elastic.draw(random) for _ in range(count)])
    middle = random.uniform(0.25, 0.75, (4000, 2)) @ [1, 1j] * side * 30
    squares = [np.abs(lattice.displacement(moves, middle)) ** 2 for moves in draws]
    assert np.sqrt(np.mean(squares)) == pytest.approx(30 * share, rel=0.05)
    assert 0 < areas((rest + draws).reshape(count, -1), triangles_of(rest)).min() < 0.01
    assert not draws[:, [0, -1]].any() and not draws[:, :, [0, -1]].any()


def test_displacements_are_linear_in_each_triangle():
    lattice, random = Lattice(83 + 61j, 10), np.random.default_rng(4)
    moves = np.pad(random.normal(size=(*np.subtract(lattice.shape, 2), 2)) @ [1, 1j], 1)
    nodes = 10 * at_rest(*lattice.shape).ravel()
    nodes += (lattice.extent - complex(nodes.real.max(), nodes.imag.max())) / 2
    x, y = random.uniform(0, [83, 61], (3000, 2)).T
    expected = LinearNDInterpolator((nodes.real, nodes.imag), 10 * moves.ravel(), fill_value=0)(x, y)
    assert lattice.displacement(moves, x + 1j * y) == pytest.approx(expected, abs=1e-9)


def test_the_error_has_its_correlation():
    axis = np.arange(600) / 3
    error = correlated_error(axis, axis, [5])
    for lag in (0, 1, 3, 6):
        for turned in (error, error.T):
            assert np.mean(turned[lag:] * turned[: 600 - lag]) == pytest.approx(np.exp(-((lag / 3) ** 2)), abs=0.03)
