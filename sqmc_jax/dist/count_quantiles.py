"""The quantiles of the Poisson, binomial and negative binomial laws, at one cost for any size.

Each entry takes the first way that is sure of it: an asymptotic expansion, a sum of the first
probabilities, or a slow, exact way. An approximation is sure if it is further from a whole
number than its error, or if that error is within what the manual promises of the tail. So the
slow way is left with very few draws (Giles, 2016, Algorithm 955).

A level comes as its normal score `z` and its smaller `tail`. Results are floats, and -1 where the
parameters are impossible.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from scipy.special import ndtri

from sqmc_jax._tracing.elementwise import elementwise, in_pieces, only_if, where_missing
from sqmc_jax.dist.count_search import LARGEST, search_negative_binomial
from sqmc_jax.dist.count_walk import walk_to_quantile
from sqmc_jax.dist.expansions import beta_stretch, count_offset
from sqmc_jax.dist.gamma_quantiles import quick_gamma_log_ratio
from sqmc_jax.dist.normal_quantile import score_and_tail

# What an entry holds until it is sure: that its count is small enough to sum up to, or not.
_SMALL, _UNKNOWN = -2.0, -3.0
_N_TERMS = (12, 36, 80)
_N_TERMS_LONG_TAILED = (*_N_TERMS[:-1], 56, _N_TERMS[-1])  # one more to compile, where it pays
_MIN_MEAN = 12  # of a law that the expansion is tried on


class _Family(NamedTuple):
    """A law with P(k + 1) / P(k) = (start + growth k) / (k + 1)."""

    mean: Array
    variance: Array
    skew: Any
    start: Array
    growth: Any


def _tolerance(x: Array) -> float:
    return 3e-10 if x.dtype == jnp.float64 else 3e-4


def _settle(whole: Any, rest: Array, error: Array, tail_error: Array) -> Array:
    """Give floor(whole + rest) where it is sure."""
    below = jnp.floor(rest)
    clear = jnp.abs(rest - below - 0.5) < 0.5 - error
    count = whole + below
    unsure = jnp.where(count < _N_TERMS[-1], _SMALL, _UNKNOWN)
    return jnp.where((count >= 0) & (clear | (tail_error < _tolerance(rest))), count, unsure)


def _by_expansion(z: Array, law: _Family, counts: Array) -> Array:
    def expand(z: Array, law: _Family) -> Array:
        offset, error = count_offset(z, law.variance, law.skew)
        whole = jnp.floor(law.mean)  # apart, to keep the digits of a large mean
        steepness = (z * z + 2) * (lax.rsqrt(law.variance) + 1 / jnp.abs(law.mean + offset + 1))
        rough = law.mean + jnp.sqrt(law.variance) * z
        offset = jnp.where(error < jnp.inf, offset, rough - law.mean)
        return _settle(whole, offset + (law.mean - whole + 0.5), error, error * steepness)

    expandable = (counts == _SMALL) & (law.variance >= 8) & (law.mean >= _MIN_MEAN)
    return only_if(expandable, partial(in_pieces, expand, z, law), counts)


def _log1p(x: Array) -> Array:
    """Give log(1 + x) for x ≥ 0, by Kahan's correction, at half the cost of `jnp.log1p`."""
    rounded = jnp.where(x < jnp.inf, 1 + x, x)  # `where`, or XLA would cancel the ones
    return jnp.where(rounded == 1, x, jnp.log(rounded) * x / (rounded - 1))


def _within_four(law: _Family, k: Array, left: Array, mass: Array, far_up: Array) -> Array:
    """Count the partial sums below `left` of the four terms from k on, whose sum is `mass`."""
    a, b, c = (law.start + law.growth * (k + j) for j in range(3))
    shares = (k + 1) * (k + 2) * (k + 3), a * (k + 2) * (k + 3), a * b * (k + 3), a * b * c
    in_turn = [jnp.where(far_up, shares[3 - j], shares[j]) for j in range(4)]
    *sums, total = accumulate(in_turn)
    return sum(((left * total > mass * x).astype(k.dtype) for x in sums), jnp.zeros_like(k))


