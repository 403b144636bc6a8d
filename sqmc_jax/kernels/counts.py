"""The quantiles of the Poisson, binomial and negative binomial laws, at a normal score z.

Results are whole floats, and -1 where the parameters are impossible. They have no derivative.

The plain bodies do a fixed amount of work. An asymptotic expansion is taken where it is sure (Giles
2016, Algorithm 955). Elsewhere the law is narrow or the level is far out, and there a few terms of
a continued fraction give the CDF, which decides among the counts around a guess.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.scores import normal_tail
from sqmc_jax.kernels.expansions import count_offset
from sqmc_jax.kernels.gamma import quick_gamma_log_ratio
from sqmc_jax.kernels.kernel import Entrywise
from sqmc_jax.kernels.tails import beta_tails, few_terms, gamma_tails

LARGEST = 2.0**62
_N_CANDIDATES = 4


class Law(NamedTuple):
    """A law of counts whose variance is `mean * (1 + excess)`.

    Attributes:
        most: The end of its support.
        at: From a count k below that, the logs of P(X <= k), P(X > k) and P(X = k).
    """

    mean: Array
    excess: Any
    most: Any
    at: Callable[[Array], tuple[Array, Array, Array]]

    @property
    def variance(self) -> Array:
        return self.mean * (1 + self.excess)

    @property
    def skew(self) -> Any:
        """The third cumulant over the variance."""
        return 1 + 2 * self.excess

    def log_rise(self, k: Array) -> Array:
        """Return log(P(k + 1) / P(k))."""
        return jnp.log(jnp.maximum(self.mean + self.excess * k, 0) / ((1 + self.excess) * (k + 1)))


def _tolerance(z: Array) -> float:
    """Return the relative error that a tail may have."""
    return 3e-10 if z.dtype == jnp.float64 else 3e-4


def _expand(z: Array, law: Law) -> tuple[Array, Array, Array]:
    """Return the expansion's count, a bound on its error before rounding, and if it is sure."""
    offset, error = count_offset(z, law.variance, law.skew)
    whole = jnp.floor(law.mean)  # apart, to keep the digits of a large mean
    rest = offset + (law.mean - whole + 0.5)
    count = whole + jnp.floor(rest)
    error = jnp.where((law.variance >= 8) & (law.mean >= 12) & (count >= 0), error, jnp.inf)
    is_clear = jnp.abs(rest - jnp.floor(rest) - 0.5) < 0.5 - error
    steepness = (z * z + 2) * (lax.rsqrt(law.variance) + 1 / jnp.abs(law.mean + offset + 1))
    return count, error, is_clear | (error * steepness < _tolerance(z))


def _saddlepoint(z: Array, law: Law) -> Array:
    """Guess the count whose deviance from the mean is z², by Newton's method on its signed root."""
    mean, excess = law.mean, law.excess
    x = mean + jnp.sqrt(law.variance) * z + law.skew * z * jnp.abs(z) / 6
    for _ in range(4):
        x = jnp.clip(x, 0.25, law.most - 0.25)
        log_ratio, scaled = jnp.log(x / mean), (x - mean) / law.variance
        bend = jnp.log1p(excess * scaled)
        other = jnp.where(excess == 0, scaled, bend / excess) * (mean + excess * x)
        slope = log_ratio - bend
        root = jnp.sign(slope) * jnp.sqrt(2 * jnp.maximum(x * log_ratio - other, 0))
        step = (root - z) * root / slope
        x -= jnp.where((jnp.abs(x - mean) ** 2 > 0.01 * law.variance) & jnp.isfinite(step), step, 0)
    return jnp.floor(x + 0.5)


def _tail_at(z: Array, law: Law, k: Array) -> tuple[Array, Array]:
    """Return the logs of the tail on z's side of a count, and of the next probability inward."""
    log_lower, log_upper, log_mass = law.at(k)
    return jnp.where(z < 0, log_lower, log_upper), log_mass + jnp.where(z < 0, law.log_rise(k), 0)


def _improve(z: Array, law: Law, k: Array) -> Array:
    """Take a secant step on the log of the tail."""
    k = jnp.clip(k, 0, law.most - 1)
    log_tail, log_next = _tail_at(z, law, k)
    inward = (jnp.log(normal_tail(z)) - log_tail) / jnp.logaddexp(0, log_next - log_tail)
    return k + jnp.ceil(jnp.where(z < 0, inward, -inward))


def _decide(z: Array, law: Law, guess: Array) -> Array:
    """Add up probabilities inward from beyond a guess that is out by at most one.

    A worse guess gives -1, and never a wrong count.
    """
    is_low, target = z < 0, jnp.log(normal_tail(z))
    first = jnp.clip(guess + jnp.where(is_low, -2, 1), 0, law.most - 1)
    log_tail, log_next = _tail_at(z, law, first)
    is_close = jnp.abs(log_tail - target) < _tolerance(z)  # as where counts are too large to tell
    k, n_passed = first, jnp.zeros_like(first)
    for _ in range(_N_CANDIDATES):
        n_passed += (log_tail < target) & (k >= 0) & (k < law.most)
        log_tail, k = jnp.logaddexp(log_tail, log_next), k + jnp.where(is_low, 1, -1)
        log_next += jnp.where(is_low, law.log_rise(k), -law.log_rise(k))
    is_at_end = first == jnp.where(is_low, 0, law.most - 1)
    is_between = ((n_passed > 0) | is_at_end) & (n_passed < _N_CANDIDATES)
    count = jnp.where(is_low, first + n_passed, first + 1 - n_passed)
    return jnp.where(is_between | is_close, count, -1)


