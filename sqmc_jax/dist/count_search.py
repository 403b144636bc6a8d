"""The negative binomial quantile by a search of its CDF: slow, but right for any parameters.

One evaluation of the CDF at a Cornish-Fisher guess, with the probabilities on either side, usually
settles it; if not, Newton steps inside a shrinking bracket do. A level comes as its normal score
and its smaller tail.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax.dist.count_family import Family
from sqmc_jax.dist.tails import beta_tails

LARGEST = 2.0**62
_MAX_ITERATIONS = 200

# At a count k: log P(X <= k), log P(X > k), log P(X = k) and log P(X = k + 1).
Around = tuple[Array, Array, Array, Array]


def _invert(
    z: Array,
    tail: Array,
    around: Callable[[Array], Around],
    law: Family,
    low: Array,
    high: Array,
) -> Array:
    """Find the smallest count above `low`, and at most `high`, whose CDF reaches the level."""
    guess = law.mean + jnp.sqrt(law.variance) * z + law.skew * (z * z - 1) / 6
    sign = jnp.where(z < 0, 1, -1)
    log_target = jnp.log(tail)

    def is_open(low: Array, high: Array) -> Array:
        return high - low > jnp.maximum(1, jnp.finfo(z.dtype).eps * high)

    def narrow(carry: Any) -> Any:
        iteration, k, low, high = carry
        active = is_open(low, high)
        k = jnp.where(active, jnp.clip(k, low + 1, high - 1), 0)
        log_lower, log_upper, log_here, log_next = around(k)
        log_tail = jnp.where(sign > 0, log_lower, log_upper)
        surplus = -sign * jnp.expm1(log_target - log_tail)  # (CDF - u) / tail
        here, following = jnp.exp(log_here - log_tail), jnp.exp(log_next - log_tail)
        reached = surplus >= 0
        # A tail that is nearly all in one atom leaves too few digits for the subtraction.
        exact = jnp.abs(log_target - log_tail) < 1
        new_low = jnp.where(reached, jnp.where(exact & (surplus < here), k - 1, low), k)
        new_high = jnp.where(reached, k, jnp.where(exact & (-surplus <= following), k + 1, high))
        low, high = jnp.where(active, new_low, low), jnp.where(active, new_high, high)
        slope = jnp.where(reached, here, following)
        newton = k + jnp.round(sign * (log_target - log_tail) / slope)
        halfway = jnp.floor(jnp.minimum(0.5 * (low + high), 8 * (low + 2)))
        trusted = (newton >= low) & (newton <= high) & ((iteration < 6) | (iteration % 2 == 1))
        return iteration + 1, jnp.where(trusted, newton, halfway), low, high

    def unfinished(carry: Any) -> Array:
        return jnp.any(is_open(*carry[2:])) & (carry[0] < _MAX_ITERATIONS)

    zero = jnp.zeros_like(guess)
    start = 0, jnp.where(jnp.isfinite(guess), jnp.floor(guess), 0), low + zero, high + zero
    return lax.while_loop(unfinished, narrow, start)[3]


def search_negative_binomial(z: Array, tail: Array, r: Array, p: Array, q: Array) -> Array:
    """Give the negative binomial quantile."""
    log_p, log_q = jnp.log(p), jnp.log(q)

    def around(k: Array) -> Around:
        lower, upper, front = beta_tails(r, k + 1, q, p, log_q, log_p)
        return lower, upper, front - log_p - jnp.log(r + k), front - jnp.log1p(k)

    high = LARGEST + jnp.zeros_like(z)
    return _invert(z, tail, around, Family.negative_binomial(r, p, q), -jnp.ones_like(z), high)
