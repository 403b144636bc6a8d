"""A panel's parameters, made from those of one unit."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.contents import Digest
from sqmc_jax.data.by_unit import ByUnit, Names, is_by_unit
from sqmc_jax.data.panel import Naming
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.target.blocks import Blocks
from sqmc_jax.inference.target.parameters import Space


class PanelSpace(Space):
    """The shared parameters and every unit's own, in the order of their sorted names.

    Attributes:
        unit: The space of one unit. It has an equal share of the shared parameters' prior, so that
            whatever holds for the panel is a sum over the units.
        is_own: Which of that one's coordinates each unit has its own of.
        places: For each unit, where its coordinates are among the panel's.
    """

    def __init__(
        self, model: Model, of_unit: Model, names: Names, prior: Any, bounds: Mapping[str, Any]
    ) -> None:
        params, self.names = named_params(model), names
        unit, count = Space(of_unit, prior, bounds), len(names)
        self._own = {name for name in unit.shapes if is_by_unit(params[name])}
        for name in (shared := set(unit.shapes) - self._own):
            if any(map(is_by_unit, jax.tree.leaves(params[name], is_leaf=is_by_unit))):
                raise ValueError(
                    f"params[{name!r}] holds a ByUnit, which can move only as an entry of "
                    "params itself"
                )
        self.unit = unit.sharing(shared, 1 / count)
        self.shapes = {x: (count, *s) if x in self._own else s for x, s in unit.shapes.items()}
        entries = [(size, unit.name_of(x) in self._own) for x, size in unit.sizes.items()]
        self.places, self.is_own = Blocks.of(entries, count)
        self._identity = Digest([self.unit._identity, self.names, sorted(self._own)])

        def of_shared(values: dict[str, Any]) -> Any:
            return [
                x for entry, x in unit.log_priors(values).items() if unit.name_of(entry) in shared
            ]

        if prior and np.any(unit.is_read(of_shared) & self.is_own):
            raise ValueError(
                "the prior of a shared parameter cannot depend on a ByUnit, of which there are many"
            )

    def for_search(self) -> "PanelSpace":
        other = copy.copy(self)
        other.unit, other._identity = (
            self.unit.for_search(),
            Digest([self._identity, "for a search"]),
        )
        return other

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.places, self.is_own)

    @property
    def blocks_of_numbers(self) -> Blocks:
        entries = [(size, name in self._own) for name, size in self.unit.n_numbers.items()]
        return Blocks.of(entries, len(self.names))

    def of_unit(self) -> Space:
        return self.unit

    def values(self, position: Array) -> dict[str, Any]:
        rows = jax.vmap(self.unit.values)(jnp.asarray(position)[self.places])
        return {
            name: ByUnit._of(self.names, x.ndim - 1, x)
            if name in self._own
            else jax.tree.map(lambda x: x[0], x)
            for name, x in rows.items()
        }

    def arrays(self, params: Mapping[str, Any]) -> dict[str, Any]:
        own = {
            x: ByUnit(params[x])._for(repr(x), self.names).values for x in self._own if x in params
        }
        return super().arrays({**params, **own})

    def position(self, values: Mapping[str, Any]) -> Array:
        rows = {x: values[x].values if is_by_unit(values[x]) else values[x] for x in self.shapes}
        rows, axes = super().arrays(rows), {x: 0 if x in self._own else None for x in self.shapes}
        local = jax.vmap(self.unit.position, (axes,), axis_size=len(self.names))(rows)
        for k in np.flatnonzero(~np.isfinite(local).all(axis=1))[:1] if is_concrete(local) else ():
            with Naming() as naming, naming.unit(self.names[k]):
                self.unit.position({x: v[k] if x in self._own else v for x, v in rows.items()})
        return self.blocks.gathered(local)

    def is_inside(self, position: Array) -> Array:
        return jnp.all(jax.vmap(self.unit.is_inside)(position[self.places]))

    def log_prior(self, position: Array) -> Array:
        return jnp.sum(jax.vmap(self.unit.log_prior)(position[self.places]))

    def log_jacobian(self, position: Array) -> Array:
        return jnp.sum(jax.vmap(self.unit.log_jacobian)(position[self.places]))
