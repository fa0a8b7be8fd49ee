"""Small formulas of the hazard, each against simulation, finite differences or SciPy's densities."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from ppgasp_core.hazard.cases import _joined, beta_quantile
from ppgasp_core.hazard.distributions import CASES, FrictionLaw, Log10Pareto
from ppgasp_core.hazard.map_check import SHARED_ERROR, MapCheck
from ppgasp_core.hazard.occurrence import Rate

UNIFORM = np.random.default_rng(0).random((50, 2))


def test_an_uncertain_rate_is_in_the_levels_tail_and_in_the_slope():
    rate, draws = Rate(3, 2.5), stats.gamma(2.5, scale=3 / 2.5).rvs(400_000, random_state=0)
    assert np.mean(np.exp(-draws * 10 * rate.tail_for(0.3, 10))) == pytest.approx(0.3, abs=2e-3)
    slope = (rate.chance(np.array(0.05001), 10) - rate.chance(np.array(0.04999), 10)) / 2e-5
    assert rate.chance_slope(np.array(0.05), 10) == pytest.approx(slope, rel=1e-6)


def test_two_independent_causes_join_as_lognormal_factors_do():
    factors = np.exp(np.random.default_rng(0).standard_normal((2, 400_000)) * [[0.3], [0.4]])
    for side, share in enumerate((0.025, 0.975)):
        one, other, both = (0.1 * np.quantile(each, [share]) for each in (*factors, factors.prod(axis=0)))
        np.testing.assert_allclose(_joined(np.array([0.1]), one, other, side), both, rtol=0.01)


def test_each_learned_shape_weighs_the_events_by_its_own_truncated_density():
    shapes = np.linspace(0.2, 1.5, CASES)
    draws = Log10Pareto(shapes, 5, 6).draw(UNIFORM, None, True)
    densities = stats.truncpareto(shapes, 10, scale=1e5).pdf(10**draws.values) * 10**draws.values * np.log(10)
    np.testing.assert_allclose(draws.case_ratios * draws.weights[:, None], densities)


def test_each_learned_law_weighs_the_events_by_its_own_density():
    lines, volumes = np.random.default_rng(1).normal([0.2, -0.1, 0.04], 0.005, (CASES, 3)), np.linspace(5, 7, 50)
    draws = FrictionLaw(lines).draw(UNIFORM, volumes, True)
    laws = stats.norm(lines[:, 0] + np.outer(volumes, lines[:, 1]), lines[:, 2])
    densities = laws.pdf(np.log10(np.tan(np.radians(draws.values))))
    np.testing.assert_allclose(draws.case_ratios, densities / densities.mean(axis=1, keepdims=True), atol=1e-9)


def test_the_maps_error_is_the_part_of_the_runs_errors_that_many_events_do_not_average_out():
    random, shares = np.random.default_rng(0), np.random.default_rng(1).dirichlet(np.ones(20))
    shared, own = (random.standard_normal((50_000, 20)) * np.sqrt(part) for part in (SHARED_ERROR, 1 - SHARED_ERROR))
    expected = np.std(shared @ shares) / np.std((shared + own) @ shares)
    assert MapCheck.of((1,), shares, None).shrink == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("end", [0.005, 0.025, 0.25, 0.975])
def test_the_quick_beta_quantile_is_the_exact_one(end):
    p, size = (each.ravel() for each in np.meshgrid(expit(np.linspace(-16, 9, 51)), np.geomspace(1e-3, 1e13, 65)))
    found, exact = beta_quantile(p * size, (1 - p) * size, end), stats.beta.ppf(end, p * size, (1 - p) * size)
    assert np.all(np.abs(found - exact) <= 0.1 * np.abs(exact - p) + 1e-6 * p)
