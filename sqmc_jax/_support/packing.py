"""Stacking the arrays of a pytree that have one shape, so that one kernel serves them all.

A state with a hundred entries would take a hundred kernels, each compiled, for every operation on
it. XLA drops a stack of the rows of another, so code may unpack and pack again at no cost. A few
arrays are left apart, as they then fuse with their own arithmetic.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.compiling import static

Name = TypeVar("Name")
_MOST_APART = 10


def _groups(kinds: Mapping[Name, Hashable]) -> list[tuple[Name, ...]]:
    """Return the names of each kind that has many."""
    groups: dict[Hashable, list[Name]] = {}
    for name, kind in kinds.items():
        groups.setdefault(kind, []).append(name)
    return [tuple(names) for names in groups.values() if len(names) > _MOST_APART]


def _kind(leaf: Any) -> Hashable:
    return jnp.shape(leaf), jnp.result_type(leaf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """Stacks of a tree's leaves, with the places of those. A loop may put more axes in front."""

    stacks: list[Any]
    others: dict[int, Any]
    places: tuple[tuple[int, ...], ...] = static()
    ranks: tuple[int, ...] = static()
    structure: Any = static()

    def unpacked(self, unstack: Callable[..., Any]) -> Any:
        leaves = dict(self.others)
        for places, rank, stack in zip(self.places, self.ranks, self.stacks, strict=True):
            leaves.update(zip(places, unstack(stack, axis=stack.ndim - rank), strict=True))
        return jax.tree.unflatten(self.structure, [leaves[k] for k in range(len(leaves))])


def pack(tree: Any, kind: Any = jnp.generic, *, axis: int = 0) -> Any:
    """Return a pytree of fewer arrays, if it has many of one shape and of one type of this kind."""
    leaves, structure = jax.tree.flatten(tree)
    others = dict(enumerate(leaves))
    places = _groups(
        {k: _kind(x) for k, x in others.items() if jnp.issubdtype(jnp.result_type(x), kind)}
    )
    stacks = [jnp.stack([others.pop(k) for k in group], axis) for group in places]
    ranks = tuple(stack.ndim - axis for stack in stacks)
    return _Packed(stacks, others, tuple(places), ranks, structure) if places else tree


def pack_each(fields: dict[str, Any], axis: int = 0) -> dict[str, Any]:
    """Pack the values of a dict apart, so that stacks that were made apart can be used again."""
    return {name: pack(value, axis=axis) for name, value in fields.items()}


def unpack(tree: Any, unstack: Callable[..., Any] = jnp.unstack) -> Any:
    """Undo `pack`, wherever in a pytree it was used."""

    def is_packed(part: Any) -> bool:
        return isinstance(part, _Packed)

    return jax.tree.map(
        lambda x: x.unpacked(unstack) if is_packed(x) else x, tree, is_leaf=is_packed
    )


def unstack_on_host(stack: Any, axis: int) -> Any:
    """Return the rows of a known array, on its own device, with nothing to compile."""
    rows = list(np.moveaxis(np.asarray(stack), axis, 0))
    return jax.device_put(rows, stack.sharding if stack.committed else None)


def in_stacks(arrays: Mapping[Name, Any]) -> list[tuple[tuple[Name, ...], Any]]:
    """Stack arrays of which many have one shape, and each other by itself. Name the rows."""
    groups = _groups({name: _kind(x) for name, x in arrays.items()})
    stacked = {name for names in groups for name in names}
    groups += [(name,) for name in arrays if name not in stacked]
    return [(names, jnp.stack([arrays[name] for name in names])) for names in groups]


def each_stacked(function: Callable[..., Any], rows: Mapping[Name, tuple[Any, ...]]) -> Any:
    """Return `function(*row)` by name, in one call where many rows have the same shapes."""
    kinds = {
        name: (jax.tree.structure(row), *map(_kind, jax.tree.leaves(row)))
        for name, row in rows.items()
    }
    found: dict[Name, Any] = {}
    for names in _groups(kinds):
        stacked = jax.tree.map(lambda *column: jnp.stack(column), *(rows[name] for name in names))
        leaves, structure = jax.tree.flatten(jax.vmap(function)(*stacked))
        by_row = zip(*map(jnp.unstack, leaves), strict=True)
        found.update(zip(names, map(partial(jax.tree.unflatten, structure), by_row), strict=True))
    return {name: found[name] if name in found else function(*row) for name, row in rows.items()}


def map_stacked(function: Callable[..., Any], *trees: Any, kind: Any = jnp.generic) -> Any:
    """Return `jax.tree.map(function, *trees)`, by `each_stacked` for the leaves of this kind."""
    rows = dict(enumerate(zip(*map(jax.tree.leaves, trees), strict=True)))
    chosen = {k: row for k, row in rows.items() if jnp.issubdtype(jnp.result_type(row[0]), kind)}
    found = each_stacked(function, chosen)
    leaves = [found[k] if k in found else function(*row) for k, row in rows.items()]
    return jax.tree.unflatten(jax.tree.structure(trees[0]), leaves)
