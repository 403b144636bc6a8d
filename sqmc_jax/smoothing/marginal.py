"""Marginal smoothing: the backward kernel summed exactly, in blocks of bounded memory."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import matmul
from sqmc_jax.data.steps import Step
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.results import History
from sqmc_jax.smoothing.backward import BLOCK_ENTRIES, links, log_backward, pick, shown


def _centred(x: Array, weights: Array) -> Array:
    """Give particles less their mean as (N, size), with zeros for those of weight zero."""
    x = jnp.where(weights[:, None] > 0, x.reshape(len(x), -1), 0)
    return jnp.where(weights[:, None] > 0, x - matmul(weights, x), 0)


def marginal_weights(model: FeynmanKac, history: History, steps: Step) -> tuple[Array, Any]:
    """Give the smoothing log-weights of the filter's particles, and the lag covariances."""
    n = history.log_weights.shape[1]
    block = max(min(BLOCK_ENTRIES // n, -(-n // 2)), 1)
    slots = jnp.arange(-(-n // block) * block).reshape(-1, block)

    def back(later_weights: Array, link: Any) -> tuple[Array, Any]:
        parents, log_weights, later, step = link
        before, after = shown(model, parents, 1), shown(model, later.particles, 1)
        lefts = jax.tree.map(lambda x: _centred(x, jnp.exp(log_weights)), before)
        rights = jax.tree.map(lambda x: _centred(x, later_weights), after)

        def add_block(weights: Array, slot: Array) -> tuple[Array, Any]:
            index = jnp.minimum(slot, n - 1)
            rows = jax.vmap(partial(log_backward, model, parents, log_weights, step))
            logits = rows(pick(later.particles, index))
            top = jnp.max(logits, axis=1, keepdims=True)
            kernel = jnp.exp(logits - jnp.where(top > -jnp.inf, top, 0))
            wanted = jnp.where(slot < n, later_weights[index], 0)
            share = wanted / jnp.maximum(kernel.sum(axis=1), 1)
            cross = jax.tree.map(
                lambda a, b: matmul(share, matmul(kernel, a) * b[index]), lefts, rights
            )
            return weights + matmul(share, kernel), (
                cross,
                jnp.where(top[:, 0] > -jnp.inf, 0, wanted),
            )

        weights, (cross, stray) = lax.scan(add_block, jnp.zeros_like(later_weights), slots)
        # Rounding can leave a move with no noise without any parent. Its own is the right one.
        stray = stray.ravel()[:n]
        weights = weights.at[later.ancestors].add(stray)
        cross = jax.tree.map(
            lambda c, a, b: c.sum(0) + matmul(stray, a[later.ancestors] * b), cross, lefts, rights
        )
        weights /= jnp.sum(weights)
        return weights, (
            weights,
            jax.tree.map(lambda c, x: c.reshape(x.shape[1:]), cross, after),
        )

    last = jnp.exp(history.log_weights[-1])
    _, (weights, lag) = lax.scan(back, last, links(history, steps), reverse=True)
    return jnp.log(jnp.concatenate([weights, last[None]])), lag
