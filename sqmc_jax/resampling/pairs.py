"""Kernels for a few particles, which compare all pairs.

Each is one fused vector expression, which beats a sequence of loops while n is small.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_SIZE = 64


def cumulative_masses(keys: Array, masses: Array) -> Array:
    """Give the mass up to and including each entry, in the stable order of the last axis.

    The keys are unsigned, and below the largest value of their type.
    """
    place = np.arange(keys.shape[-1])
    total = jnp.zeros(keys.shape, masses.dtype)
    for j in range(keys.shape[-1]):
        ahead = keys[..., j, None] < keys + (j <= place).astype(keys.dtype)
        total += jnp.where(ahead, masses[..., j, None], 0)
    return total


def owners(starts: Array, lengths: Array, points: Array) -> Array:
    """Give each point the one interval that holds it. All three are unsigned."""
    owner = jnp.zeros(points.shape, jnp.uint32)
    for j in range(1, starts.shape[-1]):
        owner = jnp.where(points - starts[..., j, None] < lengths[..., j, None], j, owner)
    return owner
