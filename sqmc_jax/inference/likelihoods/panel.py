"""The likelihood of a panel, made from that of one unit."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import MAX_PARTICLES, check_count
from sqmc_jax.data.panel import Panel
from sqmc_jax.data.series import telling_leaves
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.inference.likelihoods.protocol import Params, Terms
from sqmc_jax.inference.likelihoods.series import SeriesLikelihood
from sqmc_jax.inference.likelihoods.whole import WholeLikelihood
from sqmc_jax.inference.target.panel_parameters import PanelSpace
from sqmc_jax.panels.results import total_of
from sqmc_jax.panels.stacks import Stack, bind_panel, key_of, map_bound, member
from sqmc_jax.proposals.automatic import PILOT_COST, fit_policy, twisted


def _clock_of_unit(_: None, model: Model, row: Stack) -> Any:
    return Bound(lower(model), row.data).prepare().clock


def _on_unit(work: Callable[..., Any], given: Any, model: Model, row: Stack, *own: Any) -> Any:
    blank, shared, key = given
    return work(shared, blank.replace(model=model, data=row.data), key_of(key, row.codes), *own)


def _by_seed(work: Callable[..., Any], given: Any, *rest: Any) -> Any:
    return _on_unit(work, (*given[:2], as_threefry(given[2])), *rest)


def _terms(_: None, unit: SeriesLikelihood, __: Array, seeds: Array, key: Array) -> Terms:
    by_unit, by_step, is_undefined, last, _ = unit.terms(seeds, {}, key)
    return Terms(
        jnp.nan_to_num(by_unit[0], nan=-jnp.inf, neginf=-jnp.inf), by_step[0], is_undefined[0], last
    )


def _log_estimate(_: None, unit: SeriesLikelihood, key: Array) -> Array:
    return unit.log_estimate(key, {})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelLikelihood(WholeLikelihood):
    """Its model is `in_order`, and its data are `Stacks`."""

    @classmethod
    def of(cls, model: Model, data: Panel, n_particles: int, filter: FilterLike) -> Self:
        """Check a user's arguments."""
        n_particles = check_count("n_particles", n_particles, maximum=MAX_PARTICLES)
        model, stacks = bind_panel(model, data, most=max(len(data[name]) for name in data))
        return cls(model, stacks, n_particles, as_filter(filter))

    def _map(self, work: Any, shared: Any, key: Any, own: Any, devices: Any = None) -> Any:
        given = SeriesLikelihood(None, None, self.n_particles, self.filter), shared, key
        parts = self.data.by_stack(work, given, self.model, own, self.n_particles, devices)
        return self.data.joined(parts)

    def map_units(self, work: Callable[..., Any], shared: Any, key: Array, *own: Any) -> Any:
        return self._map(partial(_on_unit, work), shared, key, own)

    def map_runs(
        self,
        work: Callable[..., Any],
        shared: Any,
        seeds: np.ndarray,
        own: Any,
        devices: Any,
        cost: int,
    ) -> Iterator[Any]:
        by_seed = partial(_by_seed, work)
        for k, seed in enumerate(seeds):
            row = jax.tree.map(lambda x, k=k: x[k], own)
            yield jax.tree.map(lambda x: x[None], self._map(by_seed, shared, seed, (row,), devices))

    def terms(self, seeds: Array, params: Params, key: Array) -> Terms:
        count = len(self.unit_names)
        own = seeds.reshape(count, -1, 2), jax.random.split(key, count)
        return self.replace(model=self.at(params)).map_units(_terms, None, key, *own)

    def log_estimate(self, key: Array, params: Params) -> Array:
        return total_of(self.replace(model=self.at(params)).map_units(_log_estimate, None, key))

    def space(self, prior: Any, bounds: Mapping[str, Any]) -> PanelSpace:
        return PanelSpace(self.model, self.specimen.model, self.data.names, prior, bounds)

    def policy_at(self, params: Params) -> Any:
        return map_bound(fit_policy, twisted(self.at(params)), self.data, PILOT_COST)

    @property
    def specimen(self) -> SeriesLikelihood:
        model = member(self.model, self.data.longest)
        return SeriesLikelihood(model, self.data.specimen, self.n_particles, self.filter)

    @property
    def unit_names(self) -> Sequence[Any]:
        return self.data.names

    @property
    def typical_length(self) -> int:
        return int(np.median([place.length for place in self.data.places]))

    @property
    def identifying_arrays(self) -> list[Any]:
        return [x for own in self.data.stacks for x in (*own[:2], *telling_leaves(own.data))]

    @property
    def clock(self) -> Any:
        parts = self.data.by_stack(_clock_of_unit, None, self.model, (), 1, tuple(jax.devices()))
        return self.data.by_name(parts)


def likelihood_of(model: Model, data: Any, n_particles: int, filter: Any) -> WholeLikelihood:
    """Check a user's arguments, whose data may be a series or a panel."""
    kind = PanelLikelihood if isinstance(data, Panel) else SeriesLikelihood
    return kind.of(model, data, n_particles, filter)
