"""One series as an algorithm sees it: alone, or as a unit of a panel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.series import Data
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.panels.stacks import codes_of, key_of


@dataclasses.dataclass(frozen=True)
class Unit:
    """A lone series, with its model and whatever it goes on from."""

    model: Model
    data: Data
    start: Any

    def key(self, key: Array) -> Array:
        """Return its own key, from that of the call."""
        return key

    def changed(self, change: Callable[[Any], Any], params: Any) -> Any:
        """Apply a user's function to its params."""
        return change(params)


@dataclasses.dataclass(frozen=True)
class PanelUnit(Unit):
    """A unit of a panel. Its model has its own values of the params."""

    name: Any

    def key(self, key: Array) -> Array:
        return key_of(key, codes_of(self.name))

    def changed(self, change: Callable[[Any], Any], params: Any) -> Any:
        def own(leaf: Any) -> Any:
            if not is_by_unit(leaf):
                return leaf
            return leaf._for("what change gives", (self.name,))[self.name]

        return jax.tree.map(own, change(params), is_leaf=is_by_unit)
