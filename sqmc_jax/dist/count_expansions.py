"""Quantiles of large counts, by asymptotic expansions that know their own error.

One is sure if it is further from a whole number than its error, or if that error is within what
the manual promises of the tail (Giles, 2016, Algorithm 955).
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.elementwise import in_pieces, only_if
from sqmc_jax.dist.count_family import MOST_TERMS, SMALL, UNKNOWN, Family, tolerance
from sqmc_jax.dist.expansions import beta_stretch, count_offset
from sqmc_jax.dist.gamma_quantiles import quick_gamma_log_ratio

MIN_MEAN, _MIN_VARIANCE = 12, 8  # of a law that the normal expansion is tried on


def _settle(whole: Any, rest: Array, error: Array, tail_error: Array) -> Array:
    """Give floor(whole + rest) where it is sure."""
    below = jnp.floor(rest)
    clear = jnp.abs(rest - below - 0.5) < 0.5 - error
    count = whole + below
    unsure = jnp.where(count < MOST_TERMS, SMALL, UNKNOWN)
    return jnp.where((count >= 0) & (clear | (tail_error < tolerance(rest))), count, unsure)


def by_expansion(z: Array, law: Family, counts: Array) -> Array:
    """Fill in the counts of nearly normal laws, from their levels' normal scores."""

    def expand(z: Array, law: Family) -> Array:
        offset, error = count_offset(z, law.variance, law.skew)
        whole = jnp.floor(law.mean)  # apart, to keep the digits of a large mean
        steepness = (z * z + 2) * (lax.rsqrt(law.variance) + 1 / jnp.abs(law.mean + offset + 1))
        rough = law.mean + jnp.sqrt(law.variance) * z
        offset = jnp.where(error < jnp.inf, offset, rough - law.mean)
        return _settle(whole, offset + (law.mean - whole + 0.5), error, error * steepness)

    expandable = (counts == SMALL) & (law.variance >= _MIN_VARIANCE) & (law.mean >= MIN_MEAN)
    return only_if(expandable, partial(in_pieces, expand, z, law), counts)


def by_gamma(z: Array, tail: Array, r: Array, p: Array, q: Array) -> Array:
    """Invert a negative binomial that is nearly a gamma, as P(X <= k) = P(Beta(r, k + 1) <= q)."""
    log_ratio, good = quick_gamma_log_ratio(z, tail, r)
    g = r * jnp.exp(log_ratio)
    span = first = g / jnp.where(q < 0.5, -jnp.log1p(-q), -jnp.log(p))
    for _ in range(2):
        stretch, slope, error = beta_stretch(g, r, span)
        step = (first * (1 + stretch) - span) / (1 - first * slope / span)
        span += step
    error += (step / span) ** 2 + (1e-5 if z.dtype == jnp.float64 else 0)
    error = jnp.where(good & (span > 8) & (error < 1e-3), error, jnp.inf)
    rest = jnp.where(error < jnp.inf, span, first) - (r - 1) / 2
    return _settle(0, rest, error * span, error * (jnp.abs(g - r) + jnp.sqrt(r) + 1))


def is_wide(law: Family) -> Array:
    """Tell which negative binomials are nearer a gamma than a normal, and too long to sum."""
    return (law.growth > 0.6) & (law.mean + law.skew > 24)
