"""Fitting a step by weighted regression on particles, which takes no derivative of the move."""

import jax
import jax.numpy as jnp
from jax import Array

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


def _regress(weights: Array, inputs: Array, outputs: Array) -> tuple[Array, ...]:
    """Return both means, the inputs' units, the slope and the residuals."""
    centre, mean = weights @ inputs, weights @ outputs
    sd = jnp.sqrt(weights @ (inputs - centre) ** 2)
    varies = sd > 8 * jnp.finfo(sd.dtype).eps * jnp.abs(centre)
    units = jnp.where(varies, sd, 1)
    standard = jnp.where(varies, (inputs - centre) / units, 0)
    weighted = standard.T * weights
    slope = solve(weighted @ standard + _RIDGE * jnp.eye(len(centre)), weighted @ (outputs - mean))
    return centre, mean, units, slope.T / units, outputs - mean - standard @ slope


def fit_by_regression(
    chain: Chain,
    scale: Array | None,
    first: bool,
    step: Step,
    before: Array,
    z: Array,
    after: Array,
    log_weights: Array,
) -> Surrogate:
    """Fit one step to particles, in rows, that went from `before` by the noise `z` to `after`."""
    reached = chain.reached(before, after)
    slopes = jax.vmap(jax.grad(lambda x: chain.cost(first, x, step)))(reached)
    if scale is not None:
        both = chain.reached(scale, scale)
        slopes *= jnp.where(both > 0, both + jnp.abs(reached), 1)
        before, reached = on_scale(before, scale), on_scale(reached, both)
    usable = jnp.all(jnp.isfinite(jnp.hstack([before, reached])), axis=1)
    weights = jax.nn.softmax(tempered(jnp.where(usable, log_weights, -jnp.inf)))
    before, reached, slopes = (
        jnp.where((weights[:, None] > 0) & jnp.isfinite(x), x, 0) for x in (before, reached, slopes)
    )
    z = jnp.where((weights[:, None] > 0) & (jnp.arange(z.shape[1]) < chain.dims[not first]), z, 0)
    centre, mean, _, slope, rest = _regress(weights, jnp.hstack([before, z]), reached)
    # The gradient, regressed on the state, matches the weighted moments of the potential.
    _, gradient, units, curvature, _ = _regress(weights, reached, slopes)
    curvature = convex((curvature + curvature.T) / 2, units)
    point = centre[: chain.size], centre[chain.size :]
    covariance = (rest.T * weights) @ rest
    return finite_or_flat(Surrogate(*point, mean, slope, covariance, gradient, curvature))


def log_scales(chain: Chain, states: Array, log_weights: Array) -> Array:
    """Find the scale of each component of a pilot's states, of shape (T, N, size).

    It is positive, for a log scale, if the component is never negative and its sd is a fair
    share of its mean or grows with it. Otherwise it is zero.
    """
    states = jnp.where((log_weights > _IMPOSSIBLE)[..., None], states, jnp.nan)
    mean, sd = jnp.nanmean(states, axis=1), jnp.nanstd(states, axis=1)
    logs = jnp.log(jnp.where((mean > 0) & (sd > 0), jnp.stack([mean, sd]), jnp.nan))
    typical = jnp.nanmean(logs, axis=1)
    a, b = logs - typical[:, None]
    grows = jnp.nanmean(a * b, axis=0) > 0.3 * jnp.nanmean(a * a, axis=0) + 0.01
    wide = typical[1] - typical[0] > jnp.log(0.25)
    positive = ~jnp.any(states < 0, axis=(0, 1))
    floor = jnp.where(chain.is_count, 1, 0.1 * jnp.exp(jnp.nanmin(logs[0], axis=0)))
    return jnp.where(positive & (grows | wide), floor, 0)
