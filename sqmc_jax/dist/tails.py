"""The logs of the CDFs of the gamma and beta laws, which give those of the counts too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax.dist.base import log_tails_within
from sqmc_jax.kernels.tails import beta_tails, gamma_tails


def _by_slopes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate an elementwise function forwards, as its loop cannot be gone through back."""

    def rule(primals: Any, tangents: Any) -> Any:
        found = function(*primals)
        total = jax.tree.map(jnp.zeros_like, found)
        for k, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                along = lambda x, k=k: function(*primals[:k], x, *primals[k + 1 :])  # noqa: E731
                slopes = jax.jvp(along, [primals[k]], [jnp.ones_like(primals[k])])[1]
                total = tuple(a + b * tangent for a, b in zip(total, slopes, strict=True))
        return found, total

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(standard_promotion(rule), symbolic_zeros=True)
    return wrapped


@_by_slopes
def _gamma(a: Array, z: Array) -> tuple[Array, Array]:
    return gamma_tails(a, z, z - a, jnp.log(z) - jnp.log(a))[:2]


@_by_slopes
def _beta(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    return beta_tails(a, b, x, y, jnp.log(x), jnp.log(y))[:2]


def gamma_log_tails(a: Any, z: Array) -> tuple[Array, Array]:
    """Return log P(Z <= z) and log P(Z > z) for Gamma(a, 1), at any z."""
    a, z = jnp.broadcast_arrays(jnp.asarray(a, float), z)
    below, above = z <= 0, z == jnp.inf
    z = jnp.where(below | above, a, z)
    return log_tails_within(below, above, _gamma(a, z))


def beta_log_tails(a: Any, b: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """Return log P(X <= x) and log P(X > x) for Beta(a, b), at any x = 1 - y."""
    a, b, x, y = jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in (a, b, x, y)))
    below, above = x <= 0, y <= 0
    x, y = (jnp.where(below | above, 0.5, v) for v in (x, y))
    return log_tails_within(below, above, _beta(a, b, x, y))
