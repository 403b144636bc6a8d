"""The particle filter: one scan for SQMC and SMC.

At each step the filter draws points, orders the particles, picks ancestors, moves them and
weighs them (the paper's Algorithm 2). SMC is the same with independent uniforms and, unless
asked, no ordering (Algorithm 1).

References:
    Gerber and Chopin (2015), Sequential quasi Monte Carlo; Chopin and Gerber (2017),
    arXiv:1706.05305; Ścibior and Wood (2021) for the derivative through resampling.
"""

import math
import numbers
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.numerics import derivative_only, vary_like
from sqmc_jax.data.series import Data, Step, as_data, check_follows, step_at, steps_of
from sqmc_jax.filtering.cloud import (
    Cloud,
    coordinates,
    each,
    move_particle_axis,
    reported,
    take,
    unfused,
    weigh,
)
from sqmc_jax.filtering.preflight import check_ranges, prepare
from sqmc_jax.filtering.randomness import check_key, random_points, sobol_points, step_seeds
from sqmc_jax.filtering.score import move_all, plan
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Model, lower
from sqmc_jax.resampling.schemes import SCHEMES, pick_ancestors
from sqmc_jax.results import FilterResult, FilterState, History, Ledger

Filter = Callable[..., FilterResult]


class _Settings(NamedTuple):
    n_particles: int
    quasi: bool
    resampling: str
    ess_threshold: float
    summary: Function | None
    history: bool


class _Row(NamedTuple):
    """What one step adds to the result."""

    log_increment: Array
    n_invalid: Array
    estimates: Any
    ess: Array
    history: History | None


def _resample(
    model: FeynmanKac, settings: _Settings, seed: Array, cloud: Cloud
) -> tuple[Array, Array, Array]:
    """Give the ancestors, their offspring's log-weights, and the mass of those weights."""
    n = settings.n_particles

    def resample() -> tuple[Array, Array, Array]:
        places = coordinates(model, cloud.particles) if settings.resampling == "hilbert" else None
        ancestors = pick_ancestors(settings.resampling, seed, cloud.weights, cloud.total, places)
        # The weights are now equal, but they keep the derivative of their ancestor's.
        inherited = derivative_only(take(cloud.log_weights, ancestors) - jnp.log(cloud.total))
        return ancestors, inherited, jnp.full_like(cloud.total, n)

    def keep() -> tuple[Array, Array, Array]:
        return vary_like(jnp.arange(n, dtype=jnp.int32), cloud), cloud.log_weights, cloud.total

    if settings.ess_threshold == 1:
        return resample()
    return lax.cond(cloud.ess < settings.ess_threshold * n, resample, keep)


def _look_ahead(model: Any, cloud: Cloud, step: Step) -> tuple[Cloud, Array, Array]:
    """Tilt the weights by the look-ahead; give also the tilt and the log of its mean."""
    tilt = each(lambda x: model.log_lookahead(model.params, x, step), cloud.particles)
    # Any finite tilt leaves the estimate unbiased; an infinite one would not.
    usable = jnp.isfinite(tilt)
    lowest = jnp.min(jnp.where(usable, tilt, jnp.inf))
    tilt = lax.stop_gradient(jnp.where(usable, tilt, jnp.where(lowest < jnp.inf, lowest, 0)))
    tilted, log_mean, _ = weigh(cloud.particles, cloud.log_weights + tilt, cloud.total)
    return tilted, tilt, log_mean


def _record(
    model: FeynmanKac, settings: _Settings, weighed: tuple[Cloud, Array, Array], ancestors: Array
) -> _Row:
    cloud, log_increment, n_invalid = weighed
    x, summary, history = reported(model, cloud.particles), None, None
    if settings.summary is not None:
        summary = jax.tree.map(cloud.average, each(settings.summary, x))
    if settings.history:
        log_weights = cloud.log_weights - jnp.log(cloud.total)
        history = History(move_particle_axis(x, -1, 0), log_weights, ancestors)
    return _Row(log_increment, n_invalid, (*cloud.moments(x), summary), cloud.ess, history)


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


@partial(jax.jit, static_argnums=4)
def _run(
    key: Any, model: Any, data: Data, state: FilterState | None, settings: _Settings
) -> FilterResult:
    n = settings.n_particles
    steps, clock = steps_of(data, None if state is None else state._clock)
    model, steps, state_type = prepared = prepare(model, steps)
    checks.check_point_set(n, max(model.initial_dim, model.transition_dim))
    if settings.history:
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state_type))
        checks.check_storage("history", len(data) * n * (size + 8))
    params, first, later = plan(prepared)
    seeds = vary_like(step_seeds(key, steps.t), (params, steps, state))
    make_points = sobol_points if settings.quasi else random_points
    draw_points = make_points(n, later.dim)

    def advance(cloud: Cloud, at: tuple[Array, Step]) -> tuple[Cloud, _Row]:
        seed, step = at
        points = draw_points(seed)
        if model.log_lookahead is not None:
            cloud, tilt, log_mean_tilt = _look_ahead(model, cloud, step)
        ancestors, log_weights, mass = _resample(model, settings, seed, cloud)
        if model.log_lookahead is not None:
            log_weights += log_mean_tilt - take(tilt, ancestors)
        parents = unfused(lambda: take(cloud.particles, ancestors))
        weighed = weigh(*move_all(later, params, (parents,), points, step, log_weights), mass)
        return weighed[0], _record(model, settings, weighed, ancestors)

    if state is None:
        points = make_points(n, first.dim)(seeds[0])
        moved = move_all(first, params, (), points, step_at(steps, 0), jnp.zeros(n))
        particles, log_weights = vary_like(moved, seeds)
        weighed = weigh(particles, log_weights, jnp.asarray(n, float))
        row = _record(model, settings, weighed, jnp.arange(n, dtype=jnp.int32))
        cloud, rows = lax.scan(advance, weighed[0], (seeds[1:], step_at(steps, slice(1, None))))
        rows = jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), row, rows)
        ledger = Ledger(jnp.zeros(()), jnp.zeros(()), jnp.asarray(-1, jnp.int32))
    else:
        start = vary_like(resume(state, state_type, n), seeds)
        cloud, rows = lax.scan(advance, start, (seeds, steps))
        ledger = state._ledger
    ledger = ledger.add(steps.t, rows.log_increment)
    particles = move_particle_axis(cloud.particles, -1, 0)
    last = FilterState(particles, cloud.log_weights, cloud.total, ledger, clock)
    return _result(rows, steps.t, last)