def _beyond(n_terms: int, term: Array, ratio: Array, law: _Family) -> tuple[Array, Array]:
    """Give the sum from term `n_terms` on, which is `ratio` times the one before, and its error.

    It is a geometric series, corrected to first order for the drift of the ratio.
    """
    reach = 1 / (1 - ratio)
    geometric, drift = jnp.abs(term * reach), (law.growth - law.start) * (reach / n_terms) ** 2
    error = jnp.abs(drift) * (4 * jnp.abs(drift) + (4 / n_terms) * reach)
    return geometric * (1 + drift), jnp.where(ratio < 0.9, geometric * error, jnp.inf)


def _add_up(
    log_first: Any, n_terms: int, z: Array, tail: Array, law: _Family, counts: Array
) -> Array:
    """Count the partial sums below the level, or far up those from the other end above its tail.

    Terms are taken four at a time, which shortens the chains of dependent operations.
    """
    log_first, level = log_first(law), jnp.where(z < 0, tail, 1 - tail)
    law = law._replace(start=law.start + 0 * tail)  # or each shared term is a kernel of its own
    term, fours = jnp.exp(log_first), []
    for k in range(0, n_terms, 4):
        a, b, c, ratio = (
            (law.start - law.growth) * (1 / (k + j)) + law.growth for j in (1, 2, 3, 4)
        )
        fours.append(term * (1 + a * (1 + b * (1 + c))))
        term *= (a * b) * (c * ratio)
    beyond, error = _beyond(n_terms, term, ratio, law)
    allowed = _tolerance(z) * tail
    far_up = jnp.finfo(z.dtype).eps * (4 - 3 * log_first) * level > allowed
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
    count = jnp.where(sure & (log_first > -80), base + jnp.where(far_up, 3 - more, more), _UNKNOWN)
    return jnp.where(counts == _SMALL, count, counts)


def _bound(z: Array, law: _Family) -> Array:
    """Guess each count generously. One that is still too low is left to the slow way."""
    above = jnp.maximum(z, 0) + 0.5
    return law.mean + jnp.sqrt(law.variance) * above + jnp.abs(law.skew) * above**2 * (1 / 5) + 1


def _largest_small(values: Array, counts: Array) -> Array:
    return jnp.max(jnp.where(counts == _SMALL, values, 0), initial=0)


def _shortest_sum(
    sizes: tuple[int, ...], needed: Array, add_up: Callable[..., Array], *args: Any, counts: Array
) -> Array:
    """Give `add_up(n_terms, *args, counts)` with no more terms than the batch needs."""
    way = jnp.sum(needed > jnp.array([0, *sizes[:-1]], needed.dtype))
    sums = [partial(in_pieces, partial(add_up, n), *args, counts) for n in sizes]
    return lax.switch(way, [lambda: counts, *sums])


def _by_sum(
    z: Array, tail: Array, law: _Family, log_first: Callable[[_Family], Array], counts: Array
) -> Array:
    needed = _largest_small(_bound(z, law), counts)
    return _shortest_sum(_N_TERMS, needed, partial(_add_up, log_first), z, tail, law, counts=counts)


def _blank(z: Array, valid: Array, zero: Array) -> Array:
    """Give the counts that need no work, and mark the others."""
    counts = jnp.where(zero | (z == -jnp.inf), 0, _SMALL)
    return jnp.where(valid & ~jnp.isnan(z), counts, -1).astype(z.dtype)


def _light_tailed(
    z: Array, tail: Array, law: _Family, log_first: Callable[[_Family], Array], blank: Array
) -> Array:
    """Take the two quick ways, with no score beyond the least tail's, so that no walk is long.

    A lone draw is spared the sums, which are long to trace and gain only on vectors.
    """
    counts = jnp.where((z == jnp.inf) & (blank == _SMALL), LARGEST, blank)
    reach = -float(ndtri(jnp.finfo(z.dtype).tiny))
    z = jnp.clip(z, -reach, reach)
    counts = _by_expansion(z, law, counts)
    return counts if counts.size == 1 else _by_sum(z, tail, law, log_first, counts)


@elementwise
def _poisson(z: Array, tail: Array, rate: Array) -> Array:
    def walk(wanted: Array, z: Array, tail: Array, rate: Array) -> Array:
        return walk_to_quantile(z, tail, rate, lambda k: rate, wanted)

    law, valid = _Family(rate, rate, 1.0, rate, 0.0), (rate >= 0) & (rate < jnp.inf)
    counts = _light_tailed(z, tail, law, lambda law: -law.mean, _blank(z, valid, rate == 0))
    return where_missing(counts, counts < -1, walk, z, tail, rate)


