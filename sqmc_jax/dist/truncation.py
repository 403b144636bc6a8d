"""The standard normal between two bounds, also far in its tails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.numerics import horner
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.kernels.normal import HALF_LOG_2PI, log_normal_density, normal_quantile


def log_normal_cdf(z: Array) -> Array:
    """Return log Φ(z)."""
    return special.log_ndtr(z, series_order=6)


def _quantile_of_log(log_p: Array) -> Array:
    """Return Φ⁻¹(exp(log_p)), by Mills' ratio where the exponential would underflow."""
    limit = -600.0 if log_p.dtype == jnp.float64 else -80.0
    square = target = -2 * (jnp.minimum(log_p, limit) + HALF_LOG_2PI)
    for _ in range(4):
        series = horner((105.0, -15.0, 3.0, -1.0, 1.0), 1 / square)
        square = target - jnp.log(square / series**2)
    return jnp.where(log_p < limit, -jnp.sqrt(square), normal_quantile(jnp.exp(log_p)))


@jax.custom_jvp
def log_normal_mass(a: Array, b: Array) -> Array:
    """Return log(Φ(b) - Φ(a)), working in the tail where the bounds are."""
    flip = a > -b
    low, high = log_normal_cdf(jnp.stack([jnp.where(flip, -b, a), jnp.where(flip, -a, b)]))
    return high + jnp.log(-jnp.expm1(low - high))


@log_normal_mass.defjvp
@standard_promotion
def _log_mass_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    log_mass = log_normal_mass(*primals)
    at_a, at_b = (jnp.exp(log_normal_density(z) - log_mass) for z in primals)
    return log_mass, at_b * tangents[1] - at_a * tangents[0]


@jax.custom_jvp
def truncated_quantile(u: Array, a: Array, b: Array) -> Array:
    """Return the inverse CDF of a standard normal held between `a` and `b`."""
    tails = log_normal_cdf(jnp.stack([jnp.stack([a, -a]), jnp.stack([b, -b])]))
    below, above = jnp.logaddexp(tails[0] + jnp.log1p(-u), tails[1] + jnp.log(u))
    z = _quantile_of_log(jnp.minimum(below, above))
    return jnp.clip(jnp.where(below < above, z, -z), a, b)


@truncated_quantile.defjvp
@standard_promotion
def _truncated_jvp(primals: tuple[Array, Array, Array], tangents: Any) -> tuple[Array, Array]:
    (u, a, b), (du, da, db) = primals, tangents
    z = truncated_quantile(u, a, b)
    at_a, at_b = (jnp.exp(0.5 * (z - bound) * (z + bound)) for bound in (a, b))
    at_u = jnp.exp(log_normal_mass(a, b) - log_normal_density(z))
    return z, at_u * du + (1 - u) * at_a * da + u * at_b * db


@continuous
def standardise_bound(bound: Array, loc: Array, scale: Array) -> Array:
    """Return (bound - loc) / scale, with no NaN in the derivative of an infinite bound."""
    infinite = jnp.isinf(bound)
    return jnp.where(infinite, bound, (jnp.where(infinite, 0, bound) - loc) / scale)
