"""Padding a series, so that one compiled program serves many lengths."""

import copy
from typing import Any

import jax
import numpy as np

from sqmc_jax.data.covariates import is_table
from sqmc_jax.data.series import Data, series_in

_SHORTEST = 44  # few series end just where it or its doubles do
_MAX_ADDED = 2**22  # numbers


def padded(data: Data) -> Data:
    """Repeat the last row of known data up to the next of a few lengths, unless it is huge."""
    length = _SHORTEST << ((len(data) - 1) // _SHORTEST).bit_length()
    width = sum(x.size for x in jax.tree.leaves((data.y, series_in(data.inputs)))) // len(data)
    if (length - len(data)) * width > _MAX_ADDED:
        return data
    rows = np.minimum(np.arange(length), len(data) - 1)

    def pad(series: Any) -> Any:
        if not is_table(series):
            return np.asarray(series)[rows]
        table = copy.copy(series)
        table._steps = None if table._steps is None else np.asarray(table._steps)[:, rows]
        return table

    longer, parts = copy.copy(data), (data.y, data.inputs, data.times, data.dt)
    longer.y, longer.inputs, longer.times, longer.dt = jax.tree.map(pad, parts, is_leaf=is_table)
    longer.seen = jax.tree.map(pad, data.seen)
    return longer


def cut(tree: Any, length: int) -> Any:
    """Keep the first rows of a program's results. It goes by the host, as a slice would compile."""
    like = jax.tree.leaves(tree)[0]
    rows = jax.tree.map(lambda x: np.asarray(x)[:length], tree)
    return jax.device_put(rows, like.sharding if like.committed else None)
