"""The logs of the CDFs of the gamma and beta laws, which give those of the counts too."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sqmc_jax.dist.base import log_tails_within
from sqmc_jax.kernels.tails import beta_tails, gamma_tails


def gamma_log_tails(a: Any, z: Array) -> tuple[Array, Array]:
    """Return log P(Z <= z) and log P(Z > z) for Gamma(a, 1), at any z."""
    a, z = jnp.broadcast_arrays(jnp.asarray(a, float), z)
    below, above = z <= 0, z == jnp.inf
    z = jnp.where(below | above, a, z)
    return log_tails_within(below, above, gamma_tails(a, z, z - a, jnp.log(z) - jnp.log(a))[:2])


def beta_log_tails(a: Any, b: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """Return log P(X <= x) and log P(X > x) for Beta(a, b), at any x = 1 - y."""
    a, b, x, y = jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in (a, b, x, y)))
    below, above = x <= 0, y <= 0
    x, y = (jnp.where(below | above, 0.5, v) for v in (x, y))
    return log_tails_within(below, above, beta_tails(a, b, x, y, jnp.log(x), jnp.log(y))[:2])
