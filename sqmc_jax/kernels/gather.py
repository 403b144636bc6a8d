"""Picking particles by index, and its transpose.

XLA would fuse this into the model's arithmetic, and on a CPU none of that would then be vectorised.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from sqmc_jax.kernels.blocks import running_sum
from sqmc_jax.kernels.kernel import FEW, Kernel
from sqmc_jax.kernels.ordering import argsort

_NATIVE_TYPES = "bool", "int32", "int64", "float32", "float64"


def _pick(values: Array, index: Array) -> Array:
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_rows(values: Array, index: Array) -> Array:
    """Return `values[..., index]`, row by row, as a gather of whole columns would transpose."""
    *rows, width = values.shape
    if not width < values.size < 2**31:
        return _pick(values, index)
    starts = jnp.arange(math.prod(rows), dtype=index.dtype).reshape(*rows, 1) * width
    return _pick(values.ravel(), starts + index)


@dataclasses.dataclass(frozen=True)
class Gather(Kernel, name="gather"):
    """From a vector of indices and some arrays, the entries of each along its last axis.

    Attributes:
        in_runs: Whether equal indices are known to be neighbours.
    """

    in_runs: bool = False

    def plain(self, index: Array, *arrays: Array) -> list[Array]:
        return [take_rows(x, index) for x in arrays]

    def results(self, index: Any, *arrays: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((*x.shape[:-1], *index.shape), x.dtype) for x in arrays]

    def suits_native(self, n_runs: int, index: Any, *arrays: Any) -> bool:
        n_entries = n_runs * sum(x.size for x in self.results(index, *arrays))
        return n_entries > FEW and all(x.dtype.name in _NATIVE_TYPES for x in arrays)

    def tangents(self, batch_rank: int, operands: Any, changes: Any) -> list[Any]:
        picked = iter(self.on_runs(batch_rank, operands[0], *(x for x in changes if x is not None)))
        return [None if x is None else next(picked) for x in changes[1:]]

    def cotangents(self, batch_rank: int, operands: Any, changes: Any) -> list[Any]:
        def back(like: Any, change: Array) -> Array:
            return SumByIndex(like.shape[-1], self.in_runs).on_runs(batch_rank, index, change)[0]

        index, *arrays = operands
        pairs = zip(arrays, changes, strict=True)
        return [None, *(None if change is None else back(x, change) for x, change in pairs)]


@dataclasses.dataclass(frozen=True)
class SumByIndex(Kernel, name="sum_by_index"):
    """From indices below n and an array of floats, the sum of the entries that have each index.

    A scatter would add them in whatever order an accelerator's threads came, and so not give the
    same bits twice.
    """

    n: int
    in_runs: bool

    def plain(self, index: Array, values: Array) -> list[Array]:
        if not self.in_runs:
            order = argsort(index[None])
            index, values = index[order], take_rows(values, order)
        is_last = index != jnp.append(index[1:], -1)
        places = jnp.where(is_last, index, self.n + jnp.arange(len(index), dtype=index.dtype))
        blank = jnp.zeros((*values.shape[:-1], self.n), values.dtype).at[..., places]
        return [blank.set(running_sum(values, index), mode="drop", unique_indices=True)]

    def results(self, index: Any, values: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((*values.shape[:-1], self.n), values.dtype)]

    def suits_native(self, n_runs: int, index: Any, values: Any) -> bool:
        return values.dtype.name in _NATIVE_TYPES

    def tangents(self, batch_rank: int, operands: Any, changes: Any) -> list[Any]:
        return self.on_runs(batch_rank, operands[0], changes[1])

    def cotangents(self, batch_rank: int, operands: Any, changes: Any) -> list[Any]:
        if changes[0] is None:
            return [None, None]
        return [None, *Gather(self.in_runs).on_runs(batch_rank, operands[0], *changes)]


def take(particles: Any, index: Array, *, in_runs: bool = False) -> Any:
    """Pick particles, on the last axis of each leaf, by indices that are known to be in range."""
    leaves, structure = jax.tree.flatten(particles)
    return jax.tree.unflatten(structure, Gather(in_runs)(index.astype(jnp.int32), *leaves))
