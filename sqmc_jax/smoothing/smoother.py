"""Smoothing: the law of each state given all the data, from a filter's history.

Going backwards, the parent of a particle x at step t + 1 is particle i of step t with
probability proportional to W_t^i m(x | x_t^i) G(x_t^i, x). The methods differ in how they
use this backward kernel: summed exactly, sampled exactly, sampled by a few Metropolis
steps, or replaced by the filter's own genealogy.

References:
    Gerber and Chopin (2017), Convergence of sequential quasi-Monte Carlo smoothing
    algorithms, arXiv:1506.06117; Dau and Chopin (2023), On backward smoothing algorithms.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.numerics import is_float, matmul
from sqmc_jax._support.weighted import weighted_moments
from sqmc_jax.data.series import Data, Step, as_data, step_at, steps_of
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.dist.composite import NoDensityError
from sqmc_jax.filtering.cloud import coordinates, move_particle_axis
from sqmc_jax.filtering.filters import Filter, check_filter, sqmc
from sqmc_jax.filtering.preflight import Prepared, prepare
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.forms.feynman_kac import FeynmanKac, Model, lower
from sqmc_jax.qmc.sobol import sobol
from sqmc_jax.resampling.ordering import exact_order
from sqmc_jax.results import History

_BLOCK_ENTRIES = 2**18  # of the backward kernel that are held at once
_MCMC_STEPS = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothingResult:
    """Smoothed moments by step, shaped like the state. They are NaN if the filter failed.

    Attributes:
        mean: The mean given all the data.
        variance: The variance of each component.
        lag_covariance: Each component's Cov(X_t, X_{t+1}), for T - 1 steps.
        paths: Sampled paths of shape (n_paths, T, ...), or None.
        log_likelihood: The filter's.
        failed_at: The filter's.
        method: The method that was used.
    """

    mean: Any
    variance: Any
    lag_covariance: Any
    paths: Any
    log_likelihood: Array
    failed_at: Array
    method: str = dataclasses.field(metadata={"static": True})


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _invert(log_weights: Array, u: Array) -> Array:
    """Give the particles at the quantiles `u`, never one of weight zero."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    # A parallel sum need not be flat across a zero weight, so make it so.
    ends = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    return jnp.searchsorted(ends, u * ends[-1]).astype(jnp.int32)


def _log_link(model: Any, x_prev: Any, x: Any, step: Step) -> Array:
    args = model.params, x_prev, x, step
    value = model.transition_log_density(*args) + model.log_potential(*args)
    return jnp.where(value < jnp.inf, value, -jnp.inf)


def _log_backward(model: FeynmanKac, parents: Any, log_weights: Array, step: Step, x: Any) -> Array:
    return log_weights + jax.vmap(partial(_log_link, model), (0, None, None))(parents, x, step)


def _links(history: History, steps: Step) -> tuple[Any, ...]:
    """Give, for each t < T - 1, its particles and log-weights, and those and the step of t + 1."""
    earlier, later = _pick(history, slice(None, -1)), _pick(history, slice(1, None))
    return earlier.particles, earlier.log_weights, later, step_at(steps, slice(1, None))


def _shown(model: FeynmanKac, particles: Any, n_axes: int) -> Any:
    report: Any = model.report and partial(model.report, model.params)
    for _ in range(n_axes):
        report = report and jax.vmap(report)
    return report(particles) if report else particles


def _centred(x: Array, weights: Array) -> Array:
    """Give particles less their mean as (N, size), with zeros for those of weight zero."""
    x = jnp.where(weights[:, None] > 0, x.reshape(len(x), -1), 0)
    return jnp.where(weights[:, None] > 0, x - matmul(weights, x), 0)


