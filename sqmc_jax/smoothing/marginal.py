"""Marginal smoothing: the backward kernel summed exactly, over all parents or within groups."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import matmul, unfused
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import move_particle_axis
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.results import History
from sqmc_jax.smoothing.backward import (
    BLOCK_ENTRIES,
    go_back,
    links,
    log_backward,
    log_link,
    pick,
    shown,
)
from sqmc_jax.smoothing.groups import GROUP_SIZE, deal

# From the parents' weights so far and some children with theirs: the parents' new weights, each
# child's weight times its parents' mean, and whether it has any parent.
HandBack = Callable[[Array, Array, Array], tuple[Array, Any, Array]]
Sharing = tuple[Array, HandBack, Callable[[Array], Array]]  # a start, a step and a finish


def _centred(x: Array, weights: Array) -> Array:
    """Return particles less their mean as (N, size), with zeros for those of weight zero."""
    x = jnp.where(weights[:, None] > 0, x.reshape(len(x), -1), 0)
    return jnp.where(weights[:, None] > 0, x - matmul(weights, x), 0)


def _normalised(logits: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return each row's kernel, the factor that makes it sum to `wanted`, and whether any can."""
    top = jnp.max(logits, axis=1, keepdims=True)
    kernel = jnp.exp(logits - jnp.where(top > -jnp.inf, top, 0))
    return kernel, wanted / jnp.maximum(kernel.sum(axis=1), 1), top[:, 0] > -jnp.inf


def _among_all(model: FeynmanKac, link: Any, lefts: Any) -> Sharing:
    parents, log_weights, later, step = link

    def hand_back(weights: Array, index: Array, wanted: Array) -> tuple[Array, Any, Array]:
        rows = jax.vmap(partial(log_backward, model, parents, log_weights, step))
        kernel, share, found = _normalised(rows(pick(later.particles, index)), wanted)
        means = jax.tree.map(lambda x: share[:, None] * matmul(kernel, x), lefts)
        return weights + matmul(share, kernel), means, found

    return jnp.zeros_like(log_weights), hand_back, lambda weights: weights


def _within_groups(key: Array, model: FeynmanKac, link: Any, lefts: Any) -> Sharing:
    parents, log_weights, later, step = link
    n = len(log_weights)
    members, group_of = deal(key, model, parents, n)
    seated = jnp.minimum(members, n - 1)
    priors = jnp.where(members < n, log_weights[seated], -jnp.inf)
    groups = move_particle_axis(pick((parents, lefts), seated), 1, -1), priors

    def row(candidates: Any, x: Any) -> Array:
        return for_each_particle(lambda parent: log_link(model, parent, x, step), candidates)

    def hand_back(weights: Array, index: Array, wanted: Array) -> tuple[Array, Any, Array]:
        group = group_of[later.ancestors[index]]
        ((candidates, lefts), priors), children = unfused(
            lambda: (pick(groups, group), pick(later.particles, index))
        )
        kernel, share, found = _normalised(priors + jax.vmap(row)(candidates, children), wanted)
        flows = share[:, None] * kernel
        means = jax.tree.map(lambda x: jnp.sum(flows[:, None] * x, axis=2), lefts)
        return weights.at[group].add(flows), means, found

    def unseat(weights: Array) -> Array:
        return jnp.zeros_like(log_weights).at[members].set(weights, mode="drop")

    return jnp.zeros_like(groups[1]), hand_back, unseat


def marginal_weights(
    model: FeynmanKac, history: History, steps: Step, length: Any, key: Array | None = None
) -> tuple[Array, Any]:
    """Return the smoothing log-weights of the filter's particles, and the lag covariances.

    With a `key`, which deals the groups, each child looks only at the group of its own parent.
    """
    n_steps, n = history.log_weights.shape
    block = max(min(BLOCK_ENTRIES // (n if key is None else 4 * GROUP_SIZE), -(-n // 2)), 1)
    slots = jnp.arange(-(-n // block) * block).reshape(-1, block)

    def back(later_weights: Array, at: Any) -> tuple[Array, Any]:
        link, key = at
        parents, log_weights, later, _ = link
        before, after = shown(model, parents, 1), shown(model, later.particles, 1)
        lefts = jax.tree.map(lambda x: _centred(x, jnp.exp(log_weights)), before)
        rights = jax.tree.map(lambda x: _centred(x, later_weights), after)
        sharing = _among_all if key is None else partial(_within_groups, key)
        blank, hand_back, finish = sharing(model, link, lefts)

        def add_block(weights: Array, slot: Array) -> tuple[Array, Any]:
            index = jnp.minimum(slot, n - 1)
            wanted = jnp.where(slot < n, later_weights[index], 0)
            weights, means, found = hand_back(weights, index, wanted)
            cross = jax.tree.map(lambda a, b: jnp.sum(a * b[index], axis=0), means, rights)
            return weights, (cross, jnp.where(found, 0, wanted))

        weights, (cross, stray) = lax.scan(add_block, blank, slots)
        # Rounding can leave a move with no noise without any parent. Its own is the right one.
        stray = stray.ravel()[:n]
        weights = finish(weights).at[later.ancestors].add(stray)
        cross = jax.tree.map(
            lambda c, a, b: c.sum(0) + matmul(stray, a[later.ancestors] * b), cross, lefts, rights
        )
        weights /= jnp.sum(weights)
        return weights, jax.tree.map(lambda c, x: c.reshape(x.shape[1:]), cross, after)

    last = jnp.exp(history.log_weights[-1])
    keys = None if key is None else jax.random.split(key, n_steps)[1:]
    weights, lag = go_back(back, last, (links(history, steps), keys), length)
    return jnp.log(weights), lag
