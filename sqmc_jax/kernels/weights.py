"""Normalising log-weights, and weighted moments."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from sqmc_jax._support import weighted
from sqmc_jax._support.packing import map_stacked
from sqmc_jax.kernels.kernel import Kernel


class Normalised(NamedTuple):
    """Weights of which the largest is 1. If all had vanished, they are all 1.

    Attributes:
        total: Their sum.
        top: What was taken off the log-weights. It has no derivative.
        n_invalid: How many of those were NaN or +inf, and so have no weight.
    """

    log_weights: Array
    weights: Array
    total: Array
    top: Array
    n_invalid: Array


@dataclasses.dataclass(frozen=True)
class Normalise(Kernel, name="normalise"):
    """From a vector of log-weights, the fields of `Normalised`."""

    def plain(self, log_weights: Array) -> Normalised:
        valid = log_weights < jnp.inf
        log_weights = jnp.where(valid, log_weights, -jnp.inf)
        top = jnp.max(lax.stop_gradient(log_weights))
        log_weights = jnp.where(top == -jnp.inf, 0, log_weights - top)
        weights, n_invalid = jnp.exp(log_weights), jnp.sum(~valid, dtype=jnp.int32)
        return Normalised(log_weights, weights, jnp.sum(weights), top, n_invalid)

    def results(self, log_weights: Any) -> list[ShapeDtypeStruct]:
        number = ShapeDtypeStruct((), log_weights.dtype)
        return [log_weights, log_weights, number, number, ShapeDtypeStruct((), jnp.int32)]


@dataclasses.dataclass(frozen=True)
class Moments(Kernel, name="moments"):
    """From values of shape (dim, n), their weights and the sum of those, means and variances."""

    def plain(self, values: Array, weights: Array, total: Array) -> tuple[Array, Array]:
        return weighted.moments(values, weights, total)

    def results(self, values: Any, weights: Any, total: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(values.shape[:1], values.dtype)] * 2


def normalise(log_weights: Array) -> Normalised:
    """Turn log-weights into weights, without overflow."""
    return Normalised(*Normalise()(log_weights))


def as_rows(x: Any, dtype: Any) -> Array:
    """Stack all the components of some particles, as floats of shape (dim, n)."""
    floats = jax.tree.leaves(map_stacked(lambda leaf: leaf.astype(dtype), x))
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in floats])


def moments(x: Any, weights: Array, total: Array) -> tuple[Any, Any]:
    """Return the mean and variance over the last axis of each leaf."""
    leaves, structure = jax.tree.flatten(x)

    def by_leaf(found: Array) -> Any:
        parts = lax.split(found, [leaf.size // len(weights) for leaf in leaves])
        shaped = [part.reshape(leaf.shape[:-1]) for part, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    mean, variance = Moments()(as_rows(x, weights.dtype), weights, total)
    return by_leaf(mean), by_leaf(variance)
