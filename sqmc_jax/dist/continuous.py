"""Continuous laws whose inverse CDF has a closed form, or is the normal's."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import erf, erf_inv, erfc
from jax.typing import ArrayLike

from sqmc_jax._support.checks import forbid
from sqmc_jax._support.numerics import graft
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.base import Componentwise, log_tails_within, safe_log, tails_within
from sqmc_jax.dist.truncation import (
    log_normal_cdf,
    log_normal_mass,
    standardise_bound,
    truncated_quantile,
)
from sqmc_jax.kernels.normal import log_normal_density, normal_scores


class LocationScale(Componentwise):
    """A standard law, stretched and shifted. A scale of zero can be drawn from."""

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.loc, self.scale = self._broadcast(loc, scale)
        self._not_negative(scale=self.scale)

    def _standard_log_density(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def _standard_log_tail(self, z: Array) -> Array:
        """Return log P(Z > z) for z >= 0, where the law is symmetric."""
        raise NotImplementedError

    def _standard_tail(self, z: Array) -> Array:
        return jnp.exp(self._standard_log_tail(z))

    def _standardised(self, x: Array) -> Array:
        return jnp.where((self.scale == 0) & (x == self.loc), jnp.inf, (x - self.loc) / self.scale)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        tail = self._standard_tail(jnp.where(z < 0, -z, z))
        return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardised(x)
        near = self._standard_log_tail(jnp.where(z < 0, -z, z))
        far = jnp.log1p(-jnp.exp(near))
        return jnp.where(z < 0, near, far), jnp.where(z < 0, far, near)

    def _log_density(self, x: Array) -> Array:
        return self._standard_log_density((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _quantile(self, u: Array) -> Array:
        return self._standard_quantile(u) * self.scale + self.loc


class Normal(LocationScale):
    r"""The normal law.

    $$f(x) = \frac{1}{\sigma \sqrt{2\pi}} \exp\left(-\frac{(x - \mu)^2}{2\sigma^2}\right)$$

    It is SciPy's `norm(loc, scale)` and R's `dnorm(x, mean=loc, sd=scale)`.

    Args:
        loc: μ, the mean.
        scale: σ, the standard deviation. Zero gives a point mass.

    Example:
        >>> round(float(Normal(1.0, 2.0).cdf(3.0)), 3)
        0.841
    """

    def _standard_log_density(self, z: Array) -> Array:
        return log_normal_density(z)

    def _standard_quantile(self, u: Array) -> Array:
        return normal_scores(u)

    def _standard_tail(self, z: Array) -> Array:
        return erfc(z / math.sqrt(2)) / 2

    def _standard_log_tail(self, z: Array) -> Array:
        return log_normal_cdf(-z)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, self.scale**2


class Laplace(LocationScale):
    r"""The double exponential law.

    $$f(x) = \frac{1}{2b} \exp\left(-\frac{|x - \mu|}{b}\right)$$

    It is SciPy's `laplace(loc, scale)`, and `dlaplace(x, loc, scale)` in R's extraDistr.

    Args:
        loc: μ, the mean.
        scale: b. The variance is 2 b².

    Example:
        >>> round(float(Laplace(1.0, 2.0).cdf(3.0)), 3)
        0.816
    """

    def _standard_log_density(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    def _standard_quantile(self, u: Array) -> Array:
        return jnp.where(u < 0.5, 1, -1) * jnp.log(2 * jnp.minimum(u, 1 - u))

    def _standard_log_tail(self, z: Array) -> Array:
        return -z - math.log(2)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, 2 * self.scale**2


class Cauchy(LocationScale):
    r"""The Cauchy law, which has no mean.

    $$f(x) = \frac{\gamma}{\pi (\gamma^2 + (x - \mu)^2)}$$

    It is SciPy's `cauchy(loc, scale)` and R's `dcauchy(x, loc, scale)`.

    Args:
        loc: μ, the median.
        scale: γ, half of the interquartile range.

    Example:
        >>> round(float(Cauchy(1.0, 2.0).cdf(3.0)), 3)
        0.75
    """

    @continuous
    def _standard_log_density(self, z: Array) -> Array:
        return -2 * jnp.log(jnp.hypot(1, z)) - math.log(math.pi)

    def _standard_quantile(self, u: Array) -> Array:
        return jnp.sin(jnp.pi * (u - 0.5)) / jnp.sin(jnp.pi * jnp.minimum(u, 1 - u))

    def _standard_log_tail(self, z: Array) -> Array:
        return jnp.log(jnp.arctan2(1, z) / jnp.pi)


class HalfNormal(LocationScale):
    r"""The absolute value of a centred normal.

    $$f(x) = \frac{2}{\sigma \sqrt{2\pi}} \exp\left(-\frac{x^2}{2\sigma^2}\right), \quad x \ge 0$$

    It is SciPy's `halfnorm(scale=scale)` and R's `2 * dnorm(x, sd=scale)`.

    Args:
        scale: σ, the standard deviation of that normal.

    Example:
        >>> round(float(HalfNormal(2.0).cdf(2.0)), 3)
        0.683
    """

    support = (0.0, math.inf)

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        super().__init__(0.0, scale)

    def _standard_log_density(self, z: Array) -> Array:
        return log_normal_density(z) + math.log(2)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, super()._log_density(x))

    def _standard_quantile(self, u: Array) -> Array:
        return math.sqrt(2) * erf_inv(u)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = x / (math.sqrt(2) * self.scale)
        return tails_within(x < 0, (x >= 0) & (self.scale == 0), (erf(z), erfc(z)))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        upper = log_normal_cdf(-jnp.maximum(x, 0) / self.scale) + math.log(2)
        return safe_log(self._tails(x)[0]), upper

    def _moments(self) -> tuple[Any, Any]:
        return self.scale * math.sqrt(2 / math.pi), self.scale**2 * (1 - 2 / math.pi)


class LogNormal(Normal):
    r"""The exponential of a normal.

    $$f(x) = \frac{1}{x \sigma \sqrt{2\pi}} \exp\left(-\frac{(\log x - \mu)^2}{2\sigma^2}\right)$$

    It is SciPy's `lognorm(s=scale, scale=exp(loc))` and R's `dlnorm(x, meanlog=loc, sdlog=scale)`.

    Args:
        loc: μ, the mean of the log.
        scale: σ, its standard deviation.

    Example:
        >>> round(float(LogNormal(0.0, 2.0).cdf(1.0)), 3)
        0.5
    """

    support = (0.0, math.inf)

    def _log_density(self, x: Array) -> Array:
        log_x = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, super()._log_density(log_x) - log_x)

    def _quantile(self, u: Array) -> Array:
        return jnp.exp(super()._quantile(u))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return tails_within(x <= 0, x == jnp.inf, super()._tails(jnp.log(jnp.where(x > 0, x, 1))))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        inside = super()._log_tails(jnp.log(jnp.where(x > 0, x, 1)))
        return log_tails_within(x <= 0, x == jnp.inf, inside)

    def _moments(self) -> tuple[Any, Any]:
        mean = jnp.exp(self.loc + self.scale**2 / 2)
        return mean, mean**2 * jnp.expm1(self.scale**2)


class Exponential(Componentwise):
    r"""The exponential law.

    $$f(x) = \lambda e^{-\lambda x}, \quad x \ge 0$$

    It is SciPy's `expon(scale=1 / rate)` and R's `dexp(x, rate)`.

    Args:
        rate: λ, the reciprocal of the mean.

    Example:
        >>> round(float(Exponential(2.0).cdf(0.5)), 3)
        0.632
    """

    support = (0.0, math.inf)

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        (self.rate,) = self._broadcast(rate)
        self._positive(rate=self.rate)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) - self.rate * x)

    def _quantile(self, u: Array) -> Array:
        return -jnp.log1p(-u) / self.rate

    def _tails(self, x: Array) -> tuple[Array, Array]:
        log_upper = -self.rate * jnp.maximum(x, 0)
        return jnp.abs(jnp.expm1(log_upper)), jnp.exp(log_upper)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return safe_log(self._tails(x)[0]), -self.rate * jnp.maximum(x, 0)

    def _moments(self) -> tuple[Any, Any]:
        return 1 / self.rate, 1 / self.rate**2


class Uniform(Componentwise):
    r"""The uniform law.

    $$f(x) = \frac{1}{b - a}, \quad a \le x \le b$$

    It is SciPy's `uniform(low, high - low)` and R's `dunif(x, low, high)`.

    Args:
        low: a.
        high: b.

    Example:
        >>> round(float(Uniform(1.0, 5.0).cdf(2.0)), 3)
        0.25
    """

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        self.low, self.high = self._broadcast(low, high)
        self.support = self.low, self.high
        forbid("Uniform: low must not be above high", lambda _, a, b: a > b, self.low, self.high)

    def _log_density(self, x: Array) -> Array:
        outside = (x < self.low) | (x > self.high)
        return jnp.where(outside, -jnp.inf, 0 * x - jnp.log(self.high - self.low))

    def _quantile(self, u: Array) -> Array:
        return u * (self.high - self.low) + self.low

    def _tails(self, x: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        shares = (x - self.low) / width, (self.high - x) / width
        return tails_within(x < self.low, x >= self.high, shares)

    def _moments(self) -> tuple[Any, Any]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12


class TruncatedNormal(Componentwise):
    r"""A normal given that it lies between two bounds, however far out they are.

    $$f(x) \propto \exp\left(-\frac{(x - \mu)^2}{2\sigma^2}\right), \quad a \le x \le b$$

    It is SciPy's `truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)`, and
    `dtruncnorm(x, low, high, loc, scale)` in R's truncnorm.

    Args:
        loc: μ, the mean before truncation.
        scale: σ, the standard deviation before it.
        low: a, or None.
        high: b, or None.

    Example:
        >>> round(float(TruncatedNormal(0.0, 1.0, low=0.0).cdf(1.0)), 3)
        0.683
    """

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        self.loc, self.scale, self.low, self.high = self._broadcast(
            loc, scale, -math.inf if low is None else low, math.inf if high is None else high
        )
        self.support = self.low, self.high
        self._positive(scale=self.scale)
        forbid("TruncatedNormal: low must be below high", lambda _, a, b: a >= b, *self.support)

    def _bounds(self) -> list[Array]:
        ends = (standardise_bound(bound, self.loc, self.scale) for bound in (self.low, self.high))
        return [jnp.broadcast_to(end, self.shape) for end in ends]

    def _log_density(self, x: Array) -> Array:
        inside = log_normal_density((x - self.loc) / self.scale) - jnp.log(self.scale)
        outside = (x < self.low) | (x > self.high)
        return jnp.where(outside, -jnp.inf, inside - log_normal_mass(*self._bounds()))

    def _quantile(self, u: Array) -> Array:
        x = truncated_quantile(u, *self._bounds()) * self.scale + self.loc
        return graft(jnp.clip(x, self.low, self.high), x)  # rounding must not leave the support

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        a, b, z = jnp.broadcast_arrays(*self._bounds(), (x - self.loc) / self.scale)
        lower, upper, whole = log_normal_mass(jnp.stack([a, z, a]), jnp.stack([z, b, b]))
        shares = (jnp.minimum(part - whole, 0) for part in (lower, upper))
        return log_tails_within(x <= self.low, x >= self.high, shares)
