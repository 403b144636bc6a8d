"""The quantiles of the gamma and beta laws, with their derivatives.

In float32 an expansion or a fixed number of steps is enough for nearly every entry. The rest, and
all in float64, go on by Newton's method. The log of a gamma variable and the logit of a beta one
have log-concave densities, so their log-tails are concave and it converges from anywhere.
Derivatives come from the implicit function theorem.

A level comes as its normal score `z` and its smaller `tail`.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from scipy.special import gammaln

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.numerics import horner, interpolant
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.kernels.expansions import beta_stretch, large_gamma_log_ratio
from sqmc_jax.kernels.kernel import Entrywise
from sqmc_jax.kernels.normal import log_normal_density
from sqmc_jax.kernels.tails import Loop, Tails, beta_tails, few_terms, fixed_turns, gamma_tails

_MAX_ITERATIONS = 100
_SMALL_SHAPE = 9.0
_SPLIT = 1.25  # below this a small shape's CDF comes from its series, and above from its fraction
# log Γ(1 + a) / a as a polynomial in log(1 + a). It keeps its digits as a falls to zero.
_LOG_FACTORIAL = interpolant(
    lambda v: gammaln(np.exp(v)) / np.expm1(v), 9, (0, math.log1p(_SMALL_SHAPE))
)


def _gamma_at(t: Array, a: Array, loop: Loop = lax.while_loop) -> Tails:
    return gamma_tails(a, a * jnp.exp(t), a * jnp.expm1(t), t, loop)


def _beta_at(t: Array, a: Array, b: Array) -> Tails:
    log_x, log_y = jax.nn.log_sigmoid(t), jax.nn.log_sigmoid(-t)
    return beta_tails(a, b, jax.nn.sigmoid(t), jax.nn.sigmoid(-t), log_x, log_y)


def _newton(
    tails_at: Callable[..., Tails], loop: Loop, z: Array, tail: Array, start: Array, *shapes: Array
) -> Array:
    """Find the point at a level, working in its smaller tail."""
    z, tail, start, *_ = arrays = jnp.broadcast_arrays(z, tail, start, *shapes)
    sign, target = jnp.where(z < 0, 1, -1), jnp.log(tail)
    reach = 2 * jnp.sqrt(sum(1 / shape for shape in shapes))
    eps = jnp.finfo(target.dtype).eps

    def improve(carry: Any) -> Any:
        iteration, t, active = carry
        tails = tails_at(t, *arrays[3:])
        log_tail = jnp.where(sign > 0, tails.log_lower, tails.log_upper)
        move = sign * (target - log_tail) * jnp.exp(log_tail - tails.log_front)
        limit = reach + jnp.abs(t - start)
        t = jnp.where(active, t + jnp.clip(move, -limit, limit), t)
        far = jnp.abs(target - log_tail) > jnp.sqrt(eps)
        return iteration + 1, t, active & far & (jnp.abs(move) > 4 * eps * jnp.abs(t))

    first = 0, start, jnp.isfinite(target + start)
    _, t, _ = loop(lambda c: jnp.any(c[2]) & (c[0] < _MAX_ITERATIONS), improve, first)
    return jnp.where(target == -jnp.inf, -sign * jnp.inf, t + 0 * (target + reach))


def _below_split(y: Array, y_split: Array, a: Array) -> Array:
    """Solve log x + log(1 + a J(x)) / a = y, J = Σ (-x)^k / (k! (a + k)), by a step of Halley's."""
    ratio, linear = jnp.exp(y - y_split), jnp.exp(y_split) / (a + 1)
    t = y + ratio * (linear + (math.log(_SPLIT) - y_split - linear) * ratio * ratio)
    x = jnp.exp(t)
    top, bottom = 0 * x, 1 + 0 * x
    for k in range(10, 0, -1):  # over a common denominator
        top, bottom = x * ((-1) ** k / math.factorial(k) * bottom + (a + k) * top), (a + k) * bottom
    series = a * top / bottom
    slope = jnp.exp(-x) / (1 + series)
    miss = (t - y) + jnp.log1p(series) / a
    step = miss / (slope - 0.5 * miss * (a - x - a * slope))
    return jnp.where(jnp.abs(step) < 0.05, t - step, jnp.nan)


def _cube(z: Array, a: Array) -> Array:
    """Return Wilson and Hilferty's guess of a gamma quantile over its shape."""
    return jnp.maximum(1 - 1 / (9 * a) + z * lax.rsqrt(9 * a), 0) ** 3


def _above_split(depth: Array, z: Array, a: Array) -> Array:
    """Solve -log Γ(a, x) = depth for log x, by two steps of Halley's on Legendre's fraction."""
    x = jnp.where(a < 1, depth + (a - 1) * jnp.log(jnp.maximum(depth, 1)), a * _cube(z, a))
    for n_terms in (4, 14):
        x = jnp.maximum(x, 0.9 * _SPLIT)
        bottom, inverse = jnp.ones_like(x), 1 / (x + 12)
        top = (x + (2 * n_terms + 1) - a) * inverse
        for k in range(n_terms, 0, -1):  # scaled, so that the products stay in range
            top, bottom = (
                (x + (2 * k - 1 - a)) * inverse * top - k * (k - a) * (inverse * inverse) * bottom,
                top,
            )
        fraction = top / (bottom * inverse)
        miss = x - a * jnp.log(x) + jnp.log(fraction) - depth
        step = miss / (fraction - 0.5 * miss * (a - 1 - x + fraction))
        x -= x * step
    return jnp.where(jnp.abs(step) < 0.01, jnp.log(x), jnp.nan)


