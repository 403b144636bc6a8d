"""Moments and quantiles of weighted samples."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support.checks import forbid
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.packing import map_stacked


def average(values: Array, weights: Array, total: Array) -> Array:
    """Return a mean over the last axis, in which a value of weight zero has no say, even if NaN."""
    return jnp.sum(jnp.where(weights > 0, values, 0) * weights, axis=-1) / total


def moments(x: Any, weights: Array, total: Array) -> tuple[Any, Any]:
    """Return the mean and variance over the last axis of each leaf."""
    leaves, structure = jax.tree.flatten(x)
    if len(leaves) > 2 and all(leaf.ndim == 1 for leaf in leaves):  # one set of kernels for all
        floats = map_stacked(lambda leaf: leaf.astype(weights.dtype), leaves)
        stacked = moments(jnp.stack(floats), weights, total)
        mean, spread = (jax.tree.unflatten(structure, jnp.unstack(part)) for part in stacked)
        return mean, spread
    mean = jax.tree.map(lambda values: average(values, weights, total), x)

    def variance(values: Array, centre: Array) -> Array:
        return average(jnp.where(weights > 0, values - centre[..., None], 0) ** 2, weights, total)

    return mean, jax.tree.map(variance, x, mean)


def weighted_moments(particles: Any, log_weights: Array) -> tuple[Any, Any]:
    """Return the mean and variance at each step of particles of shape (T, N, ...)."""
    chex.assert_tree_shape_prefix(particles, log_weights.shape)

    def at_step(x: Any, log_weights: Array) -> tuple[Any, Any]:
        weights = jnp.exp(log_weights)
        return moments(jax.tree.map(lambda v: jnp.moveaxis(v, 0, -1), x), weights, jnp.sum(weights))

    return jax.vmap(at_step)(particles, log_weights)


def invert(log_weights: Array, u: Array) -> Array:
    """Return the particles at the quantiles `u`, never one of weight zero."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    # A parallel sum need not be flat across a zero weight, so make it so.
    ends = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    return jnp.searchsorted(ends, u * ends[-1]).astype(jnp.int32)


def quantiles(x: Any, weights: Array, levels: Array) -> Any:
    """Invert the weighted CDF over the last axis of each leaf. The levels' axes come first."""

    def of_component(x: Array) -> Array:
        x, masses = lax.sort((jnp.where(weights > 0, x, jnp.nan), weights), num_keys=1)
        ends = jnp.cumsum(masses)
        last = jnp.maximum(jnp.sum(weights > 0) - 1, 0)
        return x[jnp.minimum(jnp.searchsorted(ends, levels * ends[-1]), last)]

    def of_leaf(x: Array) -> Array:
        rows = jax.vmap(of_component, 0, -1)(x.reshape(-1, len(weights)))
        return rows.reshape((*levels.shape, *x.shape[:-1]))

    return jax.tree.map(of_leaf, x)


@standard_promotion
def weighted_quantiles(particles: Any, log_weights: Array, probs: ArrayLike) -> Any:
    """Invert the weighted CDF of each component of particles of shape (T, N, ...)."""
    levels = jnp.asarray(probs, float)
    forbid("probs must lie between 0 and 1", lambda _, p: ~((p >= 0) & (p <= 1)), levels)
    if log_weights.ndim != 2:
        raise ValueError("quantiles needs the result of one run: use jax.vmap for a batch")

    def at_step(at: tuple[Any, Array]) -> Any:
        x = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), at[0])
        return quantiles(x, jnp.exp(at[1]), levels)

    return lax.map(at_step, (particles, log_weights))
