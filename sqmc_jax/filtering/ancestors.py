"""Choosing the parents of the next particles: when to resample, in what order, and ahead."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import derivative_only, vary_like
from sqmc_jax._support.weighted import invert
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.cloud import (
    Cloud,
    coordinates,
    each,
    take,
    weigh,
)
from sqmc_jax.filtering.preflight import explaining
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.settings import Settings
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.resampling.schemes import pick_ancestors


def _resample(
    model: FeynmanKac, settings: Settings, seed: Array, cloud: Cloud
) -> tuple[Array, Array, Array]:
    n = settings.n_particles

    def resample() -> tuple[Array, Array, Array]:
        places = coordinates(model, cloud.particles) if settings.resampling == "hilbert" else None
        ancestors = pick_ancestors(settings.resampling, seed, cloud.weights, cloud.total, places)
        # The weights are now equal, but they keep the derivative of their ancestor's.
        inherited = derivative_only(take(cloud.log_weights, ancestors) - jnp.log(cloud.total))
        return ancestors, inherited, jnp.full_like(cloud.total, n)

    def keep() -> tuple[Array, Array, Array]:
        return vary_like(jnp.arange(n, dtype=jnp.int32), cloud), cloud.log_weights, cloud.total

    if settings.conditional:  # the others' parents are independent, so they stay unsorted
        levels = draw_uniforms(jax.random.fold_in(as_threefry(seed), 1), (n,))
        return invert(cloud.log_weights, levels).at[0].set(0), jnp.zeros(n), jnp.asarray(n, float)
    if settings.ess_threshold == 1:
        return resample()
    if settings.quasi:  # a step that keeps its weights still hands out the points in order
        kept, places = cloud.ess >= settings.ess_threshold * n, coordinates(model, cloud.particles)
        ancestors = pick_ancestors("hilbert", seed, cloud.weights, cloud.total, places, kept)
        own = take(cloud.log_weights, ancestors)
        log_weights = jnp.where(kept, own, derivative_only(own - jnp.log(cloud.total)))
        # Summed in the new order, so that a step with no potential adds exactly nothing.
        return ancestors, log_weights, jnp.where(kept, jnp.sum(jnp.exp(own)), n)
    return lax.cond(cloud.ess < settings.ess_threshold * n, resample, keep)


def _look_ahead(model: Any, cloud: Cloud, step: Step) -> tuple[Cloud, Array, Array]:
    """Tilt the weights by the look-ahead; give also the tilt and the log of its mean."""
    with explaining(step):
        tilt = each(lambda x: model.log_lookahead(model.params, x, step), cloud.particles)
    # Any finite tilt leaves the estimate unbiased; an infinite one would not.
    usable = jnp.isfinite(tilt)
    lowest = jnp.min(jnp.where(usable, tilt, jnp.inf))
    tilt = lax.stop_gradient(jnp.where(usable, tilt, jnp.where(lowest < jnp.inf, lowest, 0)))
    tilted, log_mean, _ = weigh(cloud.particles, cloud.log_weights + tilt, cloud.total)
    return tilted, tilt, log_mean


def choose_ancestors(
    model: FeynmanKac, settings: Settings, seed: Array, cloud: Cloud, step: Step
) -> tuple[Array, Array, Array]:
    """Give the ancestors, their offspring's log-weights, and the mass of those weights.

    For SQMC the ancestors come in their order along the Hilbert curve, so the k-th gets point k.
    """
    if model.log_lookahead is None:
        return _resample(model, settings, seed, cloud)
    tilted, tilt, log_mean_tilt = _look_ahead(model, cloud, step)
    ancestors, log_weights, mass = _resample(model, settings, seed, tilted)
    return ancestors, log_weights + (log_mean_tilt - take(tilt, ancestors)), mass
