"""The quantiles of the Poisson, binomial and negative binomial laws, at one cost for any size.

Each entry takes the first way that is sure of it: an asymptotic expansion, a sum of the first
probabilities, or a slow, exact way, which is left with very few draws. Inside, a level comes as its
normal score `z` and its smaller `tail`. Results are -1 where the parameters are impossible.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from scipy.special import ndtri

from sqmc_jax._tracing.elementwise import elementwise, only_if, where_missing
from sqmc_jax.dist.count_expansions import MIN_MEAN, by_expansion, by_gamma, is_wide
from sqmc_jax.dist.count_family import SMALL, UNKNOWN, Family, is_unsure
from sqmc_jax.dist.count_search import LARGEST, search_negative_binomial
from sqmc_jax.dist.count_sums import (
    N_TERMS,
    N_TERMS_LONG_TAILED,
    add_up,
    largest_small,
    likely_most,
    log1p,
    shortest_sum,
)
from sqmc_jax.dist.count_walk import walk_to_quantile
from sqmc_jax.dist.normal_quantile import score_and_tail


def _blank(z: Array, valid: Array, zero: Array) -> Array:
    """Give the counts that need no work, and mark the others."""
    counts = jnp.where(zero | (z == -jnp.inf), 0, SMALL)
    return jnp.where(valid & ~jnp.isnan(z), counts, -1).astype(z.dtype)


def _light_tailed(
    z: Array, tail: Array, law: Family, log_first: Callable[[Family], Array], blank: Array
) -> Array:
    """Take the two quick ways, with no score beyond the least tail's, so that no walk is long.

    A lone draw is spared the sums, which are long to trace and gain only on vectors.
    """
    counts = jnp.where((z == jnp.inf) & (blank == SMALL), LARGEST, blank)
    reach = -float(ndtri(jnp.finfo(z.dtype).tiny))
    z = jnp.clip(z, -reach, reach)
    counts = by_expansion(z, law, counts)
    if counts.size == 1:
        return counts

    def add(n_terms: int, z: Array, *rest: Any) -> Array:
        return add_up(log_first, n_terms, z < 0, *rest)

    needed = largest_small(likely_most(z, law), counts)
    return shortest_sum(N_TERMS, needed, add, z, tail, law, counts=counts)


@elementwise
def _poisson(z: Array, tail: Array, rate: Array) -> Array:
    def walk(wanted: Array, z: Array, tail: Array, rate: Array) -> Array:
        return walk_to_quantile(z, tail, rate, lambda k: rate, wanted)

    law, valid = Family(rate, rate, 1.0, rate, 0.0), (rate >= 0) & (rate < jnp.inf)
    counts = _light_tailed(z, tail, law, lambda law: -law.mean, _blank(z, valid, rate == 0))
    return where_missing(counts, is_unsure(counts), walk, z, tail, rate)


@elementwise
def _binomial(z: Array, tail: Array, n: Array, p: Array) -> Array:
    """Here p is at most a half."""

    def walk(wanted: Array, z: Array, tail: Array, n: Array, odds: Array, mean: Array) -> Array:
        return walk_to_quantile(z, tail, mean, lambda k: odds * (n - k), wanted)

    def log_first(law: Family) -> Array:
        return law.start / law.growth * log1p(-law.growth)

    odds = p / (1 - p)
    law = Family(n * p, n * p * (1 - p), 1 - 2 * p, n * odds, -odds)
    counts = _light_tailed(z, tail, law, log_first, _blank(z, (n >= 0) & (p >= 0), law.mean == 0))
    counts = where_missing(counts, is_unsure(counts), walk, z, tail, n, odds, law.mean)
    return jnp.minimum(counts, jnp.abs(jnp.nan_to_num(n)))


def poisson_quantile(u: Array, rate: Any) -> Array:
    """Give the smallest count whose CDF reaches `u`."""
    return _poisson(*score_and_tail(u), rate)


def binomial_quantile(u: Array, n: Array, p: Array, q: Array) -> Array:
    """Give the same in the type of `n`, so that whole numbers stay exact. q is 1 - p."""
    (z, tail), common = score_and_tail(u), p > q
    rarer = _binomial(jnp.where(common, -z, z), tail, n, jnp.minimum(p, q)).astype(n.dtype)
    return jnp.where(rarer < 0, -1, jnp.where(common, n - rarer, rarer))


def _add_up_negative_binomial(
    n_terms: int, u: Array, r: Array, p: Array, q: Array, counts: Array
) -> Array:
    law, tail = Family.negative_binomial(r, p, q), jnp.minimum(u, 1 - u)
    return add_up(lambda _: -r * log1p(p / q), n_terms, u < 0.5, tail, law, counts)


@elementwise
def negative_binomial_quantile(u: Array, r: Array, p: Array, q: Array) -> Array:
    """Give the same for the successes before `r` failures.

    Each way derives what it reads, as an array that is handed to a branch costs a kernel. Small
    counts, whose sums are long, are so spared the exact normal score too.
    """
    valid = (r >= 0) & (p >= 0) & (q > 0) & (u >= 0) & (u <= 1)
    blank = _blank(u, valid, (r * p == 0) | (u == 0))

    def approximate() -> tuple[Array, Array]:
        (z, tail), law = score_and_tail(u), Family.negative_binomial(r, p, q)
        wide = (blank == SMALL) & is_wide(law)
        counts = by_expansion(z, law, jnp.where(wide, UNKNOWN, blank))
        counts = only_if(wide, lambda: by_gamma(z, tail, r, p, q), counts)
        return counts, largest_small(likely_most(z, law), counts)

    def search(_: Array, u: Array, *parameters: Array) -> Array:
        return search_negative_binomial(*score_and_tail(u), *parameters)

    law = Family.negative_binomial(r, p, q)
    rough = jnp.sign(u - 0.5) * jnp.sqrt(-1.75 * jnp.log(3.99 * u * (1 - u)))  # after Pólya (1949)
    large = is_wide(law) | (law.mean >= MIN_MEAN)
    needed = largest_small(jnp.where(large, jnp.inf, likely_most(rough, law)), blank)
    counts, needed = lax.cond(needed < jnp.inf, lambda: (blank, needed), approximate)
    sizes, add = N_TERMS_LONG_TAILED, _add_up_negative_binomial
    counts = shortest_sum(sizes, needed, add, u, r, p, q, counts=counts)
    return where_missing(counts, is_unsure(counts), search, u, r, p, q)
