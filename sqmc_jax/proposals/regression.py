"""Fitting a step by weighted regression on particles, which takes no derivative of the move."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.control import namespace
from sqmc_jax.data.steps import Step
from sqmc_jax.proposals.chain import Chain, on_scale
from sqmc_jax.proposals.regulator import Surrogate, convex, finite_or_flat, solve

_LEAST_SHARE = 0.25  # of the particles that a fit's effective sample size must reach
_RIDGE = 1e-5
_IMPOSSIBLE = -1e9  # a log-weight that only a floor such as max(x, 1e-32) keeps finite


def tempered(log_weights: Array) -> Array:
    """Raise the weights to the highest power that leaves enough effective particles."""
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    top = jnp.max(log_weights)
    powers = 0.4 ** jnp.arange(20.0)[:, None] * (log_weights - jnp.where(top > -jnp.inf, top, 0))
    weights = jnp.exp(powers)
    least = _LEAST_SHARE * len(log_weights)
    enough = jnp.sum(weights, axis=1) ** 2 >= least * jnp.sum(weights**2, axis=1)
    return powers[jnp.argmax(enough.at[-1].set(True))]


class Sample(NamedTuple):
    """The moves of one step, in features, with the particles on the last axis.

    Attributes:
        before: Where each began.
        z: Its noise.
        reached: What its cost depends on.
        slopes: The cost's gradient there.
    """

    weights: Any
    before: Any
    z: Any
    reached: Any
    slopes: Any


def slopes_of_cost(chain: Chain, first: bool, step: Step, before: Array, after: Array) -> Array:
    """Differentiate the cost of particles, in rows, that went from `before` to `after`."""
    return jax.vmap(jax.grad(lambda x: chain.cost(first, x, step)))(chain.reached(before, after))


def sample_of(
    chain: Chain,
    scale: Array | None,
    dim: Any,
    before: Array,
    z: Array,
    after: Array,
    slopes: Array,
    log_weights: Array,
) -> Sample:
    """Make a sample of such particles, which the first `dim` entries of the noise `z` moved."""
    reached = chain.reached(before, after)
    if scale is not None:
        both = chain.reached(scale, scale)
        slopes *= jnp.where(both > 0, both + jnp.abs(reached), 1)
        before, reached = on_scale(before, scale), on_scale(reached, both)
    usable = jnp.all(jnp.isfinite(jnp.hstack([before, reached])), axis=1)
    weights = jax.nn.softmax(tempered(jnp.where(usable, log_weights, -jnp.inf)))
    z = jnp.where(jnp.arange(z.shape[1]) < dim, z, 0)
    parts = (
        jnp.where((weights > 0) & jnp.isfinite(x.T), x.T, 0) for x in (before, z, reached, slopes)
    )
    return Sample(weights, *parts)


def _regress(weights: Any, inputs: Any, outputs: Any) -> tuple[Any, ...]:
    """Return both means, the inputs' units, the slope and the residuals."""
    xp, column = namespace(weights), weights[..., None]
    centre, mean = inputs @ column, outputs @ column
    inputs, outputs = inputs - centre, outputs - mean
    sd = xp.sqrt(inputs**2 @ column)
    varies = (sd > 8 * xp.finfo(sd.dtype).eps * xp.abs(centre)) & (sd < xp.inf)
    units = xp.where(varies, sd, 1)
    standard = xp.where(varies, inputs / units, 0)
    weighted = standard * column.mT
    ridge = _RIDGE * xp.eye(inputs.shape[-2], dtype=sd.dtype)
    slope = solve(weighted @ standard.mT + ridge, weighted @ outputs.mT).mT
    return centre[..., 0], mean[..., 0], units[..., 0], slope / units.mT, outputs - slope @ standard


def fit_by_regression(sample: Sample) -> Surrogate:
    """Fit one step, or several on leading axes. The arrays may be NumPy's."""
    (weights, before, z, reached, slopes), size = sample, sample.before.shape[-2]
    inputs = namespace(weights).concatenate([before, z], axis=-2)
    centre, mean, _, slope, rest = _regress(weights, inputs, reached)
    # The gradient, regressed on the state, matches the weighted moments of the potential.
    _, gradient, units, curvature, _ = _regress(weights, reached, slopes)
    curvature = convex((curvature + curvature.mT) / 2, units)
    point, covariance = (
        (centre[..., :size], centre[..., size:]),
        (rest * weights[..., None, :]) @ rest.mT,
    )
    return finite_or_flat(Surrogate(*point, mean, slope, covariance, gradient, curvature))


def _mean_where(xp: Any, x: Any, known: Any, axis: int) -> Any:
    return xp.sum(xp.where(known, x, 0), axis=axis) / xp.sum(known, axis=axis)


def log_scales(xp: Any, is_count: Any, states: Any, log_weights: Any) -> Any:
    """Find the scale of each component of a pilot's states, of shape (T, N, size).

    It is positive, for a log scale, if the component is never negative and its sd is a fair
    share of its mean or grows with it. Otherwise it is zero.
    """
    alive = (log_weights > _IMPOSSIBLE)[..., None] & ~xp.isnan(states)
    mean = _mean_where(xp, states, alive, 1)
    sd = xp.sqrt(_mean_where(xp, (states - mean[:, None]) ** 2, alive, 1))
    logs, varies = xp.log(xp.stack([mean, sd])), (mean > 0) & (sd > 1e-6 * mean)
    typical = _mean_where(xp, logs, varies[None], 1)
    a, b = logs - typical[:, None]
    grows = _mean_where(xp, a * (b - 0.3 * a), varies, 0) > 0.01
    wide = typical[1] - typical[0] > math.log(0.25)
    positive = ~xp.any(alive & (states < 0), axis=(0, 1))
    floor = xp.where(is_count, 1, 0.1 * xp.min(xp.where(varies, mean, xp.inf), axis=0))
    return xp.where(positive & (grows | wide), floor, 0)
