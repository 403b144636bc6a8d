"""Moving all particles through one step of a model, and weighing them.

The move has a derivative rule of its own, so a run that is not differentiated never meets what
gradients need. `score.py` tells the rule which way to go.
"""

from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from sqmc_jax._support.compiling import own_settings
from sqmc_jax._support.numerics import batched_like, derivative_only, differentiable_if, graft
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax._tracing.derivatives import with_safe_derivatives
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.score import Mutation, Sources

_NEGLIGIBLE = 1000.0  # how far below the best a log-weight may be and still be differentiated


def _move_one(
    mutation: Mutation, by_density: bool, sources: Sources, x_prev: Any, u: Array, step: Step
) -> tuple[Any, Array]:
    """Return one particle's next state and log-potential."""
    draw, log_potential, log_density = mutation.functions(sources)
    x = draw(*x_prev, u, step)
    if not by_density:
        return x, log_potential(*x_prev, x, step)
    x = lax.stop_gradient(x)
    return x, log_potential(*x_prev, x, step) + derivative_only(log_density(*x_prev, x, step))


def _plain_move(
    mutation: Mutation, sources: Sources, x_prev: Any, u: Array, step: Step, log_weights: Array
) -> tuple[Any, Array]:
    def move(own: Any) -> tuple[Any, Array]:
        return _move_one(mutation, False, sources, own[0], own[1], step)

    moved = for_each_particle(move, (x_prev, u))
    return batched_like(moved, (sources, x_prev, u, step, log_weights))


def _differentiable_move(
    mutation: Mutation,
    by_density: bool,
    sources: Sources,
    x_prev: Any,
    u: Array,
    step: Step,
    log_weights: Array,
) -> tuple[Any, Array]:
    """Move twice, because a zero cotangent times an overflowed particle's derivative is NaN.

    Derivatives come from the second pass, in which the best particle stands in for every lost one.
    """
    values = _plain_move(mutation, *lax.stop_gradient((sources, x_prev, u, step, log_weights)))
    score = lax.stop_gradient(log_weights + values[1])
    score = jnp.where(jnp.isfinite(score), score, -jnp.inf)
    best = jnp.argmax(score)
    alive, any_alive = score > score[best] - _NEGLIGIBLE, score[best] > -jnp.inf
    alive |= any_alive & (score == score[best])

    @partial(jax.checkpoint, prevent_cse=False)  # storing its work costs more than doing it again
    def second_pass(sources: Sources, x_prev: Any, step: Step) -> tuple[Any, Array]:
        sources, x_prev, step = differentiable_if(any_alive, (sources, x_prev, step))
        own = jax.tree.map(lambda v: jnp.where(alive, v, v[..., best, None]), (x_prev, u))

        def move(params: Any, y: Any, own: Any) -> tuple[Any, Array]:
            given = sources._replace(params=params)
            return _move_one(mutation, by_density, given, own[0], own[1], step._replace(y=y))

        safely = partial(with_safe_derivatives, move, sources.params, step.y)
        return differentiable_if(alive, for_each_particle(safely, own))

    return graft(values, second_pass(sources._replace(invariants=()), x_prev, step))


@own_settings
def _move_jvp(mutation: Mutation, primals: Any, tangents: Any) -> tuple[Any, Any]:
    moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangents)
    by_density, state_moves = mutation.choose(moving[0], moving[3])
    leaves, structure = jax.tree.flatten(primals)
    chosen = [k for k, moves in enumerate(jax.tree.leaves(moving)) if moves]

    def move(values: list[Array]) -> tuple[Any, Array]:
        given = dict(enumerate(leaves)) | dict(zip(chosen, values, strict=True))
        arguments = jax.tree.unflatten(structure, given.values())
        return _differentiable_move(mutation, by_density, *arguments)

    directions = jax.tree.leaves(tangents)
    point, direction = ([series[k] for k in chosen] for series in (leaves, directions))
    outputs, (dx, dw) = jax.jvp(move, [point], [direction])
    x, structure = jax.tree.flatten(outputs[0])
    dx = [
        change if moves else zero_from_primal(value, symbolic_zeros=True)
        for value, change, moves in zip(x, jax.tree.leaves(dx), state_moves, strict=True)
    ]
    return outputs, (jax.tree.unflatten(structure, dx), dw)


def move_all(
    mutation: Mutation,
    sources: Sources,
    x_prev: tuple[Any, ...],
    u: Array,
    step: Step,
    log_weights: Array,
) -> tuple[Any, Array]:
    """Move all particles, which lie on the last axis, and add their log-potentials.

    `x_prev` is empty at the first step, and later holds one cloud's particles.
    """
    chex.assert_shape(u, (mutation.dim, len(log_weights)))
    move = jax.custom_jvp(lambda *args: _plain_move(mutation, *args))
    move.defjvp(lambda *args: _move_jvp(mutation, *args), symbolic_zeros=True)
    x, log_potential = move(sources, x_prev, u, step, lax.stop_gradient(log_weights))
    if x_prev:
        chex.assert_trees_all_equal_shapes_and_dtypes(x, *x_prev)
    return x, log_weights + log_potential
