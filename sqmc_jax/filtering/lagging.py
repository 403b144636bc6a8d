"""Finding where a cloud lags behind the data, which its effective sample size cannot show.

An observation pulls the cloud's mean some way. If each falls where its predictive law says, those
pulls cancel. If they keep to one side, the paths that fit the data lie beyond the particles. The
weights may then be even at every step, while the likelihood is far too low.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.packing import pack, unpack
from sqmc_jax.filtering.cloud import Cloud, coordinates
from sqmc_jax.forms.feynman_kac import FeynmanKac

_SAMPLED, _MOST_COORDINATES = 16, 16
# By the length of a stretch, the least mean of its pulls over their root mean square, which they
# must reach to be suspect. They must also add up to so many of the cloud's sds.
_STEADY, _FAR = {12: 0.95, 24: 0.85, 48: 0.75}, 5.0
_N_RERUNS, _SAME, _NOISY = 4, 0.02, 1.0  # the last two are sds of a stretch's log-likelihood


def sample_of(model: FeynmanKac, cloud: Cloud, inherited: Array) -> Array:
    """A few particles' log-potentials, up to a constant, and below those their coordinates."""
    n = len(inherited)
    stride = max(n // _SAMPLED, 1)
    parts = lax.stop_gradient((pack(cloud.particles), cloud.log_weights, inherited))
    particles, after, before = jax.tree.map(lambda x: x[..., stride // 2 :: stride], parts)
    return jnp.vstack([after - before, coordinates(model, unpack(particles))[:_MOST_COORDINATES]])


def _pulls(samples: np.ndarray) -> np.ndarray:
    """Return by step and coordinate how far the potential moves the mean, in the cloud's sds."""
    samples = np.ascontiguousarray(samples.T)  # NumPy is slow to sum along a short last axis
    with np.errstate(all="ignore"):
        log_weights = np.fmax(samples[:, :1], -np.inf)
        weights = np.exp(log_weights - log_weights.max(axis=0))
        x = samples[:, 1:] - samples[:, 1:].mean(axis=0)
        pulls = (
            np.sum(weights * x, axis=0) / weights.sum(axis=0) / np.mean(x * x, axis=0) ** 0.5
        ).T
    return np.where(np.isfinite(pulls), pulls, 0)


def _suspect_stretch(samples: np.ndarray) -> slice | None:
    """The steps over which the cloud is pulled furthest one way, unless that may be chance."""
    pulls, found, furthest = _pulls(samples), None, _FAR
    sums = np.cumsum(np.pad([pulls, pulls**2], [(0, 0), (1, 0), (0, 0)]), axis=1, dtype=float)
    for length in (k for k in _STEADY if k <= len(pulls)):
        total, squares = np.abs(sums[:, length:] - sums[:, :-length])
        total = np.where(total**2 > _STEADY[length] ** 2 * length * squares, total, 0).max(axis=1)
        if total.max() > furthest:
            begin, furthest = int(total.argmax()), total.max()
            found = slice(begin, begin + length)
    return found


def lagging(
    samples: np.ndarray, log_increments: np.ndarray, rerun: Callable[[int], Any]
) -> tuple[int, float] | None:
    """Return the first step of a stretch in which the cloud lags, and the sd of its estimate.

    A model that does not fit is pulled one way too, though its filter may be exact. So the suspect
    steps are run again, by `rerun(number)`, which gives the increments under another key.
    """
    if (stretch := _suspect_stretch(samples)) is None:
        return None
    rows = slice(stretch.start, 2 * stretch.stop - stretch.start)  # the error goes on for a while
    estimates = [np.sum(log_increments[rows], dtype=float)]
    while len(estimates) <= _N_RERUNS and (len(estimates) < 2 or np.std(estimates) > _SAME):
        estimates.append(max(np.sum(np.asarray(rerun(len(estimates)))[rows], dtype=float), -1e30))
    sd = float(np.std(estimates, ddof=1))
    return (stretch.start, sd) if sd > _NOISY else None
