"""Picking particles by index.

XLA would fuse this into the model's arithmetic, and on a CPU none of that would then be vectorised.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from sqmc_jax.kernels.kernel import FEW, Kernel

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
    """From a vector of indices and some arrays, the entries of each along its last axis."""

    def plain(self, index: Array, *arrays: Array) -> list[Array]:
        return [take_rows(x, index) for x in arrays]

    def results(self, index: Any, *arrays: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((*x.shape[:-1], *index.shape), x.dtype) for x in arrays]

    def suits_native(self, n_runs: int, index: Any, *arrays: Any) -> bool:
        n_entries = n_runs * sum(x.size for x in self.results(index, *arrays))
        return n_entries > FEW and all(x.dtype.name in _NATIVE_TYPES for x in arrays)

    def tangents(self, plain: Callable[..., Any], operands: Any, changes: Any) -> list[Any]:
        return [None if x is None else plain(operands[0], x)[0] for x in changes[1:]]


def take(particles: Any, index: Array) -> Any:
    """Pick particles, on the last axis of each leaf, by indices that are known to be in range."""
    leaves, structure = jax.tree.flatten(particles)
    return jax.tree.unflatten(structure, Gather()(index.astype(jnp.int32), *leaves))
