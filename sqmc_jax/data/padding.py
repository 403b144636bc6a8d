"""Padding a series and cutting it, so that one compiled program serves many lengths."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqmc_jax._support.checks import is_concrete, is_eager
from sqmc_jax._support.numerics import anywhere, vary_like
from sqmc_jax.data.clock import split_time
from sqmc_jax.data.covariates import is_table
from sqmc_jax.data.dates import days_of
from sqmc_jax.data.series import Data, series_in

_SHORTEST = 44  # few series end just where it or its doubles do
_MAX_ADDED = 2**22  # numbers
_MAX_KEPT = 2**22  # particles in a history. A longer run takes more time than its compilation


def room_for(length: int, shortest: int = _SHORTEST, growth: int = 2) -> int:
    """Return the next of a few lengths."""
    return shortest if length <= shortest else room_for(length, shortest * growth, growth)


def _pick(array: Any, *index: Any) -> Any:
    return (np.asarray(array) if is_concrete(array) else array)[index]


def lengthened(data: Data, length: int) -> Data:
    """Repeat the last row up to a length, with the same interval before it each time."""
    return picked(data, np.minimum(np.arange(length), len(data) - 1))


def picked(data: Data, rows: np.ndarray) -> Data:
    """Return these rows of every series."""

    def pick(series: Any) -> Any:
        if not is_table(series):
            return _pick(series, rows)
        table = copy.copy(series)
        table._steps = None if table._steps is None else _pick(table._steps, slice(None), rows)
        return table

    other, parts = copy.copy(data), (data.y, data.inputs, data.times, data.dt)
    other.y, other.inputs, other.times, other.dt = jax.tree.map(pick, parts, is_leaf=is_table)
    other.seen, other._exact = jax.tree.map(pick, (data.seen, data._exact))
    return other


def first_rows(data: Data, count: int) -> Data:
    """Return the data that ends after so many of its steps."""
    head = picked(data, np.arange(count))
    head._index = None if data._index is None else data._index[:count]
    if data._ends is not None:
        head._ends = data._ends[0], split_time(np.float64(head.times[-1])), *data._ends[2:]
    if data._days is not None and data._scale is not None:
        head._days = np.stack([data._days[0], days_of(head.times[-1] * data._scale.months)])
    return head


def padded(data: Data, length: int | None = None) -> Data:
    """Add rows that a filter does not run: by default up to the next of a few lengths."""
    if data._length is not None:
        return data
    if length is None:
        width = sum(x.size for x in jax.tree.leaves((data.y, series_in(data.inputs)))) // len(data)
        length = room_for(len(data))
        length = length if (length - len(data)) * width <= _MAX_ADDED else len(data)
    longer = with_padded_tables(lengthened(data, length))
    longer._length = np.int32(len(data))
    return longer


def with_padded_tables(data: Data) -> Data:
    """Repeat the last row of each `Covariates`, up to one of a few lengths."""

    def pad(part: Any) -> Any:
        if not is_table(part):
            return part
        count, table = part._knots.shape[1], copy.copy(part)
        rows = np.minimum(np.arange(room_for(count)), count - 1)
        table._knots = _pick(part._knots, slice(None), rows)
        table.values = jax.tree.map(lambda x: _pick(x, rows), part.values)
        return table

    data = copy.copy(data)
    data.inputs = jax.tree.map(pad, data.inputs, is_leaf=is_table)
    return data


def unpadded(data: Data) -> Data:
    """Undo `padded`, for known data."""
    if data._length is None:
        return data
    own = picked(data, np.arange(int(data._length)))
    own._length = None
    return own


def own_rows(length: Any, n_rows: int, xp: Any = jnp) -> Any:
    """Tell which rows are not padding, given the `length` of the data if it is padded."""
    return xp.arange(n_rows) < (n_rows if length is None else length)


def history_can_be_padded(data: Data, n_particles: int) -> bool:
    """Tell whether a call outside `jit` can afford the padding of all its particles."""
    return is_eager() and n_particles * len(data) <= _MAX_KEPT


def resized(tree: Any, length: int, axis: int = 0) -> Any:
    """Cut known series to a length, or repeat their last rows, in NumPy."""

    def resize(x: Any) -> Any:
        if x.shape[axis] == length:
            return x
        return np.take(np.asarray(x), np.arange(length), axis, mode="clip")

    return jax.tree.map(resize, tree)


def placed_like(tree: Any, like: Any) -> Any:
    """Put arrays on the devices of a program's result."""
    mesh = getattr(like.sharding, "mesh", None)  # whose layout would be for one rank alone
    place = like.sharding if mesh is None else jax.NamedSharding(mesh, jax.P())
    return jax.device_put(tree, place if like.committed else None)


def cut(tree: Any, length: int, axis: int = 0) -> Any:
    """Keep the first rows of a program's results. It goes by the host, as a slice would compile."""
    leaves = jax.tree.leaves(tree)
    if all(x.shape[axis] == length for x in leaves):
        return tree
    return placed_like(resized(tree, length, axis), leaves[0])


def unless_padding(step: Callable[[Any, Any], Any], length: Any) -> Callable[[Any, Any], Any]:
    """Turn the body of a scan over rows into one over `(number, row)` that skips any padding.

    There it hands on its carry, and returns zeros. A batch goes on until all its runs have ended.
    """
    if length is None:
        return lambda carry, at: step(carry, at[1])
    traced = jax.jit(step)  # so that it is traced once

    def body(carry: Any, at: tuple[Any, Any]) -> Any:
        like, is_own = traced.eval_shape(carry, at[1])[1], at[0] < length

        def skip() -> Any:
            return carry, vary_like(
                jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like), carry
            )

        return lax.cond(
            anywhere(is_own), lambda: lax.cond(is_own, lambda: traced(carry, at[1]), skip), skip
        )

    return body