def _quantile(z: Array, law: Law, valid: Array, guess: Callable[[Array, Array], Array]) -> Array:
    """`guess` goes on from the expansion's count and its error."""
    count, error, is_sure = _expand(z, law)
    count = jnp.where(is_sure, count, _decide(z, law, guess(count, error)))
    count = jnp.where(z == jnp.inf, law.most, count)
    count = jnp.where((law.mean == 0) | (z == -jnp.inf), 0, count)
    return jnp.where(valid & (law.mean < jnp.inf) & ~jnp.isnan(z), count, -1)


def _light_tailed(z: Array, law: Law, valid: Array) -> list[Array]:
    def guess(count: Array, error: Array) -> Array:
        return jnp.where(error < 0.3, count, _saddlepoint(z, law))

    return [_quantile(z, law, valid, guess)]


@dataclasses.dataclass(frozen=True)
class PoissonQuantile(Entrywise, name="poisson"):
    """From a score and a rate."""

    def plain(self, z: Array, rate: Array) -> list[Array]:
        def at(k: Array) -> tuple[Array, Array, Array]:
            tails = gamma_tails(k + 1, rate, rate - (k + 1), jnp.log(rate / (k + 1)), few_terms(z))
            return tails.log_upper, tails.log_lower, tails.log_front - jnp.log(rate)

        return _light_tailed(z, Law(rate, 0.0, LARGEST, at), rate >= 0)


@dataclasses.dataclass(frozen=True)
class BinomialQuantile(Entrywise, name="binomial"):
    """From a score, the number of trials, and a chance of at most a half."""

    def plain(self, z: Array, n: Array, p: Array) -> list[Array]:
        def at(k: Array) -> tuple[Array, Array, Array]:
            tails = beta_tails(n - k, k + 1, 1 - p, p, jnp.log1p(-p), jnp.log(p), few_terms(z))
            return tails.log_lower, tails.log_upper, tails.log_front - jnp.log(p * (n - k))

        return _light_tailed(z, Law(n * p, -p, n, at), (n >= 0) & (p >= 0) & (p < 1))


@dataclasses.dataclass(frozen=True)
class NegativeBinomialQuantile(Entrywise, name="negative_binomial"):
    """From a score, the number of failures, and the odds of a success."""

    def plain(self, z: Array, r: Array, odds: Array) -> list[Array]:
        log_p, log_q = -jnp.log1p(1 / odds), -jnp.log1p(odds)

        def at(k: Array) -> tuple[Array, Array, Array]:
            p, q = odds / (1 + odds), 1 / (1 + odds)
            tails = beta_tails(r, k + 1, q, p, log_q, log_p, few_terms(z))
            return tails.log_lower, tails.log_upper, tails.log_front - log_p - jnp.log(r + k)

        def guess(count: Array, error: Array) -> Array:
            """Start from a gamma law where that is near, and then follow the CDF itself."""
            gamma = r * jnp.exp(quick_gamma_log_ratio(z, normal_tail(z), r))
            by_gamma = jnp.floor(gamma / -log_p - (r - 1) / 2)
            is_near = (odds > jnp.where(r < 9, 1, r)) & (gamma >= 0)
            rough = jnp.where(is_near, by_gamma, _saddlepoint(z, law))
            start = jnp.where(error < 0.3 + 0.01 * jnp.sqrt(law.variance), count, rough)
            return lax.fori_loop(0, 4, lambda _, k: _improve(z, law, k), start)

        law = Law(r * odds, odds, LARGEST, at)
        return [_quantile(z, law, (r >= 0) & (odds >= 0), guess)]


def _counts(kernel: Entrywise, *values: Any) -> Array:
    return kernel(*(lax.stop_gradient(jnp.asarray(x, float)) for x in values))[0]


def poisson_quantile(z: Array, rate: Any) -> Array:
    """Return the smallest count whose CDF reaches Φ(z)."""
    return _counts(PoissonQuantile(), z, rate)


def binomial_quantile(z: Array, n: Array, p: Array, q: Array) -> Array:
    """Return the same in the type of `n`, so that whole numbers stay exact. q is 1 - p."""
    common = p > q
    trials = jnp.floor(jnp.asarray(n, float))
    rarer = _counts(BinomialQuantile(), jnp.where(common, -z, z), trials, jnp.minimum(p, q))
    few = jnp.minimum(rarer.astype(n.dtype), n)  # as a float, n may have been rounded up
    return jnp.where(rarer < 0, -1, jnp.where(common, n - few, few))


def negative_binomial_quantile(z: Array, r: Array, p: Array, q: Array) -> Array:
    """Return the same for the successes before `r` failures."""
    return _counts(NegativeBinomialQuantile(), z, r, p / q)
