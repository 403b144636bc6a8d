"""Where the individuals of a compartment model are, and what is about to become of them.

A compartment whose wait has stages keeps its total under its own name, and the counts of all but
the first stage under a hidden one.
"""

import functools
import operator
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.numerics import is_float, is_saturated
from sqmc_jax._support.packing import each_stacked, map_stacked, pack

Arrays = dict[str, Array]
_HIDDEN = " (later stages)"


def later_stages(name: str) -> str:
    """Return the name of a compartment's hidden entry."""
    return name + _HIDDEN


def shown(state: Arrays) -> Arrays:
    """Return a state without its hidden entries."""
    return {name: x for name, x in state.items() if not name.endswith(_HIDDEN)}


def shown_state(p: Any, state: Arrays) -> Arrays:
    """Do that as a form's `report`."""
    return shown(state)


def as_floats(state: Arrays) -> Arrays:
    """Return a state as a model's functions see it, so that products of counts cannot overflow."""
    return map_stacked(lambda count: count.astype(float), shown(state), kind=jnp.integer)


def by_stage(state: Arrays, name: str) -> list[Array]:
    """Return the counts in each stage of a compartment."""
    later = list(jnp.unstack(state[later_stages(name)])) if later_stages(name) in state else []
    return [functools.reduce(operator.sub, later, state[name]), *later]


def is_lost(state: Any) -> Array:
    """Tell whether any count has overflowed, or is negative as after an impossible rate."""
    counts = (x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.integer))
    faults = (((count < 0) | is_saturated(count)).any() for count in counts)
    return functools.reduce(operator.or_, faults, cast(Array, np.False_))


def fitted(what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return a rate or a share as floats, if it broadcasts to the shape of its compartment."""
    array = jnp.asarray(value, float)
    if array.ndim > len(shape) or any(
        own not in (1, wanted) for own, wanted in zip(array.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{what} has shape {array.shape}, but its compartment {shape}")
    return array


def _changed(count: Array, gains: list[Array], losses: list[Array]) -> Array:
    return functools.reduce(operator.sub, losses, sum(gains, count))


class Moves:
    """Gathers the moves of individuals that all happen at once, and then makes them."""

    def __init__(self, state: Mapping[str, Array]) -> None:
        self._state, self._counts = dict(state), list[Array]()
        self._changes: dict[Any, tuple[Array, list[Array], list[Array]]] = {}
        for name, x in shown(self._state).items():
            if not is_float(x):
                self._changes[name, 0] = x, [], []
                later = enumerate(by_stage(self._state, name)[1:], 1)
                self._changes.update(((name, k), (own, [], [])) for k, own in later)

    def _note(self, side: int, name: str, stage: int, count: Array) -> None:
        for place in dict.fromkeys([0, stage]):  # the first place has the total
            self._changes[name, place][side].append(count)  # type: ignore[union-attr]

    def watch(self, count: Array) -> Array:
        """Note a count that is -1 if it could not be drawn."""
        self._counts.append(count)
        return count

    def take(self, name: str, count: Array, stage: int = 0) -> None:
        """Take individuals out of a stage of a compartment."""
        self._note(2, name, stage, count)

    def add(self, name: str, count: Array, stage: int = 0) -> None:
        """Put individuals into one. A compartment of one number pools an array of them."""
        self._note(1, name, stage, count.sum() if self._state[name].ndim < count.ndim else count)

    def made(self) -> Arrays:
        """Return the new state. All counts are -1 if any is, or was, impossible."""
        places = each_stacked(_changed, self._changes)
        counts = {name: x for (name, stage), x in places.items() if not stage}
        for name in [name for name in counts if later_stages(name) in self._state]:
            later = range(1, len(self._state[later_stages(name)]) + 1)
            counts[later_stages(name)] = jnp.stack([places[name, stage] for stage in later])
        lost = is_lost([pack(self._counts), pack(self._state, jnp.integer), pack(counts)])
        return self._state | map_stacked(lambda count: jnp.where(lost, -1, count), counts)
