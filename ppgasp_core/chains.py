"""Convergence diagnostics of Markov chains, for draws shaped chains × steps × parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

MOST_R_HAT = 1.05
FEWEST_EFFECTIVE = 100


def _split_normal_scores(draws: Any) -> Any:
    """Half chains, with values replaced by the normal scores of their ranks (Vehtari et al. 2021)."""
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = rankdata(halves.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)


def _variances(scores: Any) -> tuple[Any, Any]:
    within = np.maximum(scores.var(axis=1, ddof=1).mean(axis=0), 1e-12)
    return within, within * (1 - 1 / scores.shape[1]) + scores.mean(axis=1).var(axis=0, ddof=1)


def r_hat(draws: Any) -> Any:
    within, pooled = _variances(_split_normal_scores(draws))
    return np.sqrt(pooled / within)


def effective_size(draws: Any) -> Any:
    scores = _split_normal_scores(draws)
    chains, steps, _ = scores.shape
    within, pooled = _variances(scores)
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * steps, axis=1)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum, axis=1)[:, :steps].mean(axis=0) / steps) / pooled
    # Geyer's rule: sums of neighbouring lags, while they stay positive and falling.
    pairs = correlation[0 : steps - 1 : 2] + correlation[1:steps:2]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return chains * steps / np.maximum(time, 1 / np.log10(chains * steps))


@dataclass(frozen=True)
class Health:
    r_hat: dict[str, float]
    effective_size: dict[str, float]
    converged: bool


def diagnose(draws: Any, names: list[str]) -> Health:
    r_hats, sizes = r_hat(draws), effective_size(draws)
    return Health(
        dict(zip(names, r_hats.tolist(), strict=True)),
        dict(zip(names, sizes.tolist(), strict=True)),
        bool(r_hats.max() < MOST_R_HAT and sizes.min() > FEWEST_EFFECTIVE),
    )
