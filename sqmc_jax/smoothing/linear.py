"""Smoothing a linear part exactly, along the paths of the nonlinear one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.weighted import weighted_moments
from sqmc_jax.data.series import Data
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.forms.feynman_kac import LinearFilter, Model, lower
from sqmc_jax.smoothing.paths import path_moments

_BATCH = 64  # paths whose Kalman filters are held at once


def smooth_along(
    key: Array, linear: LinearFilter, prepared: Prepared, xs: Any, log_weights: Array
) -> tuple[Any, Any]:
    """Return `(x, z)` with a draw of z for each path in (T, N, ...), and its smoothed moments."""
    given, n = partial(linear.given_path, prepared.model.params, prepared.steps), len(log_weights)
    swap = partial(jax.tree.map, lambda x: jnp.swapaxes(x, 0, 1))
    batch = max(k for k in range(1, _BATCH + 1) if n % k == 0)
    # By hand, as `batch_size` fails on the empty covariances of a series of one step.
    rows = jax.tree.map(
        lambda x: x.reshape(-1, batch, *x.shape[1:]), (jax.random.split(key, n), swap(xs))
    )
    found = jax.tree.map(
        lambda x: lax.collapse(x, 0, 2), lax.map(lambda at: jax.vmap(given)(*at), rows)
    )
    means, variances, lags, draws = swap(found)
    mean, *between = path_moments((xs, means), log_weights)

    def total(between: Any, within: Any) -> Any:
        weights = jnp.broadcast_to(log_weights, jax.tree.leaves(within)[0].shape[:2])
        return between[0], jax.tree.map(jnp.add, between[1], weighted_moments(within, weights)[0])

    return (xs, draws), (mean, total(between[0], variances), total(between[1], lags))


def completed(key: Array, model: Model, data: Data, path: Any) -> Any:
    """Return a line of ancestors as a path. Any linear part is drawn anew, given all the data."""
    if (linear := (form := lower(model))._structure.linear) is None:
        return path
    steps = Bound(form, data).prepare().steps
    return path[0], linear.given_path(form.params, steps, key, path[0])[3]
