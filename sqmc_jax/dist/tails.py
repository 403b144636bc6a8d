"""Tail probabilities of the gamma and beta laws, accurate in float32 at large parameters.

The textbook log-densities subtract terms of size n log n, which in float32 leaves nothing
of a count near 10⁵; so do `jax.scipy.special.gammainc` and `betainc`. Here the density is
written in deviances, which stay small, and one continued fraction gives both laws' tails.

References:
    Loader (2000), Fast and accurate computation of binomial probabilities; DiDonato and
    Morris (1992), Algorithm 708, for the fraction.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.base import tails_within
from sqmc_jax.dist.normal_quantile import HALF_LOG_2PI, horner

_MAX_TERMS = 20_000


class Tails(NamedTuple):
    """The logarithms of both tails at a point, and of the density of its log or logit."""

    log_lower: Array
    log_upper: Array
    log_front: Array


def _stirling_gap(a: Array) -> Array:
    """Give log Γ(a) - (a log a - a), which is about -log(a) / 2."""
    large = a > (15 if a.dtype == jnp.float64 else 4)
    big, small = jnp.where(large, a, 15), jnp.where(large, 1, a)
    series = horner((1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 1 / big**2) / big
    direct = lax.lgamma(small) - small * jnp.log(small) + small
    return jnp.where(large, series + HALF_LOG_2PI - 0.5 * jnp.log(big), direct)


def _deviance(a: Array, excess: Array, log_ratio: Array) -> Array:
    """Give z - a - a log(z / a) from z - a and log(z / a), without cancellation."""
    near = jnp.abs(excess) < 0.4 * a
    v = jnp.where(near, excess, 0) / (2 * a + jnp.where(near, excess, 0))
    n_terms = 13 if v.dtype == jnp.float64 else 6
    series = horner(tuple(1 / (2 * k + 1) for k in range(n_terms, 0, -1)), v * v)
    return jnp.where(near, excess * v - 2 * a * v**3 * series, excess - a * log_ratio)


@continuous
def gamma_front(a: Array, excess: Array, log_ratio: Array) -> Array:
    """Give log(z^a e^-z / Γ(a)), from z - a and log(z / a)."""
    return -_deviance(a, excess, log_ratio) - _stirling_gap(a)


@continuous
def beta_front(a: Array, b: Array, x: Array, y: Array, log_x: Array, log_y: Array) -> Array:
    """Give log(x^a y^b / B(a, b)), where y = 1 - x."""
    excess = b * x - a * y
    return (
        gamma_front(a, excess, log_x + jnp.log1p(b / a))
        + gamma_front(b, -excess, log_y + jnp.log1p(a / b))
        + _stirling_gap(a + b)
    )


def _fraction(r: Array, x: Array, bx: Array, gap: Array) -> Array:
    """Give x^a y^b / B(a, b) / I_x(a, b), from r = 1/a, x, bx and gap = ay - bx > -1.

    In these terms the limits b → ∞ (x = 0) and a → ∞ (r = 0) are the two tails of the gamma.
    The sum is by Steed's method.
    """
    tolerance = jnp.finfo(gap.dtype).eps

    def add_term(carry: Any) -> Any:
        m, value, change, ratio, bound = carry
        rising, inverse = 1 + (m - 1) * r, 1 / (1 + (2 * m - 1) * r)
        common = m * rising * (rising * x + bx * r) * inverse**2
        falling = bx - m * x
        denominator = m * (1 + falling * r * inverse)
        denominator += (1 + m * r) * (gap + 1 + m * (2 - x)) / (1 + (2 * m + 1) * r)
        new_ratio = 1 / (denominator + common * falling * ratio)
        shrink = common * new_ratio * jnp.where(m == 1, 1, -ratio)
        change *= shrink * falling
        # At a whole b the fraction ends but its derivative goes on, so the bound must too.
        bound *= jnp.abs(shrink) * jnp.maximum(jnp.abs(falling), 0.5 * x)
        return m + 1, value + change, change, new_ratio, bound

    def unfinished(carry: Any) -> Array:
        m, value, _, _, bound = carry
        return jnp.any(bound > tolerance * value) & (m < _MAX_TERMS)

    first = (gap + 1) / (1 + r)
    one = jnp.ones_like(first)
    start = jnp.ones_like(first, shape=()), first, one, 0 * one, jnp.maximum(one, first)
    return lax.while_loop(unfinished, add_term, start)[1]


def _both_tails(log_front: Array, fraction: Array, is_lower: Array) -> Tails:
    direct = jnp.minimum(log_front - jnp.log(fraction), -jnp.finfo(fraction.dtype).tiny)
    other = jnp.where(direct < -1, jnp.log1p(-jnp.exp(direct)), jnp.log(-jnp.expm1(direct)))
    return Tails(jnp.where(is_lower, direct, other), jnp.where(is_lower, other, direct), log_front)


def gamma_tails(a: Array, z: Array, excess: Array, log_ratio: Array) -> Tails:
    """Give the tails of Gamma(a, 1) at z, given also z - a and log(z / a)."""
    is_lower = excess < 0.9
    fraction = _fraction(
        r=jnp.where(is_lower, 1 / a, 0),
        x=jnp.where(is_lower, 0, jnp.ones_like(z)),
        bx=jnp.where(is_lower, z, a),
        gap=jnp.where(is_lower, -excess, excess),
    )
    return _both_tails(gamma_front(a, excess, log_ratio), fraction, is_lower)


def beta_tails(a: Array, b: Array, x: Array, y: Array, log_x: Array, log_y: Array) -> Tails:
    """Give the tails of Beta(a, b) at x, where y = 1 - x."""
    gap = a * y - b * x
    is_lower = gap > 0.9 * (x - y)
    fraction = _fraction(
        r=1 / jnp.where(is_lower, a, b),
        x=jnp.where(is_lower, x, y),
        bx=jnp.where(is_lower, b * x, a * y),
        gap=jnp.where(is_lower, gap, -gap),
    )
    return _both_tails(beta_front(a, b, x, y, log_x, log_y), fraction, is_lower)


def gamma_probabilities(a: Any, z: Array) -> tuple[Array, Array]:
    """Give P(Z <= z) and P(Z > z) for Gamma(a, 1), at any z."""
    a, z = jnp.broadcast_arrays(jnp.asarray(a, float), z)
    below, above = z <= 0, z == jnp.inf
    z = jnp.where(below | above, a, z)
    lower, upper, _ = gamma_tails(a, z, z - a, jnp.log(z) - jnp.log(a))
    return tails_within(below, above, (jnp.exp(lower), jnp.exp(upper)))


def beta_probabilities(a: Any, b: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """Give P(X <= x) and P(X > x) for Beta(a, b), at any x = 1 - y."""
    a, b, x, y = jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in (a, b, x, y)))
    below, above = x <= 0, y <= 0
    x, y = (jnp.where(below | above, 0.5, v) for v in (x, y))
    lower, upper, _ = beta_tails(a, b, x, y, jnp.log(x), jnp.log(y))
    return tails_within(below, above, (jnp.exp(lower), jnp.exp(upper)))
