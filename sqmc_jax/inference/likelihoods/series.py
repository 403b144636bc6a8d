"""The likelihood of one series."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import MAX_PARTICLES, check_count, is_concrete
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.weighted import invert
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.following import remembering
from sqmc_jax.data.padding import padded, unpadded
from sqmc_jax.data.series import Data, own_length, telling_leaves
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import StepSeeds, as_threefry
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forms.feynman_kac import Model, lower, with_params
from sqmc_jax.inference.likelihoods.protocol import Params, Terms
from sqmc_jax.inference.likelihoods.whole import WholeLikelihood
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.proposals.automatic import fit_policy, twisted
from sqmc_jax.proposals.policy import Policy
from sqmc_jax.results import FilterResult
from sqmc_jax.smoothing.backward import pick
from sqmc_jax.smoothing.linear import completed
from sqmc_jax.smoothing.paths import trace_one_path


def filter_key(seeds: Array, data: Data) -> Array | StepSeeds:
    """Return the filter's key for these blocks, which share the steps evenly."""
    if len(seeds) == 1:
        return as_threefry(seeds[0])
    t = np.arange(len(data))
    keys = jax.vmap(jax.random.fold_in)(
        as_threefry(seeds[jnp.minimum(t * len(seeds) // own_length(data), len(seeds) - 1)]), t
    )
    return StepSeeds(jax.random.key_data(keys))


@compiled()
def _clock_after(bound: Bound) -> Any:
    return bound.prepare().clock


def _one_run(work: Callable[..., Any], given: Any, seed: Array, own: Any) -> Any:
    likelihood, shared = given
    return likelihood.map_units(work, shared, as_threefry(seed), own)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SeriesLikelihood(WholeLikelihood):
    """What is `last` in its terms is one of the last particles, drawn by its weight."""

    @classmethod
    def of(cls, model: Model, data: Any, n_particles: int, filter: FilterLike) -> Self:
        """Check a user's arguments."""
        form, data, *_ = bind(model, data)
        n_particles = check_count("n_particles", n_particles, maximum=MAX_PARTICLES)
        return cls(with_params(model, form.params), data, n_particles, as_filter(filter))

    def _run(self, key: Array | StepSeeds, params: Params) -> FilterResult:
        return self.filter._estimate(key, self.at(params), self.data, self.n_particles)

    def _run_and_path(self, seeds: Array, params: Params, key: Array) -> tuple[FilterResult, Any]:
        return self._run(filter_key(seeds, self.data), params), None

    def terms(self, seeds: Array, params: Params, key: Array) -> Terms:
        run, path = self._run_and_path(seeds, params, key)
        last = invert(run.state.log_weights, draw_uniforms(key, ()))  # where any path ends
        return Terms.of(run, self.n_particles, pick(run.state.particles, last), path)

    def log_estimate(self, key: Array, params: Params) -> Array:
        return self._run(key, params).log_likelihood

    def map_units(self, work: Callable[..., Any], shared: Any, key: Array, *own: Any) -> Any:
        found = work(shared, self, key, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], found)

    def map_runs(
        self,
        work: Callable[..., Any],
        shared: Any,
        seeds: np.ndarray,
        own: Any,
        devices: Any,
        cost: int,
    ) -> Iterator[Any]:
        runner = Runner(partial(_one_run, work), devices, Cost(self.n_particles, cost))
        return (found for found, _ in runner.chunks((self, shared), (seeds, own)))

    def padded(self) -> Self:
        if not self.filter._skips_padding:
            return self
        data = padded(self.data)
        return self.replace(model=self.model._resized(len(data)), data=data)

    def unpadded(self) -> Self:
        if self.data._length is None or not is_concrete(self.data):
            return self
        data = unpadded(self.data)
        return self.replace(model=self.model._resized(len(data)), data=data)

    def space(self, prior: Any, bounds: Mapping[str, Any]) -> Space:
        return Space(self.model, prior, bounds)

    def policy_at(self, params: Params) -> Policy:
        return fit_policy(Bound(lower(twisted(self.at(params))), self.data))

    @property
    def specimen(self) -> Self:
        return self.unpadded()

    @property
    def unit_names(self) -> Sequence[Any]:
        return ()

    @property
    def typical_length(self) -> int:
        return int(own_length(self.data))

    @property
    def identifying_arrays(self) -> list[Any]:
        return telling_leaves(self.unpadded().data)

    @property
    def clock(self) -> Clock:
        bound = Bound(lower(without_proposal(self.model)), self.data).padded()
        return remembering(jax.device_get(_clock_after(bound)), self.unpadded().data, None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithPath(SeriesLikelihood):
    """A likelihood that keeps, with each estimate, a path of the states from the same run."""

    def padded(self) -> Self:
        """A linear part is drawn given all the rows, so it can have no padding."""
        return self if self.model._lower()._structure.linear else super().padded()

    def _run_and_path(self, seeds: Array, params: Params, key: Array) -> tuple[FilterResult, Any]:
        given = filter_key(seeds, self.data), self.at(params), self.data, self.n_particles
        run: Any = self.filter(*given, record=Genealogy())
        path, key = (
            trace_one_path(key, run.history._held(self.data._length)),
            jax.random.fold_in(key, 1),
        )
        return run, completed(key, self.at(params), self.data, path)
