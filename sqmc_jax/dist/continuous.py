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
    """The normal law with mean `loc` and standard deviation `scale`."""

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
    """The double exponential law."""

    def _standard_log_density(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)

    def _standard_quantile(self, u: Array) -> Array:
        return jnp.where(u < 0.5, 1, -1) * jnp.log(2 * jnp.minimum(u, 1 - u))

    def _standard_log_tail(self, z: Array) -> Array:
        return -z - math.log(2)

    def _moments(self) -> tuple[Any, Any]:
        return self.loc, 2 * self.scale**2


class Cauchy(LocationScale):
    """The Cauchy law."""

    @continuous
    def _standard_log_density(self, z: Array) -> Array:
        return -2 * jnp.log(jnp.hypot(1, z)) - math.log(math.pi)

    def _standard_quantile(self, u: Array) -> Array:
        return jnp.sin(jnp.pi * (u - 0.5)) / jnp.sin(jnp.pi * jnp.minimum(u, 1 - u))

    def _standard_log_tail(self, z: Array) -> Array:
        return jnp.log(jnp.arctan2(1, z) / jnp.pi)


class HalfNormal(LocationScale):
    """The absolute value of a centred normal with standard deviation `scale`."""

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
    """The exponential of `Normal(loc, scale)`."""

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
    """The exponential law with mean `1 / rate`."""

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
    """The uniform law between `low` and `high`."""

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
    """`Normal(loc, scale)` given that it lies between `low` and `high`, however far out."""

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
