"""A model's likelihood as a function of its parameters, as every method of inference sees it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import MAX_PARTICLES, check_count
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax._support.weighted import invert
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.following import remembering
from sqmc_jax.data.series import Data, own_length, telling_leaves
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.filters import FilterFunction, check_filter, for_likelihood
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.randomness import StepSeeds, as_threefry
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import Model, lower, with_params
from sqmc_jax.forms.params import set_params
from sqmc_jax.proposals.automatic import fit_policy, twisted, with_policy
from sqmc_jax.proposals.guard import Policy
from sqmc_jax.results import FilterResult
from sqmc_jax.smoothing.backward import pick
from sqmc_jax.smoothing.linear import completed
from sqmc_jax.smoothing.paths import trace_one_path

Params = Mapping[str, Any]  # by name, those that differ from the model's own


class Estimable(Protocol):
    """All that a step of PMMH asks of a likelihood."""

    def estimate(self, seeds: Array, params: Params, key: Array) -> tuple[Array, Any]:
        """Give the log of an estimate by the seeds of some blocks, and what is kept of its run."""


def filter_key(seeds: Array, data: Data) -> Array | StepSeeds:
    """Give the filter's key for these blocks, which share the steps evenly."""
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A model with its data and its filter. It is a pytree, and `vmap` gives a batch of runs."""

    model: Any
    data: Data
    n_particles: int = static()
    filter: FilterFunction = static()

    @classmethod
    def of(cls, model: Model, data: Any, n_particles: int, filter: FilterFunction) -> Self:
        """Check a user's arguments."""
        check_filter(filter)
        form, data, *_ = bind(model, data)
        n_particles = check_count("n_particles", n_particles, maximum=MAX_PARTICLES)
        return cls(with_params(model, form.params), data, n_particles, filter)

    def replace(self, **fields: Any) -> Self:
        """Give a copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def at(self, params: Params) -> Model:
        """Give the model with some parameters changed."""
        return set_params(self.model, params) if params else self.model

    def run(self, key: Array | StepSeeds, params: Params, **options: Any) -> FilterResult:
        """Filter for the likelihood and its terms by step."""
        filter = for_likelihood(self.filter)
        return filter(key, self.at(params), self.data, self.n_particles, **options)

    def _keeping(self, seeds: Array, params: Params, key: Array) -> tuple[FilterResult, Any]:
        return self.run(filter_key(seeds, self.data), params), None

    def estimate(self, seeds: Array, params: Params, key: Array) -> tuple[Array, Any]:
        run, path = self._keeping(seeds, params, key)
        return run.log_likelihood, path

    def estimate_to_end(self, seeds: Array, params: Params, key: Array) -> tuple[Array, Any]:
        """Give the same, but keep also one of the last particles, drawn by its weight."""
        run, path = self._keeping(seeds, params, key)
        last = invert(run.state.log_weights, draw_uniforms(key, ()))  # where any path ends
        return run.log_likelihood, (path, pick(run.state.particles, last))

    @property
    def specimen(self) -> "Likelihood":
        """That of one series, on which to try the model."""
        return self

    @property
    def marks(self) -> list[Any]:
        """The arrays that tell its data from others."""
        return telling_leaves(self.data)

    @property
    def clock(self) -> Clock:
        """Where its data end."""
        bound = Bound(lower(self.model), self.data)
        return remembering(jax.device_get(_clock_after(bound)), self.data, None)

    @property
    def looks_ahead(self) -> bool:
        """Whether its model is twisted."""
        return proposal_of(self.model).looks_ahead

    def policy_at(self, params: Params) -> Policy:
        """Fit a policy, which serves the parameters near these."""
        return fit_policy(Bound(lower(twisted(self.at(params))), self.data))

    def with_policy(self, policy: Policy | None) -> Self:
        """Give the same likelihood, twisted by a policy, or by one that each run fits anew."""
        return self.replace(model=with_policy(twisted(self.model), policy))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithPath(Likelihood):
    """A likelihood that keeps, with each estimate, a path of the states from the same run."""

    def _keeping(self, seeds: Array, params: Params, key: Array) -> tuple[FilterResult, Any]:
        run: Any = self.run(filter_key(seeds, self.data), params, history=Genealogy())
        path, key = trace_one_path(key, run.history), jax.random.fold_in(key, 1)
        return run, completed(key, self.at(params), self.data, path)


class ToEnd(NamedTuple):
    """A likelihood that keeps, with each estimate, any path and a last state to forecast from."""

    likelihood: Likelihood

    def estimate(self, seeds: Array, params: Params, key: Array) -> tuple[Array, Any]:
        return self.likelihood.estimate_to_end(seeds, params, key)

    def with_policy(self, policy: Policy) -> "ToEnd":
        return ToEnd(self.likelihood.with_policy(policy))
