"""Where in its target each component of a flow goes: `Flow.to`."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax.dist.multinomial import SUM_TOLERANCE, Multinomial

Shape = tuple[int, ...]


class Route(Protocol):
    """A way from counts of some `shape` to counts in the target, which takes `dim` uniforms."""

    shape: Shape
    dim: int

    def __call__(self, count: Array, u: Array) -> Array: ...

    def faults(self) -> dict[str, Array]:
        """Tell what is wrong with any shares, as far as they are not NaN."""
        return {}


def read_indices(to: Any) -> Any:
    """Return an array of indices as nested tuples, which can be a static part of a model."""
    array = np.asarray(to)
    if array.dtype.kind not in "iu" or not array.size:
        raise TypeError(
            "a Flow's `to` must be an array of whole indices, or a function giving shares; "
            f"got {to!r}"
        )
    return tuple(map(read_indices, array)) if array.ndim else int(array)


class Straight(Route):
    """Each component to its own place, or all into one pool."""

    dim = 0

    def __init__(self, what: str, source: Shape | None, target: Shape | None) -> None:
        self.shape = (target or ()) if source is None else source
        if target not in (None, (), self.shape):
            raise ValueError(
                f"{what} cannot go from shape {source} to {target}; a flow can, with `to`"
            )

    def __call__(self, count: Array, u: Array) -> Array:
        return count


class ByIndex(Route):
    """Along the target's first axis, as the indices say. Any further axes are kept."""

    dim = 0

    def __init__(self, what: str, to: Any, source: Shape | None, target: Shape) -> None:
        self._to, self._length = np.array(to), target[0] if target else 0
        self.shape = (*self._to.shape, *target[1:])
        if not target or source not in (None, self.shape):
            raise ValueError(
                f"`to` of {what} has shape {self._to.shape}, but needs an index into the target, "
                f"of shape {target}, for each component of the source, of shape {source}"
            )
        if (wrong := self._to[(self._to < 0) | (self._to >= self._length)]).size:
            raise ValueError(
                f"`to` of {what} has the index {wrong[0]}, out of the range 0 to {self._length - 1}"
            )

    def __call__(self, count: Array, u: Array) -> Array:
        rows = jnp.unstack(count.reshape(self._to.size, *self.shape[self._to.ndim :]))
        senders = (np.flatnonzero(self._to == k) for k in range(self._length))
        return jnp.stack([sum((rows[k] for k in own), jnp.zeros_like(rows[0])) for own in senders])


class ByShares(Route):
    """Each individual by itself, with the chances that the shares give."""

    def __init__(self, what: str, shares: Any, source: Shape | None, target: Shape) -> None:
        shares, self._target = jnp.asarray(shares, float), target
        self.shape = shares.shape[: max(shares.ndim - len(target), 0)] if source is None else source
        if shares.shape != (wanted := (*self.shape, *target)):
            raise ValueError(
                f"the shares of {what} have shape {shares.shape}, but need the source's and then "
                f"the target's, {wanted}"
            )
        self._shares = shares.reshape(math.prod(self.shape), -1)
        self.dim = self._shares.size - len(self._shares)

    def faults(self) -> dict[str, Array]:
        return {
            "must not be negative": jnp.any(self._shares < 0),
            "must sum to one over the target": jnp.any(
                jnp.abs(self._shares.sum(axis=1) - 1) > SUM_TOLERANCE
            ),
        }

    def __call__(self, count: Array, u: Array) -> Array:
        counts = Multinomial(count.ravel(), self._shares).from_uniform(u)
        return jnp.where(jnp.any(counts < 0), -1, counts.sum(axis=0)).reshape(self._target)


def route_of(
    what: str, to: Any, source: Shape | None, target: Any, call: Callable[[Any], Any]
) -> Route:
    """Return a flow's route. `call` gives the value of one of the model's functions."""
    if to is None:
        return Straight(what, source, target)
    if callable(to):
        return ByShares(what, call(to), source, target)
    return ByIndex(what, to, source, target)
