"""The groups within which the backward kernel is summed, when smoothing in linear time.

A step's particles are dealt into groups along the Hilbert curve, so that each group is a stratified
sample of the whole cloud. A child's weight goes back to the group of its own parent, and is shared
out there by the backward kernel. That is a Gibbs step from its own parent, averaged exactly, so it
is consistent for groups of any size. What it adds to the filter's error is Monte Carlo error,
shrunk by the relative error of a mean over one group.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax.filtering.cloud import coordinates, move_particle_axis
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.kernels.ordering import hilbert_order

GROUP_SIZE = 256


def deal(key: Array, model: FeynmanKac, particles: Any, n: int) -> tuple[Array, Array]:
    """Return each group's members, with n for an empty seat, and each particle's group."""
    n_groups = -(-n // GROUP_SIZE)
    size = -(-n // n_groups)
    order = hilbert_order(coordinates(model, move_particle_axis(particles, 0, -1)))
    order = jnp.pad(order, (0, n_groups * size - n), constant_values=n)
    # Each round of the deal starts at a random group, or one group would always get the lowest.
    groups = jnp.arange(n_groups, dtype=jnp.int32)[:, None]
    seats = (groups + jax.random.randint(key, (size,), 0, n_groups)) % n_groups
    members = order[seats + n_groups * jnp.arange(size)]
    return members, jnp.zeros_like(order, shape=n).at[members].set(groups, mode="drop")
