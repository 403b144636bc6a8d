"""Going back through whole runs of the filter, for moments and for paths."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.weighted import weighted_moments, weighted_quantiles
from sqmc_jax.data.padding import cut, history_can_be_padded
from sqmc_jax.filtering.cloud import move_particle_axis
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.running import padded_with
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.results import History
from sqmc_jax.smoothing.backward import shown
from sqmc_jax.smoothing.linear import smooth_along
from sqmc_jax.smoothing.marginal import marginal_weights
from sqmc_jax.smoothing.paths import (
    along,
    backward_sample,
    last_draws,
    lineages,
    metropolis_sample,
    path_moments,
)
from sqmc_jax.smoothing.result import (
    SmoothingResult,
    effective_number,
    unless_failed,
)

_MOST_RUNS = 128  # that paths are traced through, where there is no density
_POOLED_RUNS = 32


def _n_distinct(index: Array, log_weights: Array, n: int) -> Array:
    """Return the effective number of particles at each step of some weighted paths."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    return lax.map(lambda own: effective_number(jnp.zeros(n).at[own].add(weights)), index)


class Kept(NamedTuple):
    """What a smoother needs of a run."""

    history: History
    log_likelihood: Array
    failed_at: Array


@compiled(3, 4, 5)
def _smooth_history(
    key: Array,
    bound: Bound,
    run: Kept,
    method: str,
    n_paths: int | None,
    levels: tuple[float, ...] | None,
) -> SmoothingResult:
    model, steps, *_ = prepared = bound.prepare()
    key, length = side_key(key, Purpose.SMOOTHING), prepared.length
    history, (n_steps, n) = run.history._held(length), run.history.log_weights.shape
    particles = shown(model, history.particles, 2)
    if method in ("marginal", "grouped"):
        dealer = jax.random.fold_in(key, 2) if method == "grouped" else None
        log_weights, lag = marginal_weights(model, history, steps, length, dealer)
        sample, moments = particles, (*weighted_moments(particles, log_weights), lag)
        distinct = effective_number(jax.nn.softmax(log_weights, axis=1))
        index = backward_sample(key, model, history, steps, length, n_paths) if n_paths else None
    elif method == "mcmc":
        index = metropolis_sample(key, model, history, steps, length, max(n, n_paths or 0))
        sample, log_weights = along(particles, index), jnp.zeros(index.shape[1])
        moments, distinct = path_moments(sample, log_weights), _n_distinct(index, log_weights, n)
    else:
        everyone = lineages(history, jnp.arange(n, dtype=jnp.int32))
        sample, log_weights = along(particles, everyone), history.log_weights[-1]
        distinct = _n_distinct(everyone, log_weights, n)
        if (linear := model._structure.linear) is None:
            moments = path_moments(sample, log_weights)
        else:
            z_key = jax.random.fold_in(key, 1)
            sample, moments = smooth_along(z_key, linear, prepared, sample[0], log_weights)
        particles = sample
        index = jnp.tile(last_draws(key, history, n_paths or 1), (n_steps, 1))
    paths = points = None
    if levels is not None:
        log_weights = jnp.broadcast_to(log_weights, (n_steps, log_weights.shape[-1]))
        points = weighted_quantiles(sample, log_weights, jnp.array(levels))
    if n_paths and index is not None:
        paths = move_particle_axis(along(particles, index[:, :n_paths]), 1, 0)
    mean, variance, lag, paths = unless_failed(run.failed_at, (*moments, paths))
    points, distinct = unless_failed(run.failed_at, (points, distinct))
    labels = prepared.layout.labels if prepared.layout else ()
    result = SmoothingResult(mean, variance, lag, paths, run.log_likelihood, run.failed_at, method)
    return dataclasses.replace(
        result, quantiles=points, levels=levels, _labels=labels, n_distinct=distinct
    )


def smooth_history(
    key: Array,
    bound: Bound,
    run: Any,
    method: str,
    n_paths: int | None,
    levels: tuple[float, ...] | None,
) -> SmoothingResult:
    """Smooth a run that kept its history, by any method but the lag."""
    n_steps, history = len(bound.data), run.history
    if not bound.form._structure.linear:  # which is smoothed given all the rows
        bound, history = padded_with(bound, history)
    kept = Kept(history, run.log_likelihood, run.failed_at)
    return _smooth_history(key, bound, kept, method, n_paths, levels)._first_steps(n_steps)


def _lines_of_runs(
    key: Array, bound: Bound, filter: BaseFilter, n: int, n_runs: int, n_paths: int
) -> tuple[Any, Array, Array]:
    """Trace paths through runs of their own, as those of one run all begin alike.

    Return them as (paths, T, ...), their places among all the particles, and which runs failed.
    """

    def some(key: Array) -> Any:
        run: Any = filter(key, bound.form, bound.data, n, record=Genealogy())
        history = run.history._held(bound.data._length)
        last = last_draws(side_key(key, Purpose.SMOOTHING), history, -(-n_paths // n_runs))
        paths = along(history.particles, index := lineages(history, last))
        paths = unless_failed(run.failed_at, move_particle_axis(paths, 1, 0))
        return paths, index.T, jnp.full(len(last), run.failed_at >= 0)

    paths, index, failed = lax.map(some, jax.random.split(key, n_runs))
    found = paths, index + n * jnp.arange(n_runs)[:, None, None], failed
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:n_paths], found)


@compiled(2, 3, 4)
def _separate_paths(key: Array, bound: Bound, filter: BaseFilter, n: int, n_paths: int) -> Any:
    return _lines_of_runs(key, bound, filter, n, min(n_paths, _MOST_RUNS), n_paths)[0]


def separate_paths(key: Array, bound: Bound, filter: BaseFilter, n: int, n_paths: int) -> Any:
    """Return paths, each from a run of its own unless they are very many."""
    can_pad = filter._skips_padding and is_concrete(bound) and history_can_be_padded(bound.data, n)
    paths = _separate_paths(key, bound.padded() if can_pad else bound, filter, n, n_paths)
    return cut(paths, len(bound.data), axis=1)


@compiled(2, 3)
def pooled_run(key: Array, bound: Bound, filter: BaseFilter, n: int) -> tuple[Kept, Array]:
    """Return n paths from many runs as if they were one run's, and how many differ at each step."""
    paths, index, failed = _lines_of_runs(key, bound, filter, n, _POOLED_RUNS, n)
    log_weights = jax.nn.log_softmax(jnp.where(failed, -jnp.inf, 0))
    parents = jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), index.T.shape)
    history = History(move_particle_axis(paths, 0, 1), log_weights + 0 * parents, parents)
    run = Kept(history, jnp.zeros(()), jnp.where(jnp.all(failed), 0, -1))
    return run, _n_distinct(index.T, log_weights, n * _POOLED_RUNS)
