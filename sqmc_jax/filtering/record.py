"""What a run keeps of each step, and how that becomes a result and a state to go on from."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.weighted import quantiles
from sqmc_jax.data.clock import Clock
from sqmc_jax.filtering.cloud import (
    Cloud,
    each,
    move_particle_axis,
    reported,
)
from sqmc_jax.filtering.settings import Settings
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.results import FilterResult, FilterState, History, Ledger


class Row(NamedTuple):
    """What one step adds to the result."""

    log_increment: Array
    n_invalid: Array
    estimates: Any
    ess: Array
    history: History | None


def _moments(model: FeynmanKac, cloud: Cloud, shown: Any) -> tuple[Any, Any]:
    """Give the moments of what is shown, from each particle's own where it has a law."""
    if (linear := model._structure.linear) is None or model.report is None:
        return cloud.moments(shown)
    means, variances = each(linear.moments, cloud.particles)
    mean, between = cloud.moments(means)
    return mean, jax.tree.map(lambda a, b: a + cloud.average(b), between, variances)


def record(
    model: FeynmanKac, settings: Settings, weighed: tuple[Cloud, Array, Array], ancestors: Array
) -> Row:
    """Keep what the settings ask for of a step's cloud, growth in mass and invalid count."""
    cloud, log_increment, n_invalid = weighed
    x, summary, points, history = reported(model, cloud.particles), None, None, None
    if settings.summary is not None:
        summary = jax.tree.map(cloud.average, each(settings.summary, x))
    if settings.quantiles is not None:
        points = quantiles(x, cloud.weights, jnp.array(settings.quantiles))
    if settings.history:
        log_weights = cloud.log_weights - jnp.log(cloud.total)
        history = History(move_particle_axis(x, -1, 0), log_weights, ancestors)
    return Row(
        log_increment, n_invalid, (*_moments(model, cloud, x), summary, points), cloud.ess, history
    )


def to_result(
    rows: Row, t: Array, cloud: Cloud, clock: Clock, before: FilterState | None, settings: Settings
) -> FilterResult:
    """Give the result of the steps `t`, which end with `cloud` and may follow an earlier state."""
    empty = Ledger(jnp.zeros(()), jnp.zeros(()), jnp.asarray(-1, jnp.int32))
    ledger = (empty if before is None else before._ledger).add(t, rows.log_increment)
    particles = move_particle_axis(cloud.particles, -1, 0)
    state = FilterState(particles, cloud.log_weights, cloud.total, ledger, clock)
    total, _, failed_at = state._ledger
    running = (failed_at < 0) | (t < failed_at)

    def until_failure(series: Array, afterwards: float = math.nan) -> Array:
        return jnp.where(running.reshape(-1, *(1,) * (series.ndim - 1)), series, afterwards)

    mean, variance, summary, points = jax.tree.map(until_failure, rows.estimates)
    history = rows.history
    if history is not None:
        log_weights = until_failure(history.log_weights, -math.inf)
        history = History(history.particles, log_weights, history.ancestors)
    return FilterResult(
        log_likelihood=jnp.where(failed_at < 0, total, -jnp.inf),
        log_increments=until_failure(rows.log_increment, -math.inf),
        mean=mean,
        variance=variance,
        ess=until_failure(rows.ess, 0),
        summary=summary,
        n_invalid=rows.n_invalid,
        failed_at=failed_at,
        state=state,
        history=history,
        quantiles=points,
        levels=settings.quantiles,
    )


def resume(state: FilterState, like: Any, n_particles: int) -> Cloud:
    """Give the cloud that a state holds, checking it against one particle's shapes."""
    found = jax.tree.map(jnp.shape, state.particles)
    wanted = jax.tree.map(lambda x: (n_particles, *x.shape), like)
    if found != wanted:
        raise ValueError(
            f"state holds particles of shape {found}, but the model and n_particles={n_particles} "
            f"need {wanted}"
        )
    particles = jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), state.particles, like)
    log_weights, total = (jnp.asarray(x, float) for x in (state._log_weights, state._total_weight))
    return Cloud(move_particle_axis(particles, 0, -1), log_weights, jnp.exp(log_weights), total)
