"""Samples follow their distributions, and learned ones recover known parameters from synthetic tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from ppgasp_core.emulator.events import build_events
from ppgasp_core.gp.settings import InputSettings
from ppgasp_core.hazard import learning
from ppgasp_core.hazard.settings import HazardSettings


def sample(inputs, sampling="sobol", **more):
    settings = HazardSettings(
        **{"rate": 1, "years": 1, "thresholds": 1, "samples": 16384} | more, inputs=inputs, sampling=sampling
    )
    events = build_events(settings, dict.fromkeys(inputs, InputSettings(period=360)), 0)
    blocks = [events.sources[0].sampler.block(number) for number in range(events.sources[0].sampler.blocks)]
    weights = np.concatenate([block.weights for block in blocks])
    return np.vstack([block.x for block in blocks]), weights / weights.sum(), events


def assert_follows(values, weights, cdf, tolerance):
    points = np.unique(np.quantile(values, np.linspace(0.02, 0.98, 25), method="lower"))
    np.testing.assert_allclose((values[None] <= points[:, None]) @ weights, cdf(points), atol=tolerance)


@pytest.mark.parametrize(("sampling", "tolerance"), [("sobol", 2e-3), ("plain", 2e-2)])
@pytest.mark.parametrize(
    ("entry", "cdf"),
    [
        ({"distribution": "uniform", "low": 2, "high": 5}, stats.uniform(2, 3).cdf),
        ({"distribution": "norm", "loc": 1, "scale": 2, "low": 0, "high": 6}, stats.truncnorm(-0.5, 2.5, 1, 2).cdf),
        ({"distribution": "pareto", "b": 0.7, "scale": 10}, stats.pareto(0.7, scale=10).cdf),
        ({"distribution": "lognorm", "s": 1, "tail": "lower"}, stats.lognorm(1).cdf),
        ({"distribution": "randint", "low": 2, "high": 6}, stats.randint(2, 6).cdf),
        ({"distribution": "log10_pareto", "shape": 0.64, "low": 5}, lambda x: stats.pareto(0.64, scale=1e5).cdf(10**x)),
        (
            {"distribution": "log10_pareto", "shape": 0.64, "low": 5, "high": 7},
            lambda x: stats.truncpareto(0.64, 100, scale=1e5).cdf(10**x),
        ),
        (
            {"distribution": "von_mises", "mean": 180, "concentration": 3},
            lambda x: stats.vonmises(3).cdf(np.radians(x - 180)),
        ),
    ],
)
def test_samples_follow_the_distribution(entry, cdf, sampling, tolerance):
    x, weights, _ = sample({"a": entry}, sampling)
    assert_follows(x[:, 0], weights, cdf, tolerance)


def test_friction_law_follows_the_volume_and_its_floor():
    law = {"distribution": "friction_law", "given": "volume", "intercept": 0.239, "slope": -0.111, "sd": 0.03}
    volume = {"distribution": "uniform", "low": 5, "high": 8}
    x, weights, _ = sample({"friction": law, "volume": volume})
    assert_follows(
        np.log10(np.tan(np.radians(x[:, 0]))) - 0.239 + 0.111 * x[:, 1], weights, stats.norm(0, 0.03).cdf, 2e-3
    )
    np.testing.assert_array_equal(
        sample({"friction": law | {"floor": 16}, "volume": volume})[0][:, 0], np.maximum(x[:, 0], 16)
    )


def test_table_rows_stay_together_and_keep_their_weights(tmp_path):
    pd.DataFrame({"a": [1, 2, 3], "b": [10, 20, 30], "w": [900, 99, 1]}).to_csv(tmp_path / "t.csv", index=False)
    table = {"distribution": "table", "file": str(tmp_path / "t.csv"), "weights": "w"}
    x, weights, _ = sample({"a": table, "b": table, "c": {"distribution": "norm"}})
    np.testing.assert_array_equal(x[:, 1], 10 * x[:, 0])
    np.testing.assert_allclose(np.bincount(x[:, 0].astype(int), weights)[1:], [0.9, 0.099, 0.001], rtol=0.01)


def test_catalogue_gives_shape_and_rate_despite_truncation(tmp_path):
    volumes = stats.truncpareto(0.64, 100, scale=1e5).rvs(2000, random_state=0)
    pd.DataFrame({"volume": [*volumes, *[5e3] * 500]}).to_csv(tmp_path / "synthetic.csv", index=False)
    pareto = {"distribution": "log10_pareto", "shape": "catalogue", "low": 5, "high": 7}
    learned = (
        sample(
            {"v": pareto},
            rate="catalogue",
            catalogue={"file": str(tmp_path / "synthetic.csv"), "years": 100},
            samples=16,
        )[2]
        .sources[0]
        .learned
    )
    assert abs(learned["v.shape"].mean - 0.64) < 3 * learned["v.shape"].sd < 0.07
    assert learned["rate"].mean == pytest.approx(20, abs=0.01)


def flows(random, counts, slope_sd=0.01, level_sd=0.1):
    tables = []
    for volcano, count in enumerate(counts):
        x, slope = random.uniform(4, 8, count), -0.11 + slope_sd * random.normal()
        y = -0.43 + level_sd * random.normal() + slope * (x - 6) + 0.03 * random.normal(size=count)
        tables.append(pd.DataFrame({"volcano": f"V{volcano}", "x": x, "y": y, "slope": slope}))
    table = pd.concat(tables)
    return table.assign(volume=10**table.x, friction=np.degrees(np.arctan(10**table.y)))


def test_learned_friction_law_is_the_student_t_predictive(tmp_path):
    table = flows(np.random.default_rng(0), [11])
    table.to_csv(tmp_path / "synthetic.csv", index=False)
    x, weights, _ = sample(
        {"v": 7.5, "f": {"distribution": "friction_law", "given": "v", "file": str(tmp_path / "synthetic.csv")}}
    )
    design, at = np.column_stack([np.ones(11), table.x]), np.array([1, 7.5])
    line, squares = np.linalg.lstsq(design, table.y)[:2]
    scale = np.sqrt(squares[0] / 9 * (1 + at @ np.linalg.inv(design.T @ design) @ at))
    assert_follows(np.log10(np.tan(np.radians(x[:, 1]))), weights, stats.t(9, at @ line, scale).cdf, 0.012)


@pytest.mark.parametrize("pooling", ["slopes", "slopes_and_intercepts"])
def test_pooling_recovers_the_slope_of_a_volcano_with_few_flows(tmp_path, pooling):
    table = flows(np.random.default_rng(1), [4, 40, 30, 25, 35, 20, 30])
    table.to_csv(tmp_path / "synthetic.csv", index=False)
    law = {"distribution": "friction_law", "given": "v", "file": str(tmp_path / "synthetic.csv"), "volcano": "v0"}
    alone, pooled = (
        sample({"v": 6, "f": law | {"pooling": kind}}, samples=16)[2].sources[0].learned for kind in ("none", pooling)
    )
    assert abs(pooled["f.slope"].mean - table.slope.iloc[0]) < 2.5 * pooled["f.slope"].sd
    assert pooled["f.slope"].sd < alone["f.slope"].sd
    assert pooled["f.sd"].mean == pytest.approx(0.03, rel=0.15)


def test_slopes_model_matches_dense_quadrature():
    table = flows(np.random.default_rng(2), [3, 8, 6, 7], slope_sd=0.02)
    x, y, member = table.x.to_numpy(), table.y.to_numpy(), pd.get_dummies(table.volcano).to_numpy(float)
    fixed, random_part = np.column_stack([member, x]), member * x[:, None]
    spreads = np.array([np.var(x[column > 0]) * column.sum() for column in member.T])
    ratios, densities, slopes = np.geomspace(1e-6, 1e7, 600), [], []
    for ratio in ratios:
        inverse = np.linalg.inv(np.eye(len(x)) + ratio * random_part @ random_part.T)
        beta = np.linalg.solve(gram := fixed.T @ inverse @ fixed, fixed.T @ inverse @ y)
        left = y - fixed @ beta
        likelihood = np.sqrt(np.linalg.det(inverse) / np.linalg.det(gram)) * (left @ inverse @ left) ** (
            -(len(x) - 5) / 2
        )
        densities.append(likelihood * np.linalg.norm(spreads / (1 + ratio * spreads)))
        slopes.append(beta[-1] + ratio * (random_part.T @ inverse @ left)[0])
    expected = integrate.trapezoid(np.multiply(densities, slopes), ratios) / integrate.trapezoid(densities, ratios)
    draws = learning.hierarchical_lines(x, y, table.volcano.to_numpy(), "V0", False, np.random.default_rng(0))[:, 1]
    assert draws.mean() == pytest.approx(expected, abs=0.12 * draws.std())
