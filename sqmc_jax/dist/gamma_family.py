"""The gamma, beta and Student laws, inverted by Newton's method.

The log of a gamma variable and the logit of a beta one have log-concave densities for all
parameters. Their log-tails are then concave, so Newton's method on them converges from
anywhere. Derivatives in the parameters come from the implicit function theorem.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special
from jax.typing import ArrayLike

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax.dist.base import Componentwise
from sqmc_jax.dist.continuous import LocationScale
from sqmc_jax.dist.normal_quantile import normal_quantile
from sqmc_jax.dist.tails import Tails, beta_front, beta_tails, gamma_front, gamma_tails

_MAX_ITERATIONS = 100


def _gamma_at(t: Array, a: Array) -> Tails:
    return gamma_tails(a, a * jnp.exp(t), a * jnp.expm1(t), t)


def _beta_at(t: Array, a: Array, b: Array) -> Tails:
    log_x, log_y = jax.nn.log_sigmoid(t), jax.nn.log_sigmoid(-t)
    return beta_tails(a, b, jax.nn.sigmoid(t), jax.nn.sigmoid(-t), log_x, log_y)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    tails_at: Callable[..., Tails], lower: Array, upper: Array, start: Array, shapes: Any
) -> Array:
    """Find the point whose tails are `lower` and `upper`, working in the smaller one."""
    sign = jnp.where(lower < upper, 1, -1)
    target = jnp.log(jnp.minimum(lower, upper))
    reach = 2 * jnp.sqrt(sum(1 / shape for shape in shapes))
    eps = jnp.finfo(target.dtype).eps

    def improve(carry: Any) -> Any:
        iteration, t, active = carry
        tails = tails_at(t, *shapes)
        log_tail = jnp.where(sign > 0, tails.log_lower, tails.log_upper)
        move = sign * (target - log_tail) * jnp.exp(log_tail - tails.log_front)
        limit = reach + jnp.abs(t - start)
        t = jnp.where(active, t + jnp.clip(move, -limit, limit), t)
        far = jnp.abs(target - log_tail) > jnp.sqrt(eps)
        return iteration + 1, t, active & far & (jnp.abs(move) > 4 * eps * jnp.abs(t))

    first = 0, start, jnp.isfinite(target + start)
    _, t, _ = lax.while_loop(lambda c: jnp.any(c[2]) & (c[0] < _MAX_ITERATIONS), improve, first)
    return jnp.where(target == -jnp.inf, -sign * jnp.inf, t + 0 * (target + reach))


@_solve.defjvp
@standard_promotion
def _solve_jvp(tails_at: Callable[..., Tails], primals: Any, tangents: Any) -> tuple[Array, Array]:
    lower, upper, _, shapes = primals
    root = _solve(tails_at, *primals)
    finite = jnp.isfinite(root)
    t, change = jnp.where(finite, root, 0), jnp.zeros_like(root)
    for index, tangent in enumerate(tangents[3]):
        direction = tuple(jnp.full_like(x, k == index) for k, x in enumerate(shapes))
        tails, slope = jax.jvp(partial(tails_at, t), shapes, direction)
        from_lower = slope.log_lower * jnp.exp(tails.log_lower - tails.log_front)
        from_upper = slope.log_upper * jnp.exp(tails.log_upper - tails.log_front)
        change += jnp.where(finite, jnp.where(lower < upper, -from_lower, from_upper), 0) * tangent
    return root, change + jnp.where(finite, jnp.exp(-tails.log_front), 0) * tangents[0]


def _normal_score(lower: Array, upper: Array) -> Array:
    return jnp.where(lower < upper, 1, -1) * normal_quantile(jnp.minimum(lower, upper))


@jax.jit
def _gamma_log_ratio(lower: Array, upper: Array, a: Array) -> Array:
    """Give log(z / a) for the quantile z of Gamma(a, 1)."""
    a = a + jnp.zeros_like(lower)
    cube_root = 1 - 1 / (9 * a) + _normal_score(lower, upper) / jnp.sqrt(9 * a)  # Wilson-Hilferty
    near_zero = (jnp.log(lower) + lax.lgamma(a + 1)) / a - jnp.log(a)
    start = jnp.maximum(3 * jnp.log(jnp.maximum(cube_root, 0)), near_zero)
    return _solve(_gamma_at, lower, upper, lax.stop_gradient(start), (a,))


@jax.jit
def _beta_logit(lower: Array, upper: Array, a: Array, b: Array) -> Array:
    a, b = a + jnp.zeros_like(lower), b + jnp.zeros_like(lower)
    z, spread = _normal_score(lower, upper), jnp.sqrt(1 / a + 1 / b)
    skew = jnp.clip((z * z + 2) / 6 * (1 / b - 1 / a), -3 * spread, 3 * spread)
    start = jnp.log(a / b) + z * spread + skew
    return _solve(_beta_at, lower, upper, lax.stop_gradient(start), (a, b))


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
    """The gamma law with mean `concentration / rate`."""

    def _log_density(self, x: Array) -> Array:
        inner = jnp.where(x <= 0, 1, x)
        at_zero = special.xlogy(lax.stop_gradient(self.concentration) - 1, 0) + jnp.log(self.rate)
        edge = jnp.where(x < 0, -jnp.inf, at_zero)
        return jnp.where(x <= 0, edge, self._log_front(inner * self.rate) - jnp.log(inner))

    def _quantile(self, u: Array) -> Array:
        log_ratio = _gamma_log_ratio(u, 1 - u, self.concentration)
        return _positive_number(jnp.exp(log_ratio) * (self.concentration / self.rate))


class InverseGamma(_GammaLike):
    """The reciprocal of `Gamma(concentration, rate)`."""

    def _log_density(self, x: Array) -> Array:
        inner = jnp.where(x <= 0, 1, x)
        return jnp.where(x <= 0, -jnp.inf, self._log_front(self.rate / inner) - jnp.log(inner))

    def _quantile(self, u: Array) -> Array:
        log_ratio = _gamma_log_ratio(1 - u, u, self.concentration)
        return jnp.exp(-log_ratio) * (self.rate / self.concentration)


class Beta(Componentwise):
    """The beta law with mean `concentration1 / (concentration1 + concentration0)`."""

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
        x = jax.nn.sigmoid(_beta_logit(u, 1 - u, self.concentration1, self.concentration0))
        return jnp.minimum(_positive_number(x), 1 - jnp.finfo(x.dtype).epsneg)


class StudentT(LocationScale):
    """Student's t law with `df` degrees of freedom, stretched and shifted."""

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

    def _standard_quantile(self, u: Array) -> Array:
        beyond = 2 * jnp.minimum(u, 1 - u)
        logit = _beta_logit(beyond, 1 - beyond, self.df / 2, 0.5)
        return jnp.sign(u - 0.5) * jnp.sqrt(self.df) * jnp.exp(-logit / 2)
