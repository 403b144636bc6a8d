"""Quantiles of small counts, by sums of the first probabilities that are written out in full."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.elementwise import in_pieces
from sqmc_jax.dist.count_family import MOST_TERMS, SMALL, UNKNOWN, Family, tolerance

# The lengths of the sums that are compiled. One more pays where the tail is long.
N_TERMS, N_TERMS_LONG_TAILED = (12, 36, MOST_TERMS), (12, 36, 56, MOST_TERMS)
_LEAST_LOG = -80  # of a first term that float32 can hold


def log1p(x: Array) -> Array:
    """Give log(1 + x) for x ≥ 0, by Kahan's correction, at half the cost of `jnp.log1p`."""
    rounded = jnp.where(x < jnp.inf, 1 + x, x)  # `where`, or XLA would cancel the ones
    return jnp.where(rounded == 1, x, jnp.log(rounded) * x / (rounded - 1))


def _within_four(law: Family, k: Array, left: Array, mass: Array, far_up: Array) -> Array:
    """Count the partial sums below `left` of the four terms from k on, whose sum is `mass`."""
    a, b, c = (law.start + law.growth * (k + j) for j in range(3))
    shares = (k + 1) * (k + 2) * (k + 3), a * (k + 2) * (k + 3), a * b * (k + 3), a * b * c
    in_turn = [jnp.where(far_up, shares[3 - j], shares[j]) for j in range(4)]
    *sums, total = accumulate(in_turn)
    return sum(((left * total > mass * x).astype(k.dtype) for x in sums), jnp.zeros_like(k))


def _beyond(n_terms: int, term: Array, ratio: Array, law: Family) -> tuple[Array, Array]:
    """Give the sum from term `n_terms` on, which is `ratio` times the one before, and its error.

    It is a geometric series, corrected to first order for the drift of the ratio.
    """
    reach = 1 / (1 - ratio)
    geometric, drift = jnp.abs(term * reach), (law.growth - law.start) * (reach / n_terms) ** 2
    error = jnp.abs(drift) * (4 * jnp.abs(drift) + (4 / n_terms) * reach)
    return geometric * (1 + drift), jnp.where(ratio < 0.9, geometric * error, jnp.inf)


def add_up(
    log_first: Any, n_terms: int, is_low: Array, tail: Array, law: Family, counts: Array
) -> Array:
    """Count the partial sums below the level, or far up those from the other end above its tail.

    The level comes as its smaller `tail`, and whether that is the lower.
    Terms are taken four at a time, which shortens the chains of dependent operations.
    """
    log_first, level = log_first(law), jnp.where(is_low, tail, 1 - tail)
    law = law._replace(start=law.start + 0 * tail)  # or each shared term is a kernel of its own
    term, fours = jnp.exp(log_first), []
    for k in range(0, n_terms, 4):
        a, b, c, ratio = (
            (law.start - law.growth) * (1 / (k + j)) + law.growth for j in (1, 2, 3, 4)
        )
        fours.append(term * (1 + a * (1 + b * (1 + c))))
        term *= (a * b) * (c * ratio)
    beyond, error = _beyond(n_terms, term, ratio, law)
    allowed = tolerance(tail) * tail
    far_up = jnp.finfo(tail.dtype).eps * (4 - 3 * log_first) * level > allowed
    left = kept = jnp.where(far_up, tail - beyond, level)
    passed = mass = jnp.zeros_like(counts)
    for first, last in zip(fours, reversed(fours), strict=True):
        four = jnp.where(far_up, last, first)
        kept, mass = jnp.where(left > 0, left, kept), jnp.where(left > 0, four, mass)
        left -= four
        passed += jnp.where(left > 0, 4.0, 0.0)
    sure = jnp.where(far_up, (error < allowed) & (beyond < tail), passed < n_terms)
    base = jnp.where(far_up, n_terms - 4 - passed, passed)
    more = _within_four(law, base, kept, mass, far_up)
    count = jnp.where(
        sure & (log_first > _LEAST_LOG), base + jnp.where(far_up, 3 - more, more), UNKNOWN
    )
    return jnp.where(counts == SMALL, count, counts)


def likely_most(z: Array, law: Family) -> Array:
    """Guess each count generously. One that is still too low is left to the slow way."""
    above = jnp.maximum(z, 0) + 0.5
    return law.mean + jnp.sqrt(law.variance) * above + jnp.abs(law.skew) * above**2 * (1 / 5) + 1


def largest_small(values: Array, counts: Array) -> Array:
    """Give the largest of the values at the entries that are still to be summed."""
    return jnp.max(jnp.where(counts == SMALL, values, 0), initial=0)


def shortest_sum(
    sizes: tuple[int, ...], needed: Array, add: Callable[..., Array], *args: Any, counts: Array
) -> Array:
    """Give `add(n_terms, *args, counts)` with no more terms than the batch needs."""
    way = jnp.sum(needed > jnp.array([0, *sizes[:-1]], needed.dtype))
    sums = [partial(in_pieces, partial(add, n), *args, counts) for n in sizes]
    return lax.switch(way, [lambda: counts, *sums])
