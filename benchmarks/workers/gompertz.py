"""The panel Gompertz model of Bretó, Ionides and King (2020). Its logs are linear and Gaussian.

The rate r and the sd sigma are shared, and each unit has its own tau. A point holds their logs.
"""

import numpy as np
from scipy import optimize

TRUTH, N_STEPS = 0.1, 100


def simulated(n_units):
    """Return the observations, as (units, steps)."""
    random, x, rows = np.random.default_rng(1), np.zeros(n_units), []
    for _ in range(N_STEPS):
        x = np.exp(-TRUTH) * x + TRUTH * random.normal(size=n_units)
        rows.append(x + TRUTH * random.normal(size=n_units))
    return np.exp(rows).T


def _by_unit(point, y):
    """Return each unit's log-likelihood by Kalman's filter, less what no parameter changes."""
    (rate, sigma), noise = np.exp(point[:2]), np.exp(2 * point[2:])
    mean, variance, total = 0, 0, 0
    for seen in np.log(y).T:
        mean, variance = np.exp(-rate) * mean, np.exp(-2 * rate) * variance + sigma**2
        spread, miss = variance + noise, seen - mean
        total = total - (np.log(spread) + miss**2 / spread) / 2
        mean, variance = mean + variance / spread * miss, variance * noise / spread
    return total


def shortfall(values, y):
    """Return how far some parameters are below the exact maximum."""
    kinds = np.minimum(np.arange(len(y) + 2), 2)

    def cost(point):
        slopes = [_by_unit(point + 1e-20j * (kinds == k), y).imag * 1e20 for k in range(3)]
        return -_by_unit(point, y).sum(), -np.array([slopes[0].sum(), slopes[1].sum(), *slopes[2]])

    start = np.full(len(kinds), np.log(TRUTH))
    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14})
    return cost(np.log(values))[0] - best.fun
