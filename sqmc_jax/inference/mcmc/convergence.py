"""Whether chains agree, and how many independent draws they are worth.

Draws are replaced by the normal scores of their ranks, so heavy tails and the parameter's scale do
not matter. Each chain is split in two, so one that drifts disagrees with itself.

References:
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and
    localization: an improved R-hat; Geyer (1992), Practical Markov chain Monte Carlo.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import fft, stats

_LEAST_DRAWS = 4  # of a chain, for its halves to have variances


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return stats.norm.ppf((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Return the variance within chains, and the estimate of the whole that adds that between."""
    n, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    return within, within * (n - 1) / n + draws.mean(axis=1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """Return the larger R-hat of the draws, as (chains, draws), and of their distances."""
    halves = _halves(draws)
    pairs = [_variances(_scores(x)) for x in (halves, np.abs(halves - np.median(halves)))]
    return max(np.sqrt(whole / within) if within > 1e-20 else np.inf for within, whole in pairs)


def bulk_ess(draws: np.ndarray) -> float:
    """Return the effective sample size, by Geyer's initial monotone sequence."""
    scores = _scores(_halves(draws))
    (within, whole), n = _variances(scores), scores.shape[1]
    if within <= 1e-20:  # no chain moved
        return float(len(np.unique(draws)))
    spectrum = np.abs(fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * n)) ** 2
    covariances = fft.irfft(spectrum)[:, :n].mean(axis=0) / n
    correlations = np.append(1, 1 - (within - covariances[1:]) / whole)
    pairs = correlations[: n // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return scores.size / max(time, 1 / np.log10(scores.size))


def by_name(measure: Callable[[np.ndarray], float], samples: dict[str, Any]) -> dict[str, Any]:
    """Return a measure of each number among the parameters; NaN if the chains are too short."""

    def of_leaf(draws: np.ndarray) -> Any:
        found = np.full(draws.shape[2:], np.nan)
        for index in np.ndindex(found.shape) if draws.shape[1] >= _LEAST_DRAWS else ():
            found[index] = measure(np.asarray(draws[(..., *index)], float))
        return found[()]

    return jax.tree.map(of_leaf, samples)


def longest_stay(accepted: np.ndarray) -> int:
    """Return the most steps for which any chain stood still."""
    return max(int(np.diff(np.flatnonzero(np.r_[True, row, True])).max()) - 1 for row in accepted)
