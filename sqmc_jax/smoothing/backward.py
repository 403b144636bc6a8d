"""The backward kernel, which all the smoothers share.

Going backwards, the parent of a particle x at step t + 1 is particle i of step t with
probability proportional to W_t^i m(x | x_t^i) G(x_t^i, x). The methods differ in how they
use this backward kernel: summed exactly, sampled exactly, sampled by a few Metropolis
steps, or replaced by the filter's own genealogy.

References:
    Gerber and Chopin (2017), Convergence of sequential quasi-Monte Carlo smoothing
    algorithms, arXiv:1506.06117; Dau and Chopin (2023), On backward smoothing algorithms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import is_float
from sqmc_jax.data.padding import own_rows, unless_padding
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.dist.composite import NoDensityError
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.results import History

BLOCK_ENTRIES = 2**18  # of the backward kernel that are held at once


def pick(tree: Any, index: Any) -> Any:
    """Index every leaf on its first axis."""
    return jax.tree.map(lambda x: x[index], tree)


def has_density(prepared: Prepared, *, first: bool = False) -> bool:
    """Tell whether the later moves have a density, or the first one."""
    model, steps, x, *_ = prepared
    density = model.initial_log_density if first else model.transition_log_density
    if density is None:
        return False
    try:
        jax.eval_shape(density, model.params, *[x] * (2 - first), step_at(steps, 0))
    except NoDensityError:
        return False
    return True


def log_link(model: Any, x_prev: Any, x: Any, step: Step) -> Array:
    """Return log m(x | x_prev) G(x_prev, x), or -inf where that is not a number."""
    args = model.params, x_prev, x, step
    value = model.transition_log_density(*args) + model.log_potential(*args)
    return jnp.where(value < jnp.inf, value, -jnp.inf)


def log_backward(model: FeynmanKac, parents: Any, log_weights: Array, step: Step, x: Any) -> Array:
    """Return the unnormalised log-probability of each parent of `x`."""
    return log_weights + jax.vmap(partial(log_link, model), (0, None, None))(parents, x, step)


def links(history: History, steps: Step) -> tuple[Any, ...]:
    """Return for each t < T - 1 its particles and log-weights, and those and the step of t + 1."""
    earlier, later = pick(history, slice(None, -1)), pick(history, slice(1, None))
    return earlier.particles, earlier.log_weights, later, step_at(steps, slice(1, None))


def go_back(
    back: Callable[[Any, Any], Any], last: Any, series: Any, length: Any
) -> tuple[Any, Any]:
    """Scan `back(later, link) -> (earlier, kept)` over the links, from the last step of the data.

    Return what is carried at every step, and what is kept of each link. Any padding holds `last`.
    """

    def both(later: Any, link: Any) -> Any:
        return (found := back(later, link))[0], found

    n_links = len(jax.tree.leaves(series)[0])
    rows = jnp.arange(1, n_links + 1), series
    carried, kept = lax.scan(unless_padding(both, length), last, rows, reverse=True)[1]
    is_own = own_rows(length, n_links + 1)[1:]
    carried = jnp.where(is_own.reshape(-1, *(1,) * last.ndim), carried, last)
    return jnp.concatenate([carried, last[None]]), kept


def shown(model: FeynmanKac, particles: Any, n_axes: int) -> Any:
    """Return what results show of particles that lie along the first `n_axes` axes."""
    report: Any = model.report and partial(model.report, model.params)
    for _ in range(n_axes):
        report = report and jax.vmap(report)
    return report(particles) if report else particles


def has_no_choice(model: FeynmanKac, history: History, steps: Step, length: Any) -> Array:
    """Tell whether the kernel can only lead back to each particle's own parent.

    That is so where a component has no noise and differs between particles, as a lag does: a
    nudge takes a particle off its move's support, and its neighbour's parent cannot have made it.
    """

    def nudged(x: Array) -> Array:
        size = 1e-4 * jnp.linspace(1, 2, x[0].size).reshape(x.shape[1:])
        return (x * (1 + size)).astype(x.dtype) if is_float(x) else x

    def shares(link: Any) -> Array:
        parents, _, later, step = link

        def share(index: Array, children: Any, among: Array) -> Array:
            link = jax.vmap(partial(log_link, model), (0, 0, None))
            values = link(pick(parents, index), children, step)
            return jnp.sum(among & (values > -jnp.inf)) / jnp.maximum(jnp.sum(among), 1)

        own, x, alive = later.ancestors, later.particles, later.log_weights > -jnp.inf
        other = jnp.roll(own, 1)
        near = share(own, jax.tree.map(nudged, x), alive)
        return jnp.stack([share(own, x, alive), near, share(other, x, alive & (other != own))])

    is_own = own_rows(length, len(steps.t))[1:, None]
    own, near, others = jnp.mean(lax.map(shares, links(history, steps)), axis=0, where=is_own)
    return (own < 0.05) | ((near < 0.05) & (others < 0.05))
