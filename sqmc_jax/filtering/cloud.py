"""A cloud of weighted particles. They lie on the last axis, so arithmetic runs along them."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.numerics import graft
from sqmc_jax._support.weighted import average
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function
from sqmc_jax.kernels.weights import as_rows, moments, normalise


class Cloud(NamedTuple):
    """Particles with their weights, of which the largest is 1, and the sum of those."""

    particles: Any
    log_weights: Array
    weights: Array
    total: Array

    @property
    def ess(self) -> Array:
        return self.total / self.moments(self.weights)[0]

    def average(self, values: Array) -> Array:
        """Return a weighted mean."""
        return average(values, self.weights, self.total)

    def moments(self, x: Any) -> tuple[Any, Any]:
        """Return the mean and variance of each component."""
        return moments(x, self.weights, self.total)


def weigh(particles: Any, log_weights: Array, mass: Array) -> tuple[Cloud, Array, Array]:
    """Normalise log-weights whose exponentials summed to `mass` before the potential.

    Returns:
        The cloud, the log of the growth in mass, and the number of invalid weights. If all
        weights vanish the growth is -inf, and the cloud goes on with equal ones.
    """
    chex.assert_rank([log_weights, mass], [1, 0])
    chex.assert_tree_shape_suffix(particles, log_weights.shape)
    log_weights, weights, total, top, n_invalid = normalise(log_weights)
    return Cloud(particles, log_weights, weights, total), top + log_ratio(total, mass), n_invalid


def log_ratio(a: Array, b: Array) -> Array:
    """Return log(a / b), exactly zero if they are equal however the division is compiled."""
    value = jnp.log(a / b)
    return graft(jnp.where(a == b, 0, value), value)


def each(function: Function, particles: Any) -> Any:
    """Apply a function of one particle to all."""
    return for_each_particle(lambda x: jax.tree.map(jnp.asarray, function(x)), particles)


def reported(model: FeynmanKac, particles: Any) -> Any:
    """Return what results show of the particles."""
    report = model.report
    return particles if report is None else each(lambda x: report(model.params, x), particles)


def coordinates(model: FeynmanKac, particles: Any) -> Array:
    """Return what the ordering sees, Λ(x) or else all of x, as floats of shape (dim, n)."""
    reduce = model.reduce
    if reduce is not None:
        particles = each(lambda x: reduce(model.params, x), particles)
    if not any(x.size for x in jax.tree.leaves(particles)):
        raise ValueError("reduce must return at least one number")
    return as_rows(particles, jnp.result_type(float))


def move_particle_axis(particles: Any, source: int, destination: int) -> Any:
    """Move the particles' axis, between the last (inside) and where users expect it."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), particles)
