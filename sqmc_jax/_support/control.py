"""Loops and branches that run in Python outside `jit`, and as JAX's own inside it.

An algorithm that is written with them, and with `xp` for its arrays, is one program under `jit`.
Outside, it calls a few small programs from NumPy, and compiles only those that it comes to.
"""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqmc_jax._support.checks import is_concrete, is_eager
from sqmc_jax._support.numerics import anywhere, computed_if, vary_like

Carry = TypeVar("Carry")
_BATCH_FLOATS = 2**21  # which stay in a cache


class Control(Protocol):
    """A way to loop and to branch, with the module `xp` for its arrays."""

    xp: Any

    def call(self, program: Callable[..., Any], *args: Any) -> Any:
        """Call a compiled function, and return arrays of `xp`."""

    def loop(
        self, goes_on: Callable[[Carry], Any], turn: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """Do as `lax.while_loop` does."""

    def switch(self, index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
        """Do as `lax.switch` does."""

    def map_rows(self, function: Callable[[Any], Any], rows: Any, length: Any, floats: int) -> Any:
        """Apply a function, which takes any leading axes, to each of the first `length` rows.

        The results for later rows are zeros. `floats` is about how many it takes for one.
        """

    def anywhere(self, flags: Any) -> Any:
        """Tell whether any flag is set, in any run of a batch."""


class _OnHost:
    xp: Any = np

    def call(self, program: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(np.asarray, program(*args))

    def loop(
        self, goes_on: Callable[[Carry], Any], turn: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        with np.errstate(all="ignore"):
            while goes_on(carry):
                carry = turn(carry)
        return carry

    def switch(self, index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
        return branches[int(index)]()

    def map_rows(self, function: Callable[[Any], Any], rows: Any, length: Any, floats: int) -> Any:
        size, n_rows = max(_BATCH_FLOATS // floats, 1), len(jax.tree.leaves(rows)[0])
        batches = (slice(k, min(k + size, length)) for k in range(0, length, size))
        found = [function(jax.tree.map(itemgetter(own), rows)) for own in batches]

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [*parts, np.zeros((n_rows - length, *parts[0].shape[1:]), parts[0].dtype)]
            )

        return jax.tree.map(joined, *found)

    def anywhere(self, flags: Any) -> Any:
        return np.any(flags)


def in_batches(function: Callable[[Any], Any], rows: Any, length: Any, floats: int) -> Any:
    """Do as `Control.map_rows` does, inside a program. The function takes one row."""
    n_rows = len(jax.tree.leaves(rows)[0])
    if (n_batches := math.ceil(n_rows * floats / _BATCH_FLOATS)) == 1:
        found = jax.vmap(function)(rows)
    else:  # padding to whole batches saves compiling a last, shorter one
        size = math.ceil(n_rows / n_batches)
        index = jnp.minimum(jnp.arange(n_batches * size), n_rows - 1).reshape(n_batches, size)
        batch = jax.vmap(lambda k: function(jax.tree.map(itemgetter(k), rows)))
        found = lax.map(lambda own: computed_if(own[0] < length, batch, own), index)
        found = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:n_rows], found)
    return jax.tree.map(lambda x: jnp.where(jnp.arange(n_rows) < length, x.T, 0).T, found)


class _Traced:
    xp: Any = jnp

    def __init__(self, inputs: Any) -> None:
        self._inputs = inputs

    def call(self, program: Callable[..., Any], *args: Any) -> Any:
        return vary_like(program(*args), self._inputs)

    def loop(
        self, goes_on: Callable[[Carry], Any], turn: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        return lax.while_loop(goes_on, turn, vary_like(carry, self._inputs))

    def switch(self, index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
        return lax.switch(index, [lambda f=f: vary_like(f(), self._inputs) for f in branches])

    def map_rows(self, function: Callable[[Any], Any], rows: Any, length: Any, floats: int) -> Any:
        return in_batches(function, rows, length, floats)

    def anywhere(self, flags: Any) -> Any:
        return anywhere(flags)


ON_HOST: Control = _OnHost()


def control_for(inputs: Any) -> Control:
    """Return the way that suits an algorithm with these inputs, where it is called."""
    return ON_HOST if is_eager() and is_concrete(inputs) else _Traced(inputs)


def chosen(xp: Any, condition: Any, one: Any, other: Any) -> Any:
    """Return one pytree if a condition holds, and else the other."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), one, other)


def with_row(xp: Any, rows: Any, index: Any, row: Any) -> Any:
    """Return an array with one row replaced, or as it is if it has no such row."""
    places = xp.arange(len(rows)).reshape(-1, *(1,) * (rows.ndim - 1))
    return xp.where(places == index, row, rows)


def log_sum_exp(xp: Any, x: Any) -> Any:
    """Compute log Σ exp(x) for a vector."""
    top = xp.where(xp.isfinite(xp.max(x)), xp.max(x), 0)
    return top + xp.log(xp.sum(xp.exp(x - top)))


def namespace(array: Any) -> Any:
    """Return the module of an array: NumPy or `jax.numpy`."""
    return array.__array_namespace__()
