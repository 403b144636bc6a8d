"""A prepared model seen as a chain of vectors that normal scores drive."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import is_float
from sqmc_jax._tracing.dependence import depends_on
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax._tracing.scores import from_scores
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.preflight import Prepared, explaining

MAX_STEERED = 128  # uniforms of one move. The first matter most, and the rest go unsteered.


def flat(x: Any) -> Array:
    """Return one particle as a vector of floats."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(x)])


@continuous
def on_scale(x: Array, scale: Array | None) -> Array:
    """Return the features of a vector: log(1 + x / scale) where that is positive, and else x."""
    if scale is None:
        return x
    logged = jnp.log(1 + jnp.abs(x) / jnp.where(scale > 0, scale, 1))
    return jnp.where(scale > 0, jnp.where(x < 0, -logged, logged), x)


class Chain:
    """The model's move and potential. `x_prev` is a tuple: empty at the first step.

    Attributes:
        params: The model's, with no derivative.
        size: The length of a state.
        dims: The uniforms of the first move and of the later ones.
        n_steered: How many of them a policy steers.
        looks_back: Whether the potential depends on the last state too.
    """

    def __init__(self, prepared: Prepared) -> None:
        model: Any = prepared.model
        self.model = model
        self.params, self.steps = lax.stop_gradient((self.model.params, prepared.steps))
        self.state = prepared.state
        self.dims = int(model.initial_dim), int(model.transition_dim)
        self.n_steered = min(max(*self.dims, 1), MAX_STEERED)
        self.size = sum(leaf.size for leaf in jax.tree.leaves(self.state))
        x, step = self.unflat(jnp.zeros(self.size)), step_at(self.steps, 0)
        with explaining(step):
            self.looks_back = depends_on(
                lambda a: self.log_potential(self.params, (a,), x, step), x
            )
        self.has_counts = not all(map(is_float, jax.tree.leaves(self.state)))
        self._counts_vary = self.has_counts and self._takes_floats(step)

    def _takes_floats(self, step: Step) -> bool:
        """Tell whether the potential can be differentiated in counts, which an index cannot be."""
        x = self.unflat(jnp.zeros(self.size), as_floats=True)
        try:
            jax.eval_shape(jax.grad(lambda x: self.log_potential(self.params, (x,), x, step)), x)
        except (TypeError, ValueError, IndexError):
            return False
        return True

    def unflat(self, vector: Array, *, as_floats: bool = False) -> Any:
        """Undo `flat`."""
        likes, structure = jax.tree.flatten(self.state)
        leaves = []
        for like in likes:
            part, vector = vector[: like.size].reshape(like.shape), vector[like.size :]
            leaves.append(part if as_floats else part.astype(like.dtype))
        return jax.tree.unflatten(structure, leaves)

    @property
    def is_count(self) -> Array:
        """Which entries of a vector are whole numbers."""
        return flat(jax.tree.map(lambda x: jnp.full(x.shape, not is_float(x)), self.state)) > 0

    def move(self, p: Any, x_prev: tuple[Any, ...], z: Array, step: Step) -> Any:
        """Move by normal scores. Any that are not given are zero."""
        dim = self.dims[len(x_prev)]
        draw = self.model.transition if x_prev else self.model.initial
        z = z[:dim] if len(z) >= dim else jnp.pad(z, (0, dim - len(z)))
        return from_scores(lambda u: draw(p, *x_prev, u, step), z)

    def log_potential(self, p: Any, x_prev: tuple[Any, ...], x: Any, step: Step) -> Array:
        """Return log G."""
        weigh = self.model.log_potential if x_prev else self.model.initial_log_potential
        return weigh(p, *x_prev, x, step)

    def reached(self, before: Array, after: Array) -> Array:
        """Return what the potential depends on: the new state, and then if need be the last."""
        return jnp.concatenate([after, before], axis=-1) if self.looks_back else after

    def cost(self, first: bool, reached: Array, step: Step) -> Array:
        """Return -log G of such a vector."""
        parts = reached[: self.size], reached[-self.size :]
        x, x_prev = (self.unflat(part, as_floats=self._counts_vary) for part in parts)
        return -self.log_potential(self.params, () if first else (x_prev,), x, step)

    def at_each_step(self, function: Callable[..., Any], *series: Any, floats: int) -> Any:
        """Return `function(first, step, *values)` by step, in batches that suit its floats."""
        first, later = (step_at((self.steps, *series), k) for k in (0, slice(1, None)))
        head = jax.tree.map(lambda x: x[None], function(True, *first))
        if (n_later := len(self.steps.t) - 1) == 0:
            return head
        # Padding to whole batches saves compiling a last, shorter one.
        n_batches = math.ceil(n_later * floats / 2**21)
        batch = math.ceil(n_later / n_batches)
        index = jnp.minimum(jnp.arange(n_batches * batch), n_later - 1).reshape(n_batches, batch)
        each = jax.vmap(lambda k: function(False, *jax.tree.map(lambda x: x[k], later)))
        rest = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:n_later], lax.map(each, index))
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), head, rest)
