"""Whole paths: by exact backward sampling, by Metropolis steps, or along the genealogy."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.weighted import invert, weighted_moments
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.cloud import coordinates, move_particle_axis
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.kernels.ordering import hilbert_order
from sqmc_jax.qmc.scrambling import scramble, to_uniform
from sqmc_jax.qmc.sobol import sobol, sobol_digits
from sqmc_jax.results import History
from sqmc_jax.smoothing.backward import BLOCK_ENTRIES, go_back, links, log_backward, log_link, pick

_MCMC_STEPS = 3


def _follow(choose_parents: Any, last: Array, series: Any, length: Any = None) -> Array:
    """Walk back from the particles `last`, and return the index of each path at each step."""
    return go_back(lambda index, at: (choose_parents(index, at), None), last, series, length)[0]


def backward_sample(
    key: Array, model: FeynmanKac, history: History, steps: Step, length: Any, n_paths: int
) -> Array:
    """Sample the backward kernel exactly, over ordered particles, by one scrambled point set."""
    n_steps, n = history.log_weights.shape
    dim = min(n_steps, checks.MAX_POINT_DIM)
    checks.check_point_set(n_paths, dim)
    points_key, rest_key = jax.random.split(key)
    own = n_steps if length is None else length
    # Each coordinate is scrambled as it would be with no padding.
    places = jnp.arange(3)[:, None] * jnp.minimum(own, dim) + jnp.arange(dim)
    seeds = jax.random.bits(points_key, (3 * dim,), jnp.uint32)[places]
    u = [
        to_uniform(scramble(sobol_digits(n_paths, dim), seeds)),
        draw_uniforms(rest_key, (n_steps - dim, n_paths)),
    ]
    uniforms = jnp.concatenate(u)[jnp.maximum(own - 1 - jnp.arange(n_steps), 0)]

    def order_of(particles: Any) -> Array:
        return hilbert_order(coordinates(model, move_particle_axis(particles, 0, -1)))

    def choose_parents(index: Array, at: Any) -> Array:
        (parents, log_weights, later, step), u = at
        order = order_of(parents)
        row = partial(log_backward, model, pick(parents, order), log_weights[order], step)

        def parent_of(child: Any) -> Array:
            x, u, own = child
            logits = row(x)
            return jnp.where(jnp.max(logits) > -jnp.inf, order[invert(logits, u)], own)

        children = pick(later.particles, index), u, later.ancestors[index]
        return lax.map(parent_of, children, batch_size=max(min(BLOCK_ENTRIES // n, n_paths), 1))

    order = order_of(pick(history.particles, -1))
    last = order[invert(history.log_weights[-1][order], uniforms[-1])]
    return _follow(choose_parents, last, (links(history, steps), uniforms[:-1]), length)


def backward_path(key: Array, model: FeynmanKac, history: History, steps: Step) -> Any:
    """Sample one path from the backward kernel, by independent uniforms."""
    u = draw_uniforms(key, history.log_weights.shape[:1])

    def choose_parent(index: Array, at: Any) -> Array:
        (parents, log_weights, later, step), u = at
        logits = log_backward(model, parents, log_weights, step, pick(later.particles, index))
        return jnp.where(jnp.max(logits) > -jnp.inf, invert(logits, u), later.ancestors[index])

    last = invert(history.log_weights[-1], u[-1])
    return along(history.particles, _follow(choose_parent, last, (links(history, steps), u[:-1])))


def last_draws(key: Array, history: History, n_paths: int) -> Array:
    """Pick last particles by their weights."""
    return invert(history.log_weights[-1], sobol(key, n_paths, 1)[:, 0])


def metropolis_sample(
    key: Array, model: FeynmanKac, history: History, steps: Step, length: Any, n_paths: int
) -> Array:
    """Start at each particle's own parent, and propose others from the filtering weights."""
    keys = jax.random.split(key, len(history.log_weights))

    def choose_parents(index: Array, at: Any) -> Array:
        (parents, log_weights, later, step), key = at
        u = draw_uniforms(key, (2, _MCMC_STEPS, n_paths))
        candidates = jnp.concatenate([later.ancestors[index][None], invert(log_weights, u[0])])
        link = jax.vmap(jax.vmap(partial(log_link, model), (0, 0, None)), (0, None, None))
        values = link(pick(parents, candidates), pick(later.particles, index), step)
        chosen, value = candidates[0], values[0]
        for candidate, proposed, coin in zip(candidates[1:], values[1:], u[1], strict=True):
            accept = jnp.log(coin) < proposed - value
            chosen, value = jnp.where(accept, candidate, chosen), jnp.where(accept, proposed, value)
        return chosen

    last = last_draws(keys[-1 if length is None else length - 1], history, n_paths)
    return _follow(choose_parents, last, (links(history, steps), keys[:-1]), length)


def lineages(history: History, last: Array) -> Array:
    """Return the index at each step of the ancestors of the particles `last`."""
    return _follow(lambda index, ancestors: ancestors[index], last, history.ancestors[1:])


def along(particles: Any, index: Array) -> Any:
    """Return the particles that an index for each step picks."""
    return jax.vmap(pick)(particles, index)


def trace_one_path(key: Array, history: History) -> Any:
    """Draw a last particle by its weight, and give its line of ancestors."""
    last = invert(history.log_weights[-1], draw_uniforms(key, ()))
    return along(history.particles, lineages(history, last))


def path_moments(paths: Any, log_weights: Array) -> tuple[Any, Any, Any]:
    """Return the moments of weighted paths of shape (T, n, ...)."""
    n_steps = len(jax.tree.leaves(paths)[0])
    log_weights = jnp.broadcast_to(log_weights, (n_steps, len(log_weights)))
    mean, variance = weighted_moments(paths, log_weights)
    products = jax.tree.map(lambda x, m: (x - m[:, None])[:-1] * (x - m[:, None])[1:], paths, mean)
    return mean, variance, weighted_moments(products, log_weights[1:])[0]
