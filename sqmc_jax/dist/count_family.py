"""What the ways to a count's quantile share: the laws, and the marks of entries that are unsure."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# What an entry holds until it is sure: that its count is small enough to sum up to, or not.
SMALL, UNKNOWN = -2.0, -3.0
MOST_TERMS = 80  # of a sum


class Family(NamedTuple):
    """A law with P(k + 1) / P(k) = (start + growth k) / (k + 1).

    Its `skew` is the third central moment over the variance.
    """

    mean: Array
    variance: Array
    skew: Any
    start: Array
    growth: Any

    @classmethod
    def negative_binomial(cls, r: Array, p: Array, q: Array) -> "Family":
        """Give that of the successes before `r` failures."""
        odds = p / q
        return cls(r * odds, r * odds * (1 + odds), 1 + 2 * odds, r * p, p)


def is_unsure(counts: Array) -> Array:
    """Tell which entries still hold a mark."""
    return counts <= SMALL


def tolerance(x: Array) -> float:
    """Give the relative error that a tail may have, in the precision of `x`."""
    return 3e-10 if x.dtype == jnp.float64 else 3e-4
