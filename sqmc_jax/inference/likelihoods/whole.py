"""What the likelihoods of a whole series and of a whole panel share."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from sqmc_jax._support.compiling import static
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of, with_policy
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.filters.wrappers import as_filter
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.forms.params import set_params
from sqmc_jax.inference.likelihoods.protocol import Draws, Params, Terms
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.proposals.automatic import twisted


@dataclasses.dataclass(frozen=True)
class WholeLikelihood(abc.ABC):
    """The `Likelihood` of all the data, as a product over independent units."""

    model: Any
    data: Any
    n_particles: int = static()
    filter: BaseFilter = static()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A released pickle has its filter as a function."""
        vars(self).update(fields, filter=as_filter(fields["filter"]))

    @abc.abstractmethod
    def terms(self, seeds: Array, params: Params, key: Array) -> Terms:
        """Run the filter of every unit."""

    @abc.abstractmethod
    def log_estimate(self, key: Array, params: Params) -> Array:
        """Estimate the log-likelihood, as `log_likelihood` does with this key."""

    @abc.abstractmethod
    def map_units(self, work: Callable[..., Any], shared: Any, key: Array, *own: Any) -> Any:
        """Compute `work(shared, unit, key, *own)` for each unit, inside a program.

        Each gets its own likelihood and key. `own` and the results have the units on a first axis.
        """

    @abc.abstractmethod
    def map_runs(
        self,
        work: Callable[..., Any],
        shared: Any,
        seeds: np.ndarray,
        own: Any,
        devices: Any,
        cost: int,
    ) -> Iterator[Any]:
        """Yield `map_units` for each seed and row of `own`, some rows at a time, outside `jit`.

        The `cost` of a run is its number of uniforms.
        """

    @abc.abstractmethod
    def space(self, prior: Any, bounds: Mapping[str, Any]) -> Space:
        """Return the parameters that are named."""

    @abc.abstractmethod
    def policy_at(self, params: Params) -> Any:
        """Fit a policy, which serves the parameters near these."""

    @property
    @abc.abstractmethod
    def specimen(self) -> "WholeLikelihood":
        """That of one series, on which to try the model."""

    @property
    @abc.abstractmethod
    def unit_names(self) -> Sequence[Any]:
        """Those of a panel's units, or none."""

    @property
    @abc.abstractmethod
    def typical_length(self) -> int:
        """The median number of steps in a unit."""

    @property
    @abc.abstractmethod
    def identifying_arrays(self) -> list[Any]:
        """The arrays that tell its data from others."""

    @property
    @abc.abstractmethod
    def clock(self) -> Any:
        """Where its data end."""

    def padded(self) -> Self:
        """Return it with known data padded, so that other lengths share its programs."""
        return self

    def unpadded(self) -> Self:
        """Undo that."""
        return self

    def replace(self, **fields: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def at(self, params: Params) -> Model:
        """Return the model with some parameters changed."""
        return set_params(self.model, params) if params else self.model

    @property
    def draws(self) -> Draws:
        """What a particle takes."""
        return Draws.of(Bound.prepare, Bound(lower(self.specimen.model), self.specimen.data))

    @property
    def is_exact(self) -> bool:
        return self.draws.are_none

    @property
    def looks_ahead(self) -> bool:
        """Whether its model is twisted."""
        return proposal_of(self.model).looks_ahead

    def with_policy(self, policy: Any) -> Self:
        """Return the same likelihood, twisted by a policy, or by one that each run fits anew."""
        return self.replace(model=with_policy(twisted(self.model), policy))
