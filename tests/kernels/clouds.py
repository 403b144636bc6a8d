"""Particles that are hard to order."""

import numpy as np

from tests.kernels.bodies import spoilt


def clouds(rng, dim, n):
    """Return a batch: normal, with extremes, tied, constant, in far clusters, and correlated."""
    x = rng.normal(size=(dim, n))
    clusters = x * 10.0 ** rng.integers(-6, 1) + 1e4 * rng.integers(3, size=n)
    return np.array([x, spoilt(rng, x), np.round(x), 0 * x, clusters, x[0] + 0.02 * x[::-1]])