def _result(rows: _Row, t: Array, state: FilterState) -> FilterResult:
    total, _, failed_at = state._ledger
    running = (failed_at < 0) | (t < failed_at)

    def until_failure(series: Array, afterwards: float = math.nan) -> Array:
        return jnp.where(running.reshape(-1, *(1,) * (series.ndim - 1)), series, afterwards)

    mean, variance, summary = jax.tree.map(until_failure, rows.estimates)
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
    )


def check_state(state: Any) -> None:
    """Refuse anything but the `state` of a result."""
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must be the `state` of a filter's result, got {type(state).__name__}"
        )


def _filter(key: Any, model: Model, data: Any, state: Any, settings: _Settings) -> FilterResult:
    key, form, data = check_key(key), lower(model), as_data(data)
    n = checks.check_count("n_particles", settings.n_particles, maximum=checks.MAX_PARTICLES)
    history = checks.check_flag("history", settings.history)
    if settings.summary is not None and not callable(settings.summary):
        raise TypeError(f"summary must be a function of the state, got {settings.summary!r}")
    if state is not None:
        check_state(state)
        check_follows(data, state._clock)
    else:
        model._check_data(data)
    check_ranges(form, data, None if state is None else state._clock)
    result = _run(key, form, data, state, settings._replace(n_particles=n, history=history))
    if checks.is_concrete(result.n_invalid) and (counts := np.asarray(result.n_invalid)).any():
        warnings.warn(
            f"{counts.sum():,} particles had a NaN or infinite potential and got weight zero, "
            f"first at step {np.flatnonzero(counts)[0]}; see `n_invalid`",
            RuntimeWarning,
            stacklevel=3,
        )
    return result


def sqmc(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    summary: Function | None = None,
    history: bool = False,
    state: FilterState | None = None,
) -> FilterResult:
    """Filter by sequential quasi-Monte Carlo.

    Args:
        key: A JAX key, which picks the scramble of every step.
        model: A `StateSpaceModel`, `DiffusionModel` or `FeynmanKac`.
        data: A `Data`, the observations alone, or a number of steps.
        n_particles: N. Any number is unbiased; powers of two are the most accurate.
        summary: A function of one particle, whose weighted mean is reported at each step.
        history: Whether to keep every step's particles, which takes memory of order N T.
        state: The `state` of an earlier result, to go on from there. With the same key the
            two stretches give what one long run gives.

    Returns:
        A `FilterResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model = models.local_level(level_variance=1469.1, noise_variance=15099.0)
        >>> result = sqmc(jax.random.key(0), model, datasets.nile(), 4096)
        >>> round(float(result.log_likelihood), 1)
        -641.6
    """
    settings = _Settings(n_particles, True, "hilbert", 1.0, summary, history)
    return _filter(key, model, data, state, settings)


def smc(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    summary: Function | None = None,
    history: bool = False,
    state: FilterState | None = None,
) -> FilterResult:
    """Filter by plain sequential Monte Carlo. The other arguments are those of `sqmc`.

    Args:
        resampling: "multinomial", "stratified", "systematic", "residual", or "hilbert", which
            is stratified in SQMC's order.
        ess_threshold: Resample when the effective sample size is below this fraction of
            `n_particles`: 1 for every step, 0 for never.

    Returns:
        A `FilterResult`.
    """
    checks.check_option("resampling", resampling, SCHEMES)
    if not checks.is_concrete(ess_threshold) or not isinstance(ess_threshold, numbers.Real | Array):
        raise TypeError(f"ess_threshold must be a number that is not traced, got {ess_threshold!r}")
    if not 0 <= ess_threshold <= 1:
        raise ValueError(f"ess_threshold is a fraction between 0 and 1, got {ess_threshold}")
    if ess_threshold == 0 and resampling != "systematic":
        raise ValueError("resampling has no effect with ess_threshold=0, which never resamples")
    settings = _Settings(n_particles, False, resampling, float(ess_threshold), summary, history)
    return _filter(key, model, data, state, settings)


def check_filter(filter: Any) -> None:
    """Refuse a `filter` argument that cannot be called."""
    if not callable(filter):
        raise TypeError(f"filter must be sqmc, smc or a functools.partial of one, got {filter!r}")


def log_likelihood(
    key: Array, model: Model, data: Any, n_particles: int, *, filter: Filter = sqmc
) -> Array:
    """Estimate the log-likelihood.

    Its exponential is unbiased, so it can drive particle MCMC, given a new key for every
    proposal. Its `jax.grad` in the model's params is a consistent estimate of the score.

    Args:
        filter: `sqmc`, `smc`, or a `functools.partial` of one that sets its options. The other
            arguments are those of `sqmc`.

    Returns:
        A scalar, which is -inf if all weights vanish.
    """
    check_filter(filter)
    return filter(key, model, data, n_particles).log_likelihood
