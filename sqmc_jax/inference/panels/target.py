"""A panel's parameters and likelihood, made from those of one unit."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import MAX_PARTICLES, check_count, is_concrete
from sqmc_jax._support.contents import Digest
from sqmc_jax.data.by_unit import ByUnit, is_by_unit
from sqmc_jax.data.panel import Naming
from sqmc_jax.data.series import telling_leaves
from sqmc_jax.filtering.filters import FilterFunction, check_filter
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.target.likelihood import Likelihood, Params
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.panels.filtering import fit_policies
from sqmc_jax.panels.stacks import Stack, bind_panel, member


def _clock_of_unit(_: None, model: Model, row: Stack) -> Any:
    return Bound(lower(model), row.data).prepare().clock


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelLikelihood(Likelihood):
    """Its model is `in_order`, and its data are `Stacks`."""

    data: Any

    @classmethod
    def of(cls, model: Model, data: Any, n_particles: int, filter: FilterFunction) -> Self:
        check_filter(filter)
        n_particles = check_count("n_particles", n_particles, maximum=MAX_PARTICLES)
        model, stacks = bind_panel(model, data, most=max(len(data[name]) for name in data))
        return cls(model, stacks, n_particles, filter)

    @property
    def specimen(self) -> Likelihood:
        model = member(self.model, self.data.longest)
        return Likelihood(model, self.data.specimen, self.n_particles, self.filter)

    @property
    def marks(self) -> list[Any]:
        return [x for own in self.data.stacks for x in (*own[:2], *telling_leaves(own.data))]

    @property
    def clock(self) -> Any:
        devices = tuple(jax.devices())
        return self.data.by_name(
            self.data.by_stack(_clock_of_unit, None, self.model, (), 1, devices)
        )

    def policy_at(self, params: Params) -> Any:
        return fit_policies(self.at(params), self.data)


class PanelSpace(Space):
    """The shared parameters and every unit's own, in the order of their sorted names.

    Attributes:
        unit: The space of one unit. It has an equal share of the shared parameters' prior, so that
            whatever holds for the panel is a sum over the units.
        is_own: Which of that one's coordinates each unit has its own of.
        places: For each unit, where its coordinates are among the panel's.
    """

    def __init__(self, likelihood: PanelLikelihood, prior: Any, bounds: Mapping[str, Any]) -> None:
        params, self.names = named_params(likelihood.model), likelihood.data.names
        unit, count = Space(likelihood.specimen.model, prior, bounds), len(self.names)
        self._own = {name for name in unit.shapes if is_by_unit(params[name])}
        for name in (shared := set(unit.shapes) - self._own):
            if any(map(is_by_unit, jax.tree.leaves(params[name], is_leaf=is_by_unit))):
                raise ValueError(
                    f"params[{name!r}] holds a ByUnit, which can move only as an entry of "
                    "params itself"
                )
        self.unit = unit.sharing(shared, 1 / count)
        self.shapes = {x: (count, *s) if x in self._own else s for x, s in unit.shapes.items()}
        places, owned = [], []
        self._size = 0
        for entry, size in unit.sizes.items():
            is_own = unit.name_of(entry) in self._own
            places.append(self._size + is_own * size * np.arange(count)[:, None] + np.arange(size))
            owned += [is_own] * size
            self._size += size * (count if is_own else 1)
        self.places, self.is_own = np.hstack(places), np.array(owned)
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
        return self._size

    @property
    def kinds(self) -> np.ndarray:
        return self.gathered(np.broadcast_to(np.arange(self.unit.size), self.places.shape))

    def gathered(self, local: Any) -> Any:
        """Undo `position[places]`."""
        first = np.unique(self.places, return_index=True)[1]
        return local.reshape(*local.shape[:-2], -1)[..., first]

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
        return self.gathered(local)

    def is_inside(self, position: Array) -> Array:
        return jnp.all(jax.vmap(self.unit.is_inside)(position[self.places]))

    def log_prior(self, position: Array) -> Array:
        return jnp.sum(jax.vmap(self.unit.log_prior)(position[self.places]))

    def log_jacobian(self, position: Array) -> Array:
        return jnp.sum(jax.vmap(self.unit.log_jacobian)(position[self.places]))