def _marginal(model: FeynmanKac, history: History, steps: Step) -> tuple[Array, Any]:
    """Give the smoothing log-weights of the filter's particles, and the lag covariances."""
    n = history.log_weights.shape[1]
    block = max(min(_BLOCK_ENTRIES // n, -(-n // 2)), 1)
    slots = jnp.arange(-(-n // block) * block).reshape(-1, block)

    def back(later_weights: Array, link: Any) -> tuple[Array, Any]:
        parents, log_weights, later, step = link
        before, after = _shown(model, parents, 1), _shown(model, later.particles, 1)
        lefts = jax.tree.map(lambda x: _centred(x, jnp.exp(log_weights)), before)
        rights = jax.tree.map(lambda x: _centred(x, later_weights), after)

        def add_block(weights: Array, slot: Array) -> tuple[Array, Any]:
            index = jnp.minimum(slot, n - 1)
            rows = jax.vmap(partial(_log_backward, model, parents, log_weights, step))
            logits = rows(_pick(later.particles, index))
            top = jnp.max(logits, axis=1, keepdims=True)
            kernel = jnp.exp(logits - jnp.where(top > -jnp.inf, top, 0))
            share = jnp.where(slot < n, later_weights[index], 0) / jnp.maximum(
                kernel.sum(axis=1), 1
            )
            cross = jax.tree.map(
                lambda a, b: matmul(share, matmul(kernel, a) * b[index]), lefts, rights
            )
            return weights + matmul(share, kernel), cross

        weights, cross = lax.scan(add_block, jnp.zeros_like(later_weights), slots)
        weights /= jnp.sum(weights)
        return weights, (
            weights,
            jax.tree.map(lambda c, x: c.sum(0).reshape(x.shape[1:]), cross, after),
        )

    last = jnp.exp(history.log_weights[-1])
    _, (weights, lag) = lax.scan(back, last, _links(history, steps), reverse=True)
    return jnp.log(jnp.concatenate([weights, last[None]])), lag


def _follow(choose_parents: Any, last: Array, links: Any) -> Array:
    """Walk back from the particles `last`, and give the index of each path at each step."""
    _, earlier = lax.scan(lambda i, at: 2 * (choose_parents(i, at),), last, links, reverse=True)
    return jnp.concatenate([earlier, last[None]])


def _backward_sample(
    key: Array, model: FeynmanKac, history: History, steps: Step, n_paths: int
) -> Array:
    """Sample the backward kernel exactly, over ordered particles, by one scrambled point set."""
    n_steps, n = history.log_weights.shape
    dim = min(n_steps, checks.MAX_POINT_DIM)
    points_key, rest_key = jax.random.split(key)
    u = [sobol(points_key, n_paths, dim).T, draw_uniforms(rest_key, (n_steps - dim, n_paths))]
    uniforms = jnp.concatenate(u)[::-1]

    def order_of(particles: Any) -> Array:
        places = coordinates(model, move_particle_axis(particles, 0, -1))
        return exact_order(places[None], on_cpu=False)[0].astype(jnp.int32)

    def choose_parents(index: Array, at: Any) -> Array:
        (parents, log_weights, later, step), u = at
        order = order_of(parents)
        row = partial(_log_backward, model, _pick(parents, order), log_weights[order], step)
        children = _pick(later.particles, index), u
        block = max(min(_BLOCK_ENTRIES // n, n_paths), 1)
        return order[lax.map(lambda c: _invert(row(c[0]), c[1]), children, batch_size=block)]

    order = order_of(_pick(history.particles, -1))
    last = order[_invert(history.log_weights[-1][order], uniforms[-1])]
    return _follow(choose_parents, last, (_links(history, steps), uniforms[:-1]))


def _last_draws(key: Array, history: History, n_paths: int) -> Array:
    return _invert(history.log_weights[-1], sobol(key, n_paths, 1)[:, 0])


def _metropolis_sample(
    key: Array, model: FeynmanKac, history: History, steps: Step, n_paths: int
) -> Array:
    """Start at each particle's own parent, and propose others from the filtering weights."""
    keys = jax.random.split(key, len(history.log_weights))

    def choose_parents(index: Array, at: Any) -> Array:
        (parents, log_weights, later, step), key = at
        u = draw_uniforms(key, (2, _MCMC_STEPS, n_paths))
        candidates = jnp.concatenate([later.ancestors[index][None], _invert(log_weights, u[0])])
        link = jax.vmap(jax.vmap(partial(_log_link, model), (0, 0, None)), (0, None, None))
        values = link(_pick(parents, candidates), _pick(later.particles, index), step)
        chosen, value = candidates[0], values[0]
        for candidate, proposed, coin in zip(candidates[1:], values[1:], u[1], strict=True):
            accept = jnp.log(coin) < proposed - value
            chosen, value = jnp.where(accept, candidate, chosen), jnp.where(accept, proposed, value)
        return chosen

    return _follow(
        choose_parents, _last_draws(keys[-1], history, n_paths), (_links(history, steps), keys[:-1])
    )


def _lineages(history: History, last: Array) -> Array:
    return _follow(lambda index, ancestors: ancestors[index], last, history.ancestors[1:])


def _along(particles: Any, index: Array) -> Any:
    return jax.vmap(_pick)(particles, index)


def trace_one_path(key: Array, history: History) -> Any:
    """Draw a last particle by its weight, and give its line of ancestors."""
    last = _invert(history.log_weights[-1], draw_uniforms(key, ()))
    return _along(history.particles, _lineages(history, last))


def _path_moments(paths: Any, log_weights: Array) -> tuple[Any, Any, Any]:
    """Give the moments of weighted paths of shape (T, n, ...)."""
    n_steps = len(jax.tree.leaves(paths)[0])
    log_weights = jnp.broadcast_to(log_weights, (n_steps, len(log_weights)))
    mean, variance = weighted_moments(paths, log_weights)
    products = jax.tree.map(lambda x, m: (x - m[:, None])[:-1] * (x - m[:, None])[1:], paths, mean)
    return mean, variance, weighted_moments(products, log_weights[1:])[0]


def _choose_method(prepared: Prepared, method: str | None) -> str:
    model, steps, x = prepared
    try:
        if model.transition_log_density is None:
            raise NoDensityError("the model has no transition density")
        jax.eval_shape(model.transition_log_density, model.params, x, x, step_at(steps, 0))
    except NoDensityError as error:
        if method in ("marginal", "mcmc"):
            raise ValueError(
                f"method={method!r} needs a transition density; use method='genealogy'"
            ) from error
        return "genealogy"
    return method or "marginal"


@partial(jax.jit, static_argnums=(4, 5))
def _smooth(
    key: Array, model: FeynmanKac, data: Data, run: Any, method: str | None, n_paths: int | None
) -> SmoothingResult:
    model, steps, _ = prepared = prepare(model, steps_of(data)[0])
    method, history = _choose_method(prepared, method), run.history
    particles, n = _shown(model, history.particles, 2), history.log_weights.shape[1]
    if method == "marginal":
        log_weights, lag = _marginal(model, history, steps)
        moments = (*weighted_moments(particles, log_weights), lag)
        index = _backward_sample(key, model, history, steps, n_paths) if n_paths else None
    elif method == "mcmc":
        index = _metropolis_sample(key, model, history, steps, max(n, n_paths or 0))
        moments = _path_moments(_along(particles, index), jnp.zeros(index.shape[1]))
    else:
        everyone = _lineages(history, jnp.arange(n, dtype=jnp.int32))
        moments = _path_moments(_along(particles, everyone), history.log_weights[-1])
        index = everyone[:, _last_draws(key, history, n_paths or 1)]
    paths = None
    if n_paths and index is not None:
        paths = move_particle_axis(_along(particles, index[:, :n_paths]), 1, 0)

    def unless_failed(x: Array) -> Array:
        return jnp.where(run.failed_at < 0, x, jnp.nan if is_float(x) else -1).astype(x.dtype)

    mean, variance, lag, paths = jax.tree.map(unless_failed, (*moments, paths))
    return SmoothingResult(mean, variance, lag, paths, run.log_likelihood, run.failed_at, method)


def smooth(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    method: str | None = None,
    n_paths: int | None = None,
    filter: Filter = sqmc,
) -> SmoothingResult:
    """Estimate the states given all the data. The first arguments are those of `sqmc`.

    Args:
        method: "marginal" is the most accurate and takes time of order N² T, in blocks of
            bounded memory. "mcmc" takes N T. Both need the transition's density. "genealogy"
            needs none, but early steps rest on few distinct ancestors. The default is
            "marginal" if there is a density and "genealogy" if not.
        n_paths: How many whole paths to sample. With "marginal" they come from exact backward
            sampling, driven by Sobol points.
        filter: `sqmc`, `smc`, or a `functools.partial` of one.

    Returns:
        A `SmoothingResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model, flow = models.local_level(), datasets.nile()
        >>> result = smooth(jax.random.key(0), model, flow, 256, n_paths=8)
        >>> result.paths.shape
        (8, 100)
    """
    check_filter(filter)
    if method is not None:
        checks.check_option("method", method, ("marginal", "mcmc", "genealogy"))
    key, form, data = checks.as_key(key), lower(model), as_data(data)
    if n_paths is not None:
        n_paths = checks.check_count("n_paths", n_paths, maximum=checks.MAX_PARTICLES)
        checks.check_storage("paths", 12 * n_paths * len(data))
    model._check_data(data)
    run = filter(key, form.replace(report=None), data, n_particles, history=True)
    return _smooth(side_key(key, Purpose.SMOOTHING), form, data, run, method, n_paths)