def quick_gamma_log_ratio(z: Array, tail: Array, a: Array) -> Array:
    """Compute log(x / a) for the quantile x of Gamma(a, 1) to 10⁻⁵, or else NaN."""
    log_factorial, log_a = horner(_LOG_FACTORIAL, jnp.log1p(a)), jnp.log(a)
    own, other = jnp.log(tail), jnp.log1p(-tail)
    y = jnp.where(z < 0, own, other) / a + log_factorial
    y_split = math.log(_SPLIT) - (_SPLIT - 0.302 / (a + 1)) / (a + 1)
    depth = log_a - a * log_factorial - jnp.where(z < 0, other, own)
    small = jnp.where(y < y_split, _below_split(y, y_split, a), _above_split(depth, z, a)) - log_a
    small = jnp.where(a <= _SMALL_SHAPE, small, jnp.nan)
    return jnp.where((a >= 4) & (z * z <= 1.8**2 * a), large_gamma_log_ratio(z, a), small)


def gamma_quantile(z: Array, tail: Array, a: Array) -> Array:
    """Compute the same for any shape and level, by a fixed amount of work."""
    quick = quick_gamma_log_ratio(z, tail, a)
    log_below = jnp.where(z < 0, jnp.log(tail), jnp.log1p(-tail))
    near_zero = (log_below + lax.lgamma(a + 1)) / a - jnp.log(a)
    guess = jnp.maximum(jnp.log(_cube(z, a)), near_zero)
    good = jnp.isfinite(quick)
    start, tails_at = jnp.where(good, quick, guess), partial(_gamma_at, loop=few_terms(z))
    n_steps = 3
    if z.dtype == jnp.float64:
        good, n_steps = (a >= 100) & (z * z <= 0.7**2 * a), 6
    return jnp.where(good, quick, _newton(tails_at, fixed_turns(n_steps), z, tail, start, a))


@dataclasses.dataclass(frozen=True)
class GammaQuantile(Entrywise, name="gamma_law"):
    """From a level and a shape a, log(x / a) for the quantile x of Gamma(a, 1)."""

    def plain(self, z: Array, tail: Array, a: Array) -> list[Array]:
        return [jnp.where(a > 0, gamma_quantile(z, tail, a), jnp.nan)]


@dataclasses.dataclass(frozen=True)
class BetaQuantile(Entrywise, name="beta_law"):
    """From a level and two shapes, the logit of the quantile. It iterates until it is there."""

    def plain(self, z: Array, tail: Array, a: Array, b: Array) -> list[Array]:
        sign, low, high = jnp.where(a <= b, 1, -1), jnp.minimum(a, b), jnp.maximum(a, b)
        log_ratio, span = quick_gamma_log_ratio(sign * z, tail, low), high + (low - 1) / 2
        stretch, _, error = beta_stretch(low * jnp.exp(log_ratio), low, span)
        log_w = log_ratio + jnp.log(low * (1 + stretch) / span)
        w = jnp.exp(log_w)
        value = sign * jnp.where(w < 1e-8, log_w, jnp.log(jnp.expm1(w)))
        error = jnp.where((span > 1) & jnp.isfinite(value), error, jnp.inf)
        sd = jnp.sqrt(1 / a + 1 / b)
        skew = jnp.clip((z * z + 2) / 6 * (1 / b - 1 / a), -3 * sd, 3 * sd)
        start = jnp.where(error < 1, value, jnp.log(a / b) + z * sd + skew)
        good = error < (0 if z.dtype == jnp.float64 else 2e-5)
        found = _newton(_beta_at, lax.while_loop, z, tail, jnp.where(good, jnp.nan, start), a, b)
        return [jnp.where(low > 0, jnp.where(good, value, found), jnp.nan)]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _quantile(solve: Entrywise, tails_at: Any, z: Array, tail: Array, *shapes: Array) -> Array:
    return solve(z, tail, *shapes)[0]


@standard_promotion
def _quantile_jvp(solve: Any, tails_at: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = _quantile(solve, tails_at, *primals)
    z, _, *shapes = (jnp.broadcast_to(x, root.shape) for x in primals)
    finite = jnp.isfinite(root)
    t, change = jnp.where(finite, root, 0), jnp.zeros_like(root)
    for index, tangent in enumerate(tangents[2:]):
        if not isinstance(tangent, SymbolicZero):
            direction = [jnp.full_like(x, k == index) for k, x in enumerate(shapes)]
            tails, slope = jax.jvp(partial(tails_at, t), shapes, direction)
            from_lower = slope.log_lower * jnp.exp(tails.log_lower - tails.log_front)
            from_upper = slope.log_upper * jnp.exp(tails.log_upper - tails.log_front)
            change += jnp.where(finite, jnp.where(z < 0, -from_lower, from_upper), 0) * tangent
    if not isinstance(tangents[0], SymbolicZero):  # the score stands for the level
        per_score = jnp.exp(log_normal_density(z) - tails_at(t, *shapes).log_front)
        change += jnp.where(finite, per_score, 0) * tangents[0]
    return root, change


_quantile.defjvp(_quantile_jvp, symbolic_zeros=True)


@continuous
def gamma_log_ratio(z: Array, tail: Array, a: Any) -> Array:
    """Return log(x / a) for the quantile x of Gamma(a, 1)."""
    return _quantile(GammaQuantile(), _gamma_at, z, tail, jnp.asarray(a, float))


@continuous
def beta_logit(z: Array, tail: Array, a: Any, b: Any) -> Array:
    """Return the logit of the quantile of Beta(a, b)."""
    return _quantile(
        BetaQuantile(), _beta_at, z, tail, jnp.asarray(a, float), jnp.asarray(b, float)
    )
