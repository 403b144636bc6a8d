"""One series as an algorithm sees it: alone, or as a unit of a panel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.padding import lengthened, room_for, with_padded_tables
from sqmc_jax.data.series import Data
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.panels.stacks import PAID, codes_of, key_of


@dataclasses.dataclass(frozen=True)
class Unit:
    """A lone series, with its model and whatever it goes on from."""

    model: Model
    data: Data
    start: Any

    def key(self, key: Array) -> Array:
        """Return its own key, from that of the call."""
        return key

    def padded(self) -> Data:
        """Return its data, with any gaps at the end that let it share programs with other units."""
        return self.data

    def cut(self, series: Any, *, axis: int = 0, shorter: int = 0) -> Any:
        """Drop the rows of that padding from some results, which may be `shorter` than the data."""
        return series

    def changed(self, change: Callable[[Any], Any], params: Any) -> Any:
        """Apply a user's function to its params."""
        return change(params)


@dataclasses.dataclass(frozen=True)
class PanelUnit(Unit):
    """A unit of a panel. Its model has its own values of the params."""

    name: Any

    def key(self, key: Array) -> Array:
        return key_of(key, codes_of(self.name))

    def padded(self) -> Data:
        data = self.data
        # A hand-written form need not know what a gap is, and rows that follow a run are first to
        # be matched to it.
        is_by_hand = self.model._lower()._structure.observe is None
        if is_by_hand or self.start is not None or not is_concrete(data):
            return data
        length = room_for(len(data), *PAID)
        longer: Any = with_padded_tables(lengthened(data, length))
        if data.y is not None:
            longer.y[len(data) :] = np.nan
        if data._index is not None:
            longer._index = data._index[np.minimum(np.arange(length), len(data) - 1)]
        return longer

    def cut(self, series: Any, *, axis: int = 0, shorter: int = 0) -> Any:
        index = (*[slice(None)] * axis, slice(len(self.data) - shorter))
        return jax.tree.map(lambda x: (np.asarray(x) if is_concrete(x) else x)[index], series)

    def changed(self, change: Callable[[Any], Any], params: Any) -> Any:
        def own(leaf: Any) -> Any:
            if not is_by_unit(leaf):
                return leaf
            return leaf._for("what change gives", (self.name,))[self.name]

        return jax.tree.map(own, change(params), is_leaf=is_by_unit)
