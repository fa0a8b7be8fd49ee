"""Posteriors of the input distributions from field tables, under objective priors."""

import numpy as np

from ..errors import InputError
from .distributions import CASES, Array
from .occurrence import Rate

LINE_DRAWS = 2000
_WALKERS, _STEPS = 20, 1500


def event_rate(events: int, years: float) -> Rate:
    """Gamma(events + ½, years): a Poisson count under Jeffreys's prior."""
    return Rate((events + 0.5) / years, events + 0.5)


def pareto_shapes(excess: Array, width: float, random: np.random.Generator) -> Array:
    """Even posterior quantiles of the shape, shuffled, from log10 volumes above the lower limit.

    The prior is Jeffreys's. Without an upper limit the posterior is Gamma(count, Σ ln(V/V_low)).
    """
    centre = len(excess) / excess.sum()
    rates = centre * np.geomspace(1e-4, 30, 20001)
    log_density = len(excess) * np.log(rates / -np.expm1(-rates * width)) - rates * excess.sum()
    information = np.ones(len(rates))
    if np.isfinite(width):
        half = np.minimum(rates * width / 2, 300)
        information = np.maximum(1 - (half / np.sinh(half)) ** 2, 1e-300)
    # Jeffreys's 1/rate cancels against the grid, which is even in log rate.
    mass = np.cumsum(np.exp(log_density - log_density.max()) * np.sqrt(information))
    return np.interp((random.permutation(CASES) + 0.5) / CASES, mass / mass[-1], rates) / np.log(10)


def regression_lines(x: Array, y: Array, random: np.random.Generator) -> Array:
    """Draws of (intercept, slope, sd) under the prior 1/σ², whose predictive is a Student-t (GB 4.1)."""
    if len(x) < 4 or np.ptp(x) == 0:
        raise InputError(f"a friction law needs at least 4 flows of different volumes, not {len(x)}. Add rows")
    centred = x - x.mean()
    slope = centred @ y / (centred @ centred)
    squares = np.sum((y - y.mean() - slope * centred) ** 2)
    sd = np.sqrt(max(squares, 1e-20) / random.chisquare(len(x) - 2, LINE_DRAWS))
    slopes = slope + sd * random.standard_normal(LINE_DRAWS) / np.sqrt(centred @ centred)
    return _with_own_level(x, y, slopes, sd, random)


def _with_own_level(x: Array, y: Array, slopes: Array, sd: Array, random: np.random.Generator) -> Array:
    level = y.mean() + sd * random.standard_normal(len(sd)) / np.sqrt(len(x))
    return np.column_stack([level - slopes * x.mean(), slopes, sd])


def hierarchical_lines(
    x: Array, y: Array, groups: Array, target: str, with_intercepts: bool, random: np.random.Generator
) -> Array:
    """The same for one volcano, with its slope, or slope and intercept, tied to the others' (Lopes 4.3, 4.1)."""
    names = sorted(set(groups))
    members = [groups == name for name in names]
    need = 5 if with_intercepts else 3
    informative = sum(np.ptp(x[rows]) > 0 for rows in members)
    if informative < need or len(x) < 2 * len(names) + 1:
        raise InputError(
            f"this pooling needs {need} volcanoes with flows of different volumes, and more than two flows a "
            f"volcano on average; the table has {informative} and {len(x)} flows. Add rows, or pool less"
        )
    if with_intercepts:
        data = [(np.column_stack([np.ones(rows.sum()), x[rows] - x.mean()]), y[rows]) for rows in members]
    else:
        # A flat prior on each intercept is the same as centring each volcano.
        data = [((x[rows] - x[rows].mean())[:, None], y[rows] - y[rows].mean()) for rows in members]
    model = _MixedModel(data, len(x) - (0 if with_intercepts else len(names)))
    coefficients, sd = model.draw(names.index(target), random)
    if with_intercepts:
        return np.column_stack([coefficients[:, 0] - coefficients[:, 1] * x.mean(), coefficients[:, 1], sd])
    own = groups == target
    return _with_own_level(x[own], y[own], coefficients[:, 0], sd, random)


