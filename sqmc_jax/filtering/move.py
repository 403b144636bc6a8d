"""Moving all particles through one step of a model, and weighing them."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import derivative_only, differentiable_if, graft
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.data.steps import Step
from sqmc_jax.forms.feynman_kac import Function

_NEGLIGIBLE = 1000.0  # how far below the best a log-weight may be and still be differentiated


class Kernel(NamedTuple):
    """One step of a model. `x_prev` is a tuple: empty at the first step, then one state."""

    draw: Function
    log_potential: Function
    log_density: Function | None
    dim: int
    by_density: bool = False

    def move(self, p: Any, x_prev: tuple[Any, ...], u: Array, step: Step) -> tuple[Any, Array]:
        """Give one particle's next state and log-potential."""
        x = self.draw(p, *x_prev, u, step)
        if self.log_density is None or not self.by_density:
            return x, self.log_potential(p, *x_prev, x, step)
        x = lax.stop_gradient(x)
        log_density = self.log_density(p, *x_prev, x, step)
        return x, self.log_potential(p, *x_prev, x, step) + derivative_only(log_density)


def move_all(
    kernel: Kernel, p: Any, x_prev: tuple[Any, ...], u: Array, step: Step, log_weights: Array
) -> tuple[Any, Array]:
    """Move all particles, which lie on the last axis, and add their log-potentials.

    A zero cotangent times an overflowed particle's derivative is NaN. So derivatives come from
    a second pass in which the best particle stands in for every lost one.
    """
    chex.assert_shape(u, (kernel.dim, len(log_weights)))

    @jax.jit  # so that it is traced once
    def move(p: Any, x_prev: tuple[Any, ...], u: Array, step: Step) -> tuple[Any, Array]:
        return for_each_particle(lambda own: kernel.move(p, own[0], own[1], step), (x_prev, u))

    x, log_potential = lax.stop_gradient(move(*lax.stop_gradient((p, x_prev, u, step))))
    score = lax.stop_gradient(log_weights) + log_potential
    score = jnp.where(jnp.isfinite(score), score, -jnp.inf)
    best = jnp.argmax(score)
    alive, any_alive = score > score[best] - _NEGLIGIBLE, score[best] > -jnp.inf
    alive |= any_alive & (score == score[best])

    p, x_prev, step = differentiable_if(any_alive, (p, x_prev, step))
    x_prev, u = jax.tree.map(lambda v: jnp.where(alive, v, v[..., best, None]), (x_prev, u))
    x, log_potential = graft((x, log_potential), differentiable_if(alive, move(p, x_prev, u, step)))
    if x_prev:
        chex.assert_trees_all_equal_shapes_and_dtypes(x, *x_prev)
    return x, log_weights + log_potential