@elementwise
def _binomial(z: Array, tail: Array, n: Array, p: Array) -> Array:
    """Here p is at most a half."""

    def walk(wanted: Array, z: Array, tail: Array, n: Array, odds: Array, mean: Array) -> Array:
        return walk_to_quantile(z, tail, mean, lambda k: odds * (n - k), wanted)

    def log_first(law: _Family) -> Array:
        return law.start / law.growth * _log1p(-law.growth)

    odds = p / (1 - p)
    law = _Family(n * p, n * p * (1 - p), 1 - 2 * p, n * odds, -odds)
    counts = _light_tailed(z, tail, law, log_first, _blank(z, (n >= 0) & (p >= 0), law.mean == 0))
    counts = where_missing(counts, counts < -1, walk, z, tail, n, odds, law.mean)
    return jnp.minimum(counts, jnp.abs(jnp.nan_to_num(n)))


def _by_gamma(z: Array, tail: Array, r: Array, p: Array, q: Array) -> Array:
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


def _negative_binomial_law(r: Array, p: Array, q: Array) -> _Family:
    odds = p / q
    return _Family(r * odds, r * odds * (1 + odds), 1 + 2 * odds, r * p, p)


def _add_up_negative_binomial(
    n_terms: int, u: Array, r: Array, p: Array, q: Array, counts: Array
) -> Array:
    law, tail = _negative_binomial_law(r, p, q), jnp.minimum(u, 1 - u)
    # Of the score, a sum reads only the sign.
    return _add_up(lambda _: -r * _log1p(p / q), n_terms, u - 0.5, tail, law, counts)


def _is_wide(law: _Family) -> Array:
    return (law.growth > 0.6) & (law.mean + law.skew > 24)


@elementwise
def _negative_binomial(u: Array, r: Array, p: Array, q: Array) -> Array:
    """Leave each way to derive what it reads: an array that is handed to a branch costs a kernel.

    Small counts, whose sums are long, are so spared the exact normal score too.
    """
    valid = (r >= 0) & (p >= 0) & (q > 0) & (u >= 0) & (u <= 1)
    blank = _blank(u, valid, (r * p == 0) | (u == 0))

    def approximate() -> tuple[Array, Array]:
        (z, tail), law = score_and_tail(u), _negative_binomial_law(r, p, q)
        wide = (blank == _SMALL) & _is_wide(law)
        counts = _by_expansion(z, law, jnp.where(wide, _UNKNOWN, blank))
        counts = only_if(wide, lambda: _by_gamma(z, tail, r, p, q), counts)
        return counts, _largest_small(_bound(z, law), counts)

    def search(_: Array, u: Array, *parameters: Array) -> Array:
        return search_negative_binomial(*score_and_tail(u), *parameters)

    law = _negative_binomial_law(r, p, q)
    rough = jnp.sign(u - 0.5) * jnp.sqrt(-1.75 * jnp.log(3.99 * u * (1 - u)))  # after Pólya (1949)
    large = _is_wide(law) | (law.mean >= _MIN_MEAN)
    needed = _largest_small(jnp.where(large, jnp.inf, _bound(rough, law)), blank)
    counts, needed = lax.cond(needed < jnp.inf, lambda: (blank, needed), approximate)
    sizes, add_up = _N_TERMS_LONG_TAILED, _add_up_negative_binomial
    counts = _shortest_sum(sizes, needed, add_up, u, r, p, q, counts=counts)
    return where_missing(counts, counts < -1, search, u, r, p, q)


def poisson_quantile(u: Array, rate: Any) -> Array:
    """Give the smallest count whose CDF reaches `u`."""
    return _poisson(*score_and_tail(u), rate)


def binomial_quantile(u: Array, n: Array, p: Array, q: Array) -> Array:
    """Give the same in the type of `n`, so that whole numbers stay exact. q is 1 - p."""
    (z, tail), common = score_and_tail(u), p > q
    rarer = _binomial(jnp.where(common, -z, z), tail, n, jnp.minimum(p, q)).astype(n.dtype)
    return jnp.where(rarer < 0, -1, jnp.where(common, n - rarer, rarer))


def negative_binomial_quantile(u: Array, r: Array, p: Array, q: Array) -> Array:
    """Give the same for the successes before `r` failures."""
    return _negative_binomial(u, r, p, q)