class _MixedModel:
    """yⱼ ~ N(Xⱼθⱼ, σ²I), θⱼ ~ N(μ, σ²Λ). All but Λ integrates out; Λ is sampled by its log-Cholesky factor."""

    def __init__(self, data: list[tuple[Array, Array]], observations: int) -> None:
        self.grams = np.array([design.T @ design for design, _ in data])
        self.moments = np.array([design.T @ y for design, y in data])[..., None]
        self.total_squares = sum(y @ y for _, y in data)
        self.size = self.grams.shape[-1]
        self.freedom = observations - self.size

    def _given(self, points: Array) -> dict[str, Array]:
        factor = np.zeros((len(points), 1, self.size, self.size))
        factor[:, 0, 0, 0] = np.exp(points[:, 0])
        if self.size == 2:
            factor[:, 0, 1, 1], factor[:, 0, 1, 0] = np.exp(points[:, 1]), points[:, 2]
        ratio = factor @ factor.mT
        inflation = np.eye(self.size) + self.grams @ ratio
        shrink = np.linalg.inv(inflation)
        information, pull = shrink @ self.grams, shrink @ self.moments
        precision = information.sum(axis=1)
        centre = np.linalg.solve(precision, pull.sum(axis=1))
        explained = (self.moments.mT @ ratio @ pull).sum(axis=(1, 2, 3)) + (centre.mT @ precision @ centre)[:, 0, 0]
        return {
            "inflation": inflation,
            "information": information,
            "precision": precision,
            "centre": centre,
            "spread": ratio @ shrink,
            "squares": np.maximum(self.total_squares - explained, 1e-20),
        }

    def log_density(self, points: Array) -> Array:
        """The marginal posterior under the reference prior of Lopes 4.2."""
        allowed = (np.abs(points[:, : self.size]) < 9).all(axis=1) & (np.abs(points[:, -1]) < 1e3)
        points = np.where(allowed[:, None], points, 0)
        given = self._given(points)
        square = np.einsum("wjab,wjcd->wacbd", given["information"], given["information"])
        square = square.reshape(len(points), self.size**2, -1)
        distinct = np.array([[1.0]] if self.size == 1 else [[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
        log_prior = np.linalg.slogdet(distinct @ square @ distinct.T)[1] / 2
        jacobian = 2 * points[:, 0] if self.size == 1 else 3 * points[:, 0] + 2 * points[:, 1]
        determinants = np.linalg.slogdet(given["inflation"])[1].sum(axis=1) + np.linalg.slogdet(given["precision"])[1]
        value = log_prior + jacobian - determinants / 2 - self.freedom / 2 * np.log(given["squares"])
        return np.where(allowed, value, -np.inf)

    def draw(self, group: int, random: np.random.Generator) -> tuple[Array, Array]:
        import emcee

        dimensions = 2 * self.size - 1
        sampler = emcee.EnsembleSampler(_WALKERS, dimensions, self.log_density, vectorize=True)
        state = np.random.RandomState(random.integers(2**32)).get_state()
        sampler.run_mcmc(emcee.State(random.normal(0, 0.5, (_WALKERS, dimensions)), random_state=state), _STEPS)
        given = self._given(random.choice(sampler.get_chain(discard=_STEPS // 3, flat=True), LINE_DRAWS, replace=False))
        sd = np.sqrt(given["squares"] / random.chisquare(self.freedom, LINE_DRAWS))

        def normal(covariance: Array) -> Array:
            values, vectors = np.linalg.eigh((covariance + covariance.mT) / 2)
            noise = np.sqrt(np.maximum(values, 0)) * random.standard_normal(values.shape) * sd[:, None]
            return vectors @ noise[..., None]

        mean, spread = given["centre"] + normal(np.linalg.inv(given["precision"])), given["spread"][:, group]
        own = mean + spread @ (self.moments[group] - self.grams[group] @ mean) + normal(spread)
        return own[..., 0], sd
