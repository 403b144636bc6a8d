"""What the optimiser asks of its objective, and how it averages runs, on their last axis."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from sqmc_jax.inference.target.blocks import Blocks

ENOUGH_RUNS = 8  # to tell a variance
CLEAR = 4  # standard errors by which a difference must stand out
_ROUNDING = 4  # units in the last place that a sum over the steps may be off by
_LEAST_ERROR = 1e-6
_FEW_UNITS = 64  # up to which the noise of one is all that matters
_WORST = 4  # times the noise of the others, that one unit may have


class Objective(Protocol):
    """A sum over units, of which each run gives the log of an unbiased estimate.

    A twisted filter uses a policy that is fitted at the `anchor`, and is most precise near there.
    A run gives -inf where the filter fails, and NaN outside the parameters' ranges.

    Attributes:
        n_steps: The observed steps of a typical unit.
    """

    blocks: Blocks
    n_steps: int

    @property
    def is_twisted(self) -> bool:
        """Whether the anchor matters."""

    @property
    def budget(self) -> int:
        """The runs that a round may take before it stops averaging several at each point."""

    def seeds(self, count: int) -> np.ndarray:
        """Draw new seeds for so many runs."""

    def runs(self, points: Any, seeds: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Return estimates of shape (points, units, seeds)."""

    def terms(self, points: Any, seeds: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Return each estimate and then its term at each step: (points, units, terms, seeds)."""


def _moments(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the number of the finite runs, their mean and their variance."""
    finite = np.isfinite(runs)
    count = finite.sum(axis=-1)
    mean = np.where(finite, runs, 0).sum(axis=-1) / np.maximum(count, 1)
    squares = np.where(finite, runs - mean[..., None], 0) ** 2
    return count, mean, squares.sum(axis=-1) / np.maximum(count - 1, 1)


def average(runs: np.ndarray) -> np.ndarray:
    """Average runs, to compare points by.

    It undoes the bias of a log, half the variance, only up to a variance of one: beyond that a
    search would seek out noise.
    """
    count, mean, variance = _moments(runs)
    if runs.shape[-1] >= ENOUGH_RUNS:
        mean = mean + np.minimum(variance, 1) / 2
    return np.where(count > 0, mean + np.log(np.maximum(count, 1) / runs.shape[-1]), -np.inf)


def sd_of(runs: np.ndarray) -> np.ndarray:
    """Estimate the standard deviation of one run. Runs that failed are a likelihood of zero."""
    count, _, variance = _moments(runs)
    return np.where(count < 2, np.inf, variance + runs.shape[-1] / np.maximum(count, 1) - 1) ** 0.5


def overall_sd(sds: np.ndarray) -> float:
    """Return the sd of a run that would trouble one series as much as these do their units.

    The bias of each log adds up over the units, and a shared parameter's error falls by their root.
    """
    typical = np.sqrt(np.mean(sds**2)) * max(len(sds) / _FEW_UNITS, 1) ** 0.25
    return float(max(typical, sds.max() / _WORST))


def error_of(value: Any, sd: Any, n_runs: int, xp: Any = np) -> Any:
    """Return the standard error of an average of runs, which is never less than its rounding."""
    rounding = _ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps) * abs(value)
    return xp.maximum(sd / n_runs**0.5, xp.maximum(rounding, _LEAST_ERROR))


def estimate_of(runs: Any, xp: Any = np) -> tuple[Any, Any]:
    """Return one unit's log-likelihood to report, and its standard error.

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
    mean_ratio = xp.maximum(ratios.mean(), 1 / n)
    plain, spread = xp.log(mean_ratio), ratios.std(ddof=1) / mean_ratio
    # Logs with a long lower tail have a large variance that says nothing of the upper one.
    normal = xp.clip(mean + variance / 2 + xp.log(count / n), plain, np.log(n))
    wide = xp.sqrt(variance + variance**2 / 2 + n / count - 1)
    value = top + xp.where(variance < 1, plain, normal)
    return value, error_of(value, xp.where(variance < 1, spread, wide), n, xp)


def estimate_at(
    objective: Objective, point: np.ndarray, seeds: np.ndarray, anchor: np.ndarray
) -> tuple[float, float]:
    """Estimate the objective and its error. Units are averaged apart, which is far more precise."""
    values, errors = np.array([*map(estimate_of, objective.runs([point], seeds, anchor)[0])]).T
    return float(values.sum()), float(np.linalg.norm(errors))
