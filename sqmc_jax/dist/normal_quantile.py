"""The standard normal's inverse CDF, also truncated and far in the tails.

References:
    Wichura (1988), Algorithm AS 241, for the rational functions.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._tracing.jumps import continuous

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# Numerators and denominators, highest power first: the centre, the tail and the far tail.
_SINGLE = (
    (
        (59.109374720, 159.29113202, 50.434271938, 3.3871327179),
        (67.187563600, 78.757757664, 17.895169469, 1.0),
    ),
    (
        (0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777),
        (0.12021132975, 0.73700164250, 1.0),
    ),
    (
        (0.017337203997, 0.42868294337, 3.0812263860, 6.6579051150),
        (0.012258202635, 0.24197894225, 1.0),
    ),
)
_DOUBLE = (
    (
        (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987)
        + (13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
        (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597)
        + (5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
    ),
    (
        (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684)
        + (3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
        (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008)
        + (0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
    ),
    (
        (
            2.0103343992922881e-07,
            2.7115555687434876e-05,
            0.0012426609473880784,
            0.026532189526576124,
        )
        + (0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
        (
            2.0442631033899397e-15,
            1.421511758316446e-07,
            1.8463183175100548e-05,
            0.0007868691311456133,
        )
        + (0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
    ),
)


def horner(coefficients: Sequence[Any], x: Array) -> Any:
    """Evaluate a polynomial whose highest power comes first."""
    value: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def log_normal_density(z: Array) -> Array:
    """Give the standard normal's log-density."""
    return -0.5 * z * z - HALF_LOG_2PI


@jax.custom_jvp
@jax.jit  # so that it is traced once
def normal_quantile(u: Array) -> Array:
    """Give Φ⁻¹(u), with one logarithm, one root and one division."""
    regions = _DOUBLE if u.dtype == jnp.float64 else _SINGLE
    q = u - 0.5
    central = jnp.abs(q) <= 0.425
    r = jnp.sqrt(-jnp.log(jnp.minimum(u, 1 - u)))
    top, bottom = (
        jnp.where(
            central,
            horner(centre, 0.180625 - q * q),
            jnp.where(r <= 5, horner(tail, r - 1.6), horner(far, r - 5)),
        )
        for centre, tail, far in zip(*regions, strict=True)
    )
    # Ending on the division keeps XLA from recomputing all this in each of its consumers.
    return jnp.where(central, q, jnp.sign(q)) * top / jnp.where(r == jnp.inf, 1, bottom)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, tangents[0] * jnp.exp(-log_normal_density(z))


def score_and_tail(u: Array) -> tuple[Array, Array]:
    """Give a level's normal score and its smaller tail."""
    return normal_quantile(u), jnp.minimum(u, 1 - u)


def _log_cdf(z: Array) -> Array:
    return special.log_ndtr(z, series_order=6)


def _quantile_of_log(log_p: Array) -> Array:
    """Give Φ⁻¹(exp(log_p)), by Mills' ratio where the exponential would underflow."""
    limit = -600.0 if log_p.dtype == jnp.float64 else -80.0
    square = target = -2 * (jnp.minimum(log_p, limit) + HALF_LOG_2PI)
    for _ in range(4):
        series = horner((105.0, -15.0, 3.0, -1.0, 1.0), 1 / square)
        square = target - jnp.log(square / series**2)
    return jnp.where(log_p < limit, -jnp.sqrt(square), normal_quantile(jnp.exp(log_p)))


@jax.custom_jvp
def log_normal_mass(a: Array, b: Array) -> Array:
    """Give log(Φ(b) - Φ(a)), working in the tail where the bounds are."""
    flip = a > -b
    low, high = _log_cdf(jnp.stack([jnp.where(flip, -b, a), jnp.where(flip, -a, b)]))
    return high + jnp.log(-jnp.expm1(low - high))


@log_normal_mass.defjvp
@standard_promotion
def _log_mass_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    log_mass = log_normal_mass(*primals)
    at_a, at_b = (jnp.exp(log_normal_density(z) - log_mass) for z in primals)
    return log_mass, at_b * tangents[1] - at_a * tangents[0]


@jax.custom_jvp
def truncated_quantile(u: Array, a: Array, b: Array) -> Array:
    """Give the inverse CDF of a standard normal held between `a` and `b`."""
    tails = _log_cdf(jnp.stack([jnp.stack([a, -a]), jnp.stack([b, -b])]))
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
    """Give (bound - loc) / scale, with no NaN in the derivative of an infinite bound."""
    infinite = jnp.isinf(bound)
    return jnp.where(infinite, bound, (jnp.where(infinite, 0, bound) - loc) / scale)
