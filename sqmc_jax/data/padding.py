"""Padding a series, so that one compiled program serves many lengths."""

import copy
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.covariates import is_table
from sqmc_jax.data.series import Data, series_in

_SHORTEST = 44  # few series end just where it or its doubles do
_MAX_ADDED = 2**22  # numbers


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


def padded(data: Data, length: int | None = None) -> Data:
    """Add rows that a filter does not run: by default up to the next of a few lengths."""
    if data._length is not None:
        return data
    if length is None:
        width = sum(x.size for x in jax.tree.leaves((data.y, series_in(data.inputs)))) // len(data)
        length = room_for(len(data))
        length = length if (length - len(data)) * width <= _MAX_ADDED else len(data)
    longer = lengthened(data, length)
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


def cut(tree: Any, length: int) -> Any:
    """Keep the first rows of a program's results. It goes by the host, as a slice would compile."""
    like = jax.tree.leaves(tree)[0]
    rows = jax.tree.map(lambda x: np.asarray(x)[:length], tree)
    mesh = getattr(like.sharding, "mesh", None)  # whose layout would be for one rank alone
    place = like.sharding if mesh is None else jax.NamedSharding(mesh, jax.P())
    return jax.device_put(rows, place if like.committed else None)
