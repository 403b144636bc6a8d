"""The quantiles of counts with light tails, by a walk over their probabilities.

Each probability is a simple multiple of the last, so the walk needs no special function and is
quick to compile. It takes about twenty turns for each standard deviation, which suits the narrow
laws that the expansions leave.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

Rise = Callable[[Array], Array]  # from k to (k + 1) P(k + 1) / P(k)
_AT_MEAN = 2.0**100  # the scale of the terms, so that the least tail does not underflow


def _walk(rise: Rise, up: Array, start: Array, least: Any, goal: Any) -> Array:
    """Add up terms until the next is below `least` or the sum passes `goal`.

    `start` and the result stack a count, its term, the sum so far, and whether to go on.
    """

    def turn(state: Array) -> Array:
        k, term, total, going = state
        higher = jnp.where(up, k + 1, k)
        factor = rise(higher - 1)
        following = term * (jnp.where(up, factor, higher) / jnp.where(up, higher, factor))
        step = jnp.where(up, k + 1, k - 1)
        going = (going > 0) & (following > least) & (total < goal) & (step != k)
        moved = jnp.stack([step, following, total + following, jnp.ones_like(k)])
        return jnp.where(going, moved, jnp.stack([k, term, total, jnp.zeros_like(k)]))

    return lax.while_loop(lambda state: jnp.max(state[3]) > 0, turn, start)


def walk_to_quantile(z: Array, tail: Array, mean: Array, rise: Rise, wanted: Array) -> Array:
    """Give the quantiles that are `wanted`, for vectors of laws and of levels.

    It goes out both ways from the mean for the total, and then in from the end of the level's tail.
    """
    up, one = z >= 0, jnp.ones_like(z)
    start = jnp.stack([jnp.floor(mean), _AT_MEAN * one, _AT_MEAN * one, wanted * one])
    least = jnp.stack([tail, one]) * _AT_MEAN * jnp.finfo(z.dtype).eps
    both = _walk(rise, jnp.stack([up, ~up]), jnp.stack([start, start], axis=1), least, jnp.inf)
    k, term, goal = both[0, 0], both[1, 0], tail * (both[2, 0] + both[2, 1] - _AT_MEAN)
    return _walk(rise, ~up, jnp.stack([k, term, term, wanted * one]), 0, goal)[0]
