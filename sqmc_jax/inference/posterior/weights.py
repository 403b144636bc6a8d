"""Weighted draws, and what their weights say of them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sqmc_jax.inference.posterior.estimator import Points
from sqmc_jax.inference.sequential.moves import effective_share


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the shape of the weights' tail. Above 0.7 their mean converges too slowly to trust.

    References:
        Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling; Zhang
        and Stephens (2009) for the fit.
    """
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    if (excess := largest[1:] - largest[0])[count // 4] <= 0:
        return -np.inf if excess[-1] == 0 else np.inf
    size = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (
        3 * excess[count // 4]
    )
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))


class Sample(NamedTuple):
    """Draws in independent groups of one size, each of whose mean weight estimates the evidence."""

    points: Points
    log_weights: np.ndarray
    n_groups: int

    @property
    def weights(self) -> np.ndarray:
        """Normalised."""
        return special.softmax(self.log_weights)

    @property
    def ess(self) -> float:
        """Kish's effective size."""
        return float(effective_share(self.log_weights) * len(self.log_weights))

    @property
    def evidence(self) -> tuple[float, float]:
        """Its log, and the standard error of that."""
        by_group = self.weights.reshape(self.n_groups, -1).sum(axis=1)
        error = np.std(by_group, ddof=1) * np.sqrt(self.n_groups) if self.n_groups > 1 else np.nan
        return float(special.logsumexp(self.log_weights) - np.log(len(self.log_weights))), float(
            error
        )

    @property
    def ess_by_groups(self) -> float:
        """The same for draws that depend on each other, from how much the groups' means differ."""
        weights, x = self.weights[:, None], self.points.positions
        x = np.where(weights > 0, x, 0)
        apart = x - np.sum(weights * x, axis=0)
        by_group = (weights * apart).reshape(self.n_groups, -1, x.shape[1]).sum(axis=1)
        variances = np.var(by_group, axis=0, ddof=1) * self.n_groups
        # So few groups give rough variances, so the very least of the sizes would be too low.
        sizes = np.sum(weights * apart**2, axis=0) / np.maximum(variances, 1e-300)
        return float(min(np.quantile(sizes, 0.1), self.ess))
