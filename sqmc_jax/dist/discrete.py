"""Laws of counts and categories, with exact inverse CDFs.

Draws are 32-bit integers, and -1 where the parameters are impossible.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.checks import forbid
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.base import Componentwise, as_real, log_tails_within, safe_log, tails_within
from sqmc_jax.dist.tails import beta_log_tails, gamma_log_tails
from sqmc_jax.kernels.counts import (
    binomial_quantile,
    negative_binomial_quantile,
    poisson_quantile,
)
from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.kernels.tails import beta_front, gamma_front


def _is_count(x: Array) -> Array:
    return (x >= 0) & (x == jnp.floor(x))


def _count_at(x: Array) -> Array:
    """Return the count that x rounds down to, or zero if there is none."""
    return jnp.where((x >= 0) & (x < jnp.inf), jnp.floor(x), 0)


def _masked(log_mass: Array, possible: Array, valid: Array, x: Array) -> Array:
    """Return -inf at an impossible value, and NaN for impossible parameters or a NaN value."""
    return jnp.where(valid & ~jnp.isnan(x), jnp.where(possible, log_mass, -jnp.inf), jnp.nan)


def _log_power(count: Array, q: Array, p: Array) -> Array:
    """Return count * log(q), where q = 1 - p, reading 0 log 0 as 0."""
    log_q = jnp.where(p < 0.5, jnp.log1p(-jnp.minimum(p, 0.5)), jnp.log(jnp.where(q > 0, q, 1)))
    return jnp.where((q == 0) & (count > 0), -jnp.inf, count * log_q)


def _inner_front(inner: Array, a: Array, b: Array, x: Array, y: Array) -> Array:
    """Return log(x^a y^b / B(a, b) / a) where `inner` holds, and -inf elsewhere."""
    a, b, x, y = (jnp.where(inner, value, 0.5) for value in (a, b, x, y))
    front = beta_front(a, b, x, y, jnp.log(x), jnp.log(y))
    return jnp.where(inner, front - jnp.log(a), -jnp.inf)


@continuous
def _poisson_log_mass(k: Array, rate: Array) -> Array:
    count, mean = jnp.maximum(k, 1), jnp.where(rate > 0, rate, 1)
    inner = gamma_front(count, mean - count, jnp.log(mean / count)) - jnp.log(count)
    possible = _is_count(k) & ((k == 0) | ((rate > 0) & (rate < jnp.inf)))
    return _masked(jnp.where(k == 0, -rate, inner), possible, rate >= 0, k)


@continuous
def binomial_log_mass(k: Array, n: Array, p: Array, q: Array) -> Array:
    """Return the log-probability of k successes in n trials, where q = 1 - p."""
    inner = (k > 0) & (k < n) & (p > 0) & (q > 0)
    log_mass = _inner_front(inner, k, n - k, p, q) + jnp.log1p(k / jnp.maximum(n - k, 1))
    log_mass = jnp.where(k == n, _log_power(n, p, q), log_mass)
    log_mass = jnp.where(k == 0, _log_power(n, q, p), log_mass)
    return _masked(log_mass, _is_count(k) & (k <= n), (n >= 0) & (p >= 0) & (q >= 0), k)


@continuous
def _negative_binomial_log_mass(k: Array, r: Array, p: Array, q: Array) -> Array:
    inner = _inner_front((k > 0) & (r > 0) & (p > 0) & (q > 0), k, r, p, q)
    log_mass = jnp.where(k == 0, _log_power(r, q, p), inner)
    return _masked(log_mass, _is_count(k), (r >= 0) & (p >= 0) & (q >= 0), k)


def _check_chances(name: str, probs: Any, logits: Any) -> Any:
    if (probs is None) == (logits is None):
        raise ValueError(f"{name} needs exactly one of probs and logits")
    if probs is None:
        return as_real(logits)
    probs = as_real(probs)
    forbid(f"{name}: probs must lie between 0 and 1", lambda _, p: (p < 0) | (p > 1), probs)
    return probs


class _Trials(Componentwise):
    """A law of a number of trials, which keeps both chances at full precision."""

    support = None

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        chances = _check_chances(type(self).__name__, probs, logits)
        self.total_count, chances = self._broadcast(total_count, chances)
        self._not_negative(total_count=self.total_count)
        self.probs = chances if logits is None else jax.nn.sigmoid(chances)
        self._complement = 1 - chances if logits is None else jax.nn.sigmoid(-chances)

    def _parameters(self) -> list[Array]:
        return [jnp.asarray(x, float) for x in (self.total_count, self.probs, self._complement)]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        n, p, q = self._parameters()
        k = jnp.clip(jnp.floor(x), 0, n)
        return log_tails_within(x < 0, x >= n, beta_log_tails(jnp.maximum(n - k, 1), k + 1, q, p))

    def _moments(self) -> tuple[Any, Any]:
        n, p, q = self._parameters()
        return n * p, n * p * q


class Binomial(_Trials):
    r"""The number of successes in some trials.

    $$P(k) = \binom{n}{k} p^k (1 - p)^{n - k}$$

    It is SciPy's `binom(total_count, probs)` and R's `dbinom(k, total_count, probs)`.

    Args:
        total_count: n, the trials.
        probs: p, the chance of a success.
        logits: In its place, log(p / (1 - p)).

    Example:
        >>> round(float(Binomial(3, 0.5).cdf(1)), 3)
        0.5
    """

    def __init__(
        self,
        total_count: ArrayLike = 1,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        super().__init__(total_count, probs, logits)
        message = "Binomial: total_count must be a whole number"
        forbid(message, lambda xp, n: n > xp.floor(n), self.total_count)

    def _log_density(self, x: Array) -> Array:
        return binomial_log_mass(x, *self._parameters())

    def _quantile(self, u: Array) -> Array:
        return binomial_quantile(normal_scores(u), *self._parameters()).astype(jnp.int32)


class Bernoulli(_Trials):
    r"""One trial.

    $$P(1) = p, \qquad P(0) = 1 - p$$

    It is SciPy's `bernoulli(probs)` and R's `dbinom(k, 1, probs)`.

    Args:
        probs: p, the chance of a success.
        logits: In its place, log(p / (1 - p)).

    Example:
        >>> round(float(Bernoulli(0.2).cdf(0)), 3)
        0.8
    """

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        super().__init__(1, probs, logits)

    @continuous
    def _log_density(self, x: Array) -> Array:
        _, p, q = self._parameters()
        log_mass = safe_log(jnp.where(x == 1, p, q))
        return _masked(log_mass, (x == 0) | (x == 1), (p >= 0) & (q >= 0), x)

    def _quantile(self, u: Array) -> Array:
        _, p, q = self._parameters()
        success = jnp.where(u < 0.5, u > q, 1 - u < p)
        return jnp.where((p >= 0) & (q >= 0), success.astype(jnp.int32), -1)


class NegativeBinomial(_Trials):
    r"""The number of successes before some failures.

    $$P(k) = \frac{\Gamma(k + r)}{k! \, \Gamma(r)} p^k (1 - p)^r$$

    The mean is r p / (1 - p). SciPy and R count the other outcome, so it is their
    `nbinom(total_count, 1 - probs)` and `dnbinom(k, size=total_count, prob=1 - probs)`. To give the
    mean, see `NegativeBinomial2`.

    Args:
        total_count: r, the failures. It need not be whole.
        probs: p, the chance of a success.
        logits: In its place, log(p / (1 - p)).

    Example:
        >>> round(float(NegativeBinomial(2, 0.1).cdf(0)), 3)
        0.81
    """

    def _log_density(self, x: Array) -> Array:
        return _negative_binomial_log_mass(x, *self._parameters())

    def _quantile(self, u: Array) -> Array:
        return negative_binomial_quantile(normal_scores(u), *self._parameters()).astype(jnp.int32)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        r, p, q = self._parameters()
        tails = beta_log_tails(jnp.where(r > 0, r, 1), _count_at(x) + 1, q, p)
        return log_tails_within(x < 0, (x == jnp.inf) | ((r == 0) & (x >= 0)), tails)

    def _moments(self) -> tuple[Any, Any]:
        r, p, q = self._parameters()
        return r * p / q, r * p / q**2


class NegativeBinomial2(NegativeBinomial):
    r"""The negative binomial law, by its mean.

    $$P(k) = \frac{\Gamma(k + r)}{k! \, \Gamma(r)} \frac{\mu^k r^r}{(\mu + r)^{k + r}}$$

    It is SciPy's `nbinom(r, r / (r + mean))`, R's `dnbinom(k, size=concentration, mu=mean)` and
    Stan's `neg_binomial_2`.

    Args:
        mean: μ.
        concentration: r. The variance is μ + μ² / r.

    Example:
        >>> round(float(NegativeBinomial2(6.0, 2.0).cdf(1)), 3)
        0.156
    """

    def __init__(self, mean: ArrayLike, concentration: ArrayLike) -> None:
        mean, self.total_count = self._broadcast(mean, concentration)
        self._not_negative(mean=mean)
        self._positive(concentration=self.total_count)
        self.probs = mean / (mean + self.total_count)
        self._complement = self.total_count / (mean + self.total_count)


class Poisson(Componentwise):
    r"""The Poisson law.

    $$P(k) = \frac{\lambda^k e^{-\lambda}}{k!}$$

    It is SciPy's `poisson(rate)` and R's `dpois(k, rate)`.

    Args:
        rate: λ, the mean.

    Example:
        >>> round(float(Poisson(2.0).cdf(1)), 3)
        0.406
    """

    support = None

    def __init__(self, rate: ArrayLike) -> None:
        (self.rate,) = self._broadcast(rate)
        self._not_negative(rate=self.rate)

    def _log_density(self, x: Array) -> Array:
        return _poisson_log_mass(x, jnp.asarray(self.rate, float))

    def _quantile(self, u: Array) -> Array:
        return poisson_quantile(normal_scores(u), self.rate).astype(jnp.int32)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        tails = gamma_log_tails(_count_at(x) + 1, jnp.asarray(self.rate, float))
        return log_tails_within(x < 0, x == jnp.inf, tails[::-1])

    def _moments(self) -> tuple[Any, Any]:
        return self.rate, self.rate


class Categorical(Componentwise):
    r"""An index into the last axis of `probs` or `logits`.

    $$P(k) = p_k, \quad k = 0, \dots, K - 1$$

    It is SciPy's `rv_discrete(values=(range(K), probs))` and R's `sample(K, 1, prob=probs) - 1`.

    Args:
        probs: p, which sums to 1.
        logits: In its place, log p up to a constant.

    Example:
        >>> round(float(Categorical([0.2, 0.3, 0.5]).cdf(1)), 3)
        0.5
    """

    support = None

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        chances = _check_chances("Categorical", probs, logits)
        if chances.ndim == 0:
            raise ValueError("Categorical needs one probability or logit for each category")
        self._broadcast(chances[..., 0])
        if logits is None:
            message = "Categorical: probs must sum to 1"
            forbid(message, lambda xp, p: xp.abs(xp.sum(p, axis=-1) - 1) > 1e-3, chances)
            self.probs = jnp.asarray(chances / chances.sum(axis=-1, keepdims=True))
            self.logits = safe_log(self.probs)
        else:
            self.probs, self.logits = jax.nn.softmax(chances), jax.nn.log_softmax(chances)

    @continuous
    def _log_density(self, x: Array) -> Array:
        chosen = x[..., None] == jnp.arange(self.logits.shape[-1])
        log_mass = jnp.sum(jnp.where(chosen, self.logits, 0), axis=-1)
        return _masked(log_mass, jnp.any(chosen, axis=-1), jnp.all(self.probs >= 0, axis=-1), x)

    def _quantile(self, u: Array) -> Array:
        ends = jnp.cumsum(self.probs, axis=-1)
        reached = (ends >= u[..., None] * ends[..., -1:]) & (self.probs > 0)
        last = self.probs.shape[-1] - 1 - jnp.argmax(self.probs[..., ::-1] > 0, axis=-1)
        index = jnp.where(jnp.any(reached, axis=-1), jnp.argmax(reached, axis=-1), last)
        return jnp.where(jnp.all(self.probs >= 0, axis=-1), index, -1).astype(jnp.int32)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        reached = jnp.arange(self.probs.shape[-1]) <= x[..., None]
        shares = (jnp.sum(jnp.where(side, self.probs, 0), axis=-1) for side in (reached, ~reached))
        return tails_within(x < 0, reached[..., -1], shares)

    def _moments(self) -> tuple[Any, Any]:
        values = jnp.arange(self.probs.shape[-1])
        mean = jnp.sum(self.probs * values, axis=-1)
        return mean, jnp.sum(self.probs * (values - mean[..., None]) ** 2, axis=-1)
