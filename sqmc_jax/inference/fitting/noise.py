"""What some runs at one point say of the log-likelihood there, and of their own noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np

ENOUGH_RUNS = 8  # to tell a variance
_ROUNDING = 4  # units in the last place that a sum over the steps may be off by
_LEAST_NOISE = 1e-6


def height_of(values: np.ndarray) -> np.ndarray:
    """Average runs along the last axis, to compare points by.

    It undoes the bias of a log, half the variance, only up to a variance of one: beyond that a
    search would seek out noise.
    """
    finite = np.isfinite(values)
    count = finite.sum(axis=-1)
    mean = np.where(finite, values, 0).sum(axis=-1) / np.maximum(count, 1)
    if values.shape[-1] >= ENOUGH_RUNS:
        squares = np.where(finite, values - mean[..., None], 0) ** 2
        mean = mean + np.minimum(squares.sum(axis=-1) / np.maximum(count - 1, 1), 1) / 2
    return np.where(count > 0, mean + np.log(np.maximum(count, 1) / values.shape[-1]), -np.inf)


def sd_of(values: np.ndarray) -> float:
    """Give the standard deviation of one run. Runs that failed count as a likelihood of zero."""
    finite = values[np.isfinite(values)]
    if len(finite) < 2:
        return np.inf
    return float(np.sqrt(np.var(finite, ddof=1) + len(values) / len(finite) - 1))


def noise_of(height: Any, sd: Any, n_runs: int, xp: Any = np) -> Any:
    """Give the error of an average of runs, which is never less than its rounding."""
    rounding = _ROUNDING * float(jnp.finfo(float).eps) * abs(height)
    return xp.maximum(sd / n_runs**0.5, xp.maximum(rounding, _LEAST_NOISE))


def estimate_of(runs: Any, xp: Any = np) -> tuple[Any, Any]:
    """Give the log-likelihood to report, and its standard error.

    It is the log of the mean likelihood, while the runs' variance is under one. Beyond that the
    mean rests on runs too rare to have been seen, so the logs are taken as normal (Bérard, Del
    Moral and Doucet, 2014), and their mean gains half their variance.
    """
    n, finite = len(runs), xp.isfinite(runs)
    count, top = xp.maximum(finite.sum(), 1), xp.max(xp.where(finite, runs, -xp.inf))
    below = xp.where(finite, runs, 0) - xp.where(finite, top, 0)
    mean = below.sum() / count
    variance = xp.sum(finite * (below - mean) ** 2) / xp.maximum(count - 1, 1)
    ratios = finite * xp.exp(below)
    average = xp.maximum(ratios.mean(), 1 / n)
    plain, spread = xp.log(average), ratios.std(ddof=1) / average
    # Logs with a long lower tail have a large variance that says nothing of the upper one.
    normal = xp.clip(mean + variance / 2 + xp.log(count / n), plain, np.log(n))
    wide = xp.sqrt(variance + variance**2 / 2 + n / count - 1)
    value = top + xp.where(variance < 1, plain, normal)
    return value, noise_of(value, xp.where(variance < 1, spread, wide), n, xp)
