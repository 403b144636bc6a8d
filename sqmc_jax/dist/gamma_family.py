"""The gamma, beta and Student laws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.base import Componentwise
from sqmc_jax.dist.continuous import LocationScale
from sqmc_jax.dist.tails import beta_log_tails, gamma_log_tails
from sqmc_jax.kernels.gamma import beta_logit, gamma_log_ratio
from sqmc_jax.kernels.normal import score_and_tail
from sqmc_jax.kernels.tails import beta_front, gamma_front


def _positive_number(x: Array) -> Array:
    """Keep a draw that underflows inside the support, where its density is finite."""
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


class _GammaLike(Componentwise):
    support = (0.0, math.inf)

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1.0) -> None:
        self.concentration, self.rate = self._broadcast(concentration, rate)
        self._positive(concentration=self.concentration, rate=self.rate)

    def _log_front(self, z: Array) -> Array:
        a = jnp.asarray(self.concentration)
        return gamma_front(a, z - a, jnp.log(z) - jnp.log(a))


class Gamma(_GammaLike):
    r"""The gamma law.

    $$f(x) = \frac{\beta^\alpha}{\Gamma(\alpha)} x^{\alpha - 1} e^{-\beta x}, \quad x > 0$$

    It is SciPy's `gamma(concentration, scale=1 / rate)` and R's `dgamma(x, shape=concentration,
    rate=rate)`.

    Args:
        concentration: α, the shape.
        rate: β. The mean is α / β.

    Example:
        >>> round(float(Gamma(2.0, 2.0).cdf(1.0)), 3)
        0.594
    """

    def _log_density(self, x: Array) -> Array:
        inner = jnp.where(x <= 0, 1, x)
        at_zero = special.xlogy(lax.stop_gradient(self.concentration) - 1, 0) + jnp.log(self.rate)
        edge = jnp.where(x < 0, -jnp.inf, at_zero)
        return jnp.where(x <= 0, edge, self._log_front(inner * self.rate) - jnp.log(inner))

    def _quantile(self, u: Array) -> Array:
        log_ratio = gamma_log_ratio(*score_and_tail(u), self.concentration)
        return _positive_number(jnp.exp(log_ratio) * (self.concentration / self.rate))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_log_tails(self.concentration, x * self.rate)

    def _moments(self) -> tuple[Any, Any]:
        return self.concentration / self.rate, self.concentration / self.rate**2


class InverseGamma(_GammaLike):
    r"""The reciprocal of `Gamma(concentration, rate)`.

    $$f(x) = \frac{\beta^\alpha}{\Gamma(\alpha)} x^{-\alpha - 1} e^{-\beta / x}, \quad x > 0$$

    It is SciPy's `invgamma(concentration, scale=rate)` and R's `dgamma(1 / x, concentration, rate)
    / x^2`.

    Args:
        concentration: α, the shape.
        rate: β. The mean is β / (α - 1).

    Example:
        >>> round(float(InverseGamma(2.0, 2.0).cdf(1.0)), 3)
        0.406
    """

    def _log_density(self, x: Array) -> Array:
        inner = jnp.where(x <= 0, 1, x)
        return jnp.where(x <= 0, -jnp.inf, self._log_front(self.rate / inner) - jnp.log(inner))

    def _quantile(self, u: Array) -> Array:
        z, tail = score_and_tail(u)
        log_ratio = gamma_log_ratio(-z, tail, self.concentration)
        return jnp.exp(-log_ratio) * (self.rate / self.concentration)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_log_tails(self.concentration, self.rate / jnp.where(x <= 0, 0, x))[::-1]

    def _moments(self) -> tuple[Any, Any]:
        mean = self.rate / jnp.maximum(self.concentration - 1, 0)
        return mean, mean**2 / jnp.maximum(self.concentration - 2, 0)


class Beta(Componentwise):
    r"""The beta law.

    $$f(x) = \frac{x^{a - 1} (1 - x)^{b - 1}}{B(a, b)}, \quad 0 \le x \le 1$$

    It is SciPy's `beta(a, b)` and R's `dbeta(x, a, b)`.

    Args:
        concentration1: a. The mean is a / (a + b).
        concentration0: b.

    Example:
        >>> round(float(Beta(2.0, 1.0).cdf(0.5)), 3)
        0.25
    """

    support = (0.0, 1.0)

    def __init__(self, concentration1: ArrayLike, concentration0: ArrayLike) -> None:
        self.concentration1, self.concentration0 = self._broadcast(concentration1, concentration0)
        self._positive(concentration1=self.concentration1, concentration0=self.concentration0)

    def _log_density(self, x: Array) -> Array:
        a, b = jnp.asarray(self.concentration1), jnp.asarray(self.concentration0)
        on_edge = (x <= 0) | (x >= 1)
        inner = jnp.where(on_edge, 0.5, x)
        log_x, log_y = jnp.log(inner), jnp.log1p(-inner)
        inside = beta_front(a, b, inner, 1 - inner, log_x, log_y) - log_x - log_y
        near, far = jnp.where(x <= 0, a, b), jnp.where(x <= 0, b, a)
        edge = special.xlogy(lax.stop_gradient(near) - 1, 0) + jnp.log(far)
        return jnp.where((x < 0) | (x > 1), -jnp.inf, jnp.where(on_edge, edge, inside))

    def _quantile(self, u: Array) -> Array:
        x = jax.nn.sigmoid(beta_logit(*score_and_tail(u), self.concentration1, self.concentration0))
        return jnp.minimum(_positive_number(x), 1 - jnp.finfo(x.dtype).epsneg)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return beta_log_tails(self.concentration1, self.concentration0, x, 1 - x)

    def _moments(self) -> tuple[Any, Any]:
        total = self.concentration1 + self.concentration0
        mean = self.concentration1 / total
        return mean, mean * (self.concentration0 / total) / (total + 1)


class StudentT(LocationScale):
    r"""Student's t law, stretched and shifted.

    $$f(x) \propto \left(1 + \frac{(x - \mu)^2}{\nu \sigma^2}\right)^{-(\nu + 1) / 2}$$

    It is SciPy's `t(df, loc, scale)` and R's `dt((x - loc) / scale, df) / scale`.

    Args:
        df: ν, the degrees of freedom.
        loc: μ, the median.
        scale: σ. The variance is σ² ν / (ν - 2).

    Example:
        >>> round(float(StudentT(1.0, 1.0, 2.0).cdf(3.0)), 3)
        0.75
    """

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.df, self.loc, self.scale = self._broadcast(df, loc, scale)
        self._positive(df=self.df)
        self._not_negative(scale=self.scale)

    def _standard_log_density(self, z: Array) -> Array:
        df = jnp.asarray(self.df)
        x, y = df / (df + 1), 1 / (df + 1)
        log_x, log_y = -jnp.log1p(1 / df), jnp.log(y)
        front = beta_front(df / 2, jnp.full_like(df, 0.5), x, y, log_x, log_y)  # the density at 1
        return front - (df + 1) / 2 * (jnp.log1p(z * z / df) + log_x)

    @continuous
    def _standard_quantile(self, u: Array) -> Array:
        beyond = 2 * jnp.minimum(u, 1 - u)
        logit = beta_logit(*score_and_tail(beyond), self.df / 2, 0.5)
        return jnp.sign(u - 0.5) * jnp.sqrt(self.df) * jnp.exp(-logit / 2)

    def _standard_log_tail(self, z: Array) -> Array:
        square = z * z
        shares = self.df / (self.df + square), 1 / (1 + self.df / jnp.where(z == 0, 1, square))
        twice = beta_log_tails(self.df / 2, 0.5, shares[0], jnp.where(z == 0, 0, shares[1]))[0]
        return twice - math.log(2)

    def _moments(self) -> tuple[Any, Any]:
        variance = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 0)
        return jnp.where(self.df > 1, self.loc, jnp.nan), variance
