"""Where each unit's parameters lie in the vector of all. A lone series is one unit."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Group(NamedTuple):
    """The shared coordinates, which are one block, or the units' own, which are a block each.

    Attributes:
        rows: Which of a unit's coordinates belong to it.
    """

    rows: np.ndarray
    n_blocks: int

    def total(self, by_unit: np.ndarray) -> np.ndarray:
        """Sum over the units of each block."""
        shape = self.n_blocks, len(by_unit) // self.n_blocks, *by_unit.shape[1:]
        return by_unit.reshape(shape).sum(axis=1)

    def own(self, by_unit: np.ndarray) -> np.ndarray:
        """Select each block's own coordinates, from an array of (units, coordinates, ...)."""
        return by_unit[: self.n_blocks, self.rows]


class Blocks(NamedTuple):
    """The layout of a vector of parameters.

    Attributes:
        places: For each unit, the places of its coordinates in the vector.
        is_own: Which of those are its own. All the units share the others.
    """

    places: np.ndarray
    is_own: np.ndarray

    @classmethod
    def of(cls, entries: Iterable[tuple[int, bool]], n_units: int = 1) -> "Blocks":
        """Lay out arrays in turn. Each has a size, and a flag for one that every unit has."""
        places, owned, first = [], [], 0
        for size, is_own in entries:
            places.append(first + is_own * size * np.arange(n_units)[:, None] + np.arange(size))
            owned += [is_own] * size
            first += size * (n_units if is_own else 1)
        return cls(np.hstack(places), np.array(owned, bool))

    @property
    def groups(self) -> list[Group]:
        """The shared coordinates and the units' own, or whichever there are."""
        both = Group(~self.is_own, 1), Group(self.is_own, len(self.places))
        return [group for group in both if group.rows.any()]

    @property
    def kinds(self) -> np.ndarray:
        """For each place in the vector, which of a unit's coordinates it is."""
        return self.gathered(np.broadcast_to(np.arange(len(self.is_own)), self.places.shape))

    @property
    def is_first(self) -> np.ndarray:
        """For each unit's coordinates, whether no earlier unit has them."""
        return self.is_own | (np.arange(len(self.places)) == 0)[:, None]

    def gathered(self, by_unit: Any) -> Any:
        """Undo `vector[places]`, along the last two axes."""
        first = np.unique(self.places, return_index=True)[1]
        return by_unit.reshape(*by_unit.shape[:-2], self.places.size)[..., first]
