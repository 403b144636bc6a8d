"""A prepared model seen as a chain of vectors that normal scores drive."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.control import in_batches
from sqmc_jax._support.numerics import is_float, prepend
from sqmc_jax._tracing.dependence import depends_on
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax._tracing.scores import from_scores
from sqmc_jax.data.padding import own_rows
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.preflight import Prepared, explaining

MAX_STEERED = 128  # uniforms of one move. The first matter most, and the rest go unsteered.


def flat(x: Any) -> Array:
    """Return one particle as a vector of floats."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(x)])


def features(xp: Any, x: Any, scale: Any) -> Any:
    """Compute log(1 + x / scale) where the scale is positive, and else take x."""
    logged = xp.log(1 + xp.abs(x) / xp.where(scale > 0, scale, 1))
    return xp.where(scale > 0, xp.where(x < 0, -logged, logged), x)


@continuous
def on_scale(x: Array, scale: Array | None) -> Array:
    """Compute the `features` of a vector, or with no scale take it as it is."""
    return x if scale is None else features(jnp, x, scale)


class Chain:
    """The model's move and potential. `x_prev` is a tuple: empty at the first step.

    Attributes:
        params: The model's, with no derivative.
        size: The length of a state.
        dims: The uniforms of the first move and of the later ones.
        n_steered: How many of them a policy steers.
        looks_back: Whether the potential depends on the last state too.
        length: If the steps are padded, how many are its own.
    """

    def __init__(self, prepared: Prepared) -> None:
        model: Any = prepared.model
        self.model = model
        self.params, self.steps = lax.stop_gradient((self.model.params, prepared.steps))
        self.state, self.length = prepared.state, prepared.length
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
    def is_own(self) -> Array:
        """Which steps are not padding."""
        return own_rows(self.length, len(self.steps.t))

    def without_padding(self, series: Any) -> Any:
        """Set the padding's rows of some series to zero."""
        return jax.tree.map(lambda x: jnp.where(self.is_own, x.T, 0).T, series)

    def has_derivatives(self) -> bool:
        """Tell whether the move has forward derivatives, which counts and custom rules bar."""
        step, x = step_at(self.steps, 0), self.unflat(jnp.zeros(self.size))

        def cost(z: Array) -> Array:
            new = self.move(self.params, (self.move(self.params, (), z, step),), z, step)
            return self.log_potential(self.params, (x,), new, step)

        try:
            z = jnp.zeros(self.n_steered)
            return not self.has_counts and bool(jax.eval_shape(jax.jacfwd(cost), z))
        except TypeError:
            return False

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
        """Compute `function(first, step, *values)` by step, or zeros for the padding."""
        first, later = (step_at((self.steps, *series), k) for k in (0, slice(1, None)))
        head = function(True, *first)
        if len(self.steps.t) == 1:
            return jax.tree.map(lambda x: x[None], head)
        n_later = jnp.sum(self.is_own) - 1
        return prepend(head, in_batches(lambda row: function(False, *row), later, n_later, floats))


def chain_to_twist(prepared: Prepared) -> Chain:
    """A policy looks ahead by itself, so a look-ahead beside it would count the future twice."""
    return Chain(prepared._replace(model=prepared.model.replace(log_lookahead=None)))
