"""Tail probabilities of the gamma and beta laws, accurate in float32 at large parameters.

The textbook log-densities subtract terms of size n log n, which in float32 leaves nothing
of a count near 10⁵; so do `jax.scipy.special.gammainc` and `betainc`. Here the density is
written in deviances, which stay small, and one continued fraction gives both laws' tails.

References:
    Loader (2000), Fast and accurate computation of binomial probabilities; DiDonato and
    Morris (1992), Algorithm 708, for the fraction.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import horner
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.kernels.normal import HALF_LOG_2PI

_MAX_TERMS = 20_000
_MOST_UNROLLED = 12
# Runs a loop, as `lax.while_loop` does: from its condition, its body and its start.
Loop = Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]


def fixed_turns(count: int) -> Loop:
    """Return a loop that ignores its condition, for which the host would wait on an accelerator."""

    def loop(_: Any, body: Callable[[Any], Any], start: Any) -> Any:
        unroll = count <= _MOST_UNROLLED
        return lax.fori_loop(0, count, lambda _, carry: body(carry), start, unroll=unroll)

    return loop


def few_terms(like: Array) -> Loop:
    """Return a loop over as many terms as a narrow law needs, or a point far in any law's tail."""
    return fixed_turns(48 if like.dtype == jnp.float64 else 8)


class Tails(NamedTuple):
    """The logarithms of both tails at a point, and of the density of its log or logit."""

    log_lower: Array
    log_upper: Array
    log_front: Array


def _stirling_gap(a: Array) -> Array:
    """Return log Γ(a) - (a log a - a), which is about -log(a) / 2."""
    shift = 15 if a.dtype == jnp.float64 else 3  # Stirling's series needs a large argument
    is_small = a < shift
    big, small = jnp.where(is_small, a + shift, a), jnp.where(is_small, a, 1)
    series = horner((1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 1 / big**2) / big
    rising = math.prod((small + k) / (small + shift) for k in range(shift))
    raised = small * (jnp.log(small + shift) - jnp.log(small)) - jnp.log(rising) - shift
    return series + HALF_LOG_2PI - 0.5 * jnp.log(big) + jnp.where(is_small, raised, 0)


def _deviance(a: Array, excess: Array, log_ratio: Array) -> Array:
    """Return z - a - a log(z / a) from z - a and log(z / a), without cancellation."""
    near = jnp.abs(excess) < 0.4 * a
    v = jnp.where(near, excess, 0) / (2 * a + jnp.where(near, excess, 0))
    n_terms = 13 if v.dtype == jnp.float64 else 6
    series = horner(tuple(1 / (2 * k + 1) for k in range(n_terms, 0, -1)), v * v)
    return jnp.where(near, excess * v - 2 * a * v**3 * series, excess - a * log_ratio)


@continuous
def gamma_front(a: Array, excess: Array, log_ratio: Array) -> Array:
    """Return log(z^a e^-z / Γ(a)), from z - a and log(z / a)."""
    return -_deviance(a, excess, log_ratio) - _stirling_gap(a)


@continuous
def beta_front(a: Array, b: Array, x: Array, y: Array, log_x: Array, log_y: Array) -> Array:
    """Return log(x^a y^b / B(a, b)), where y = 1 - x."""
    excess = b * x - a * y
    return (
        gamma_front(a, excess, log_x + jnp.log1p(b / a))
        + gamma_front(b, -excess, log_y + jnp.log1p(a / b))
        + _stirling_gap(a + b)
    )


def _fraction(r: Array, x: Array, bx: Array, gap: Array, loop: Loop) -> Array:
    """Return x^a y^b / B(a, b) / I_x(a, b), from r = 1/a, x, bx and gap = ay - bx > -1.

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
    return loop(unfinished, add_term, start)[1]


def _both_tails(log_front: Array, fraction: Array, is_lower: Array) -> Tails:
    direct = jnp.minimum(log_front - jnp.log(fraction), -jnp.finfo(fraction.dtype).tiny)
    other = jnp.where(direct < -1, jnp.log1p(-jnp.exp(direct)), jnp.log(-jnp.expm1(direct)))
    return Tails(jnp.where(is_lower, direct, other), jnp.where(is_lower, other, direct), log_front)


def gamma_tails(
    a: Array, z: Array, excess: Array, log_ratio: Array, loop: Loop = lax.while_loop
) -> Tails:
    """Return the tails of Gamma(a, 1) at z, given also z - a and log(z / a)."""
    is_lower = excess < 0.9
    fraction = _fraction(
        r=jnp.where(is_lower, 1 / a, 0),
        x=jnp.where(is_lower, 0, jnp.ones_like(z)),
        bx=jnp.where(is_lower, z, a),
        gap=jnp.where(is_lower, -excess, excess),
        loop=loop,
    )
    return _both_tails(gamma_front(a, excess, log_ratio), fraction, is_lower)


def beta_tails(
    a: Array, b: Array, x: Array, y: Array, log_x: Array, log_y: Array, loop: Loop = lax.while_loop
) -> Tails:
    """Return the tails of Beta(a, b) at x, where y = 1 - x."""
    gap = a * y - b * x
    is_lower = gap > 0.9 * (x - y)
    fraction = _fraction(
        r=1 / jnp.where(is_lower, a, b),
        x=jnp.where(is_lower, x, y),
        bx=jnp.where(is_lower, b * x, a * y),
        gap=jnp.where(is_lower, gap, -gap),
        loop=loop,
    )
    return _both_tails(beta_front(a, b, x, y, log_x, log_y), fraction, is_lower)
