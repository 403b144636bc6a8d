"""What a likelihood offers."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.numerics import is_float
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.results import FilterResult

Params = Mapping[str, Any]  # by name, those that differ from the model's own


class Terms(NamedTuple):
    """One run. The arrays have the units on their first axis, and a lone series is one unit.

    Attributes:
        by_unit: The log of each unit's estimate, or -inf if its weights all vanished.
        by_step: Each step's share of that. A unit that ends early has zeros after its end.
        is_undefined: Whether every particle of some step had a weight that was NaN.
        last: What is needed to go on from the end of the data.
        path: A path of the hidden states, if the likelihood keeps one.
    """

    by_unit: Array
    by_step: Array
    is_undefined: Array
    last: Any
    path: Any = None

    @classmethod
    def of(cls, run: FilterResult, n_particles: int, last: Any, path: Any = None) -> "Terms":
        """Take them from the run of one series."""
        is_undefined = (run.failed_at >= 0) & jnp.any(run.n_invalid == n_particles)
        return cls(
            run.log_likelihood[None], run.log_increments[None], is_undefined[None], last, path
        )


class Likelihood(Protocol):
    """A model with its data and its filter. It is a pytree, and `vmap` gives a batch of runs."""

    @property
    def is_exact(self) -> bool:
        """Whether a run draws nothing. Otherwise the exponential of its terms is unbiased."""

    def terms(self, seeds: Array, params: Params, key: Array) -> Terms:
        """Run the filter.

        Args:
            seeds: Its random numbers: two words for each block of steps, of each unit in turn.
            params: The parameters that differ from the model's own.
            key: Picks the particle and the path that are kept.
        """


class Draws(NamedTuple):
    """The uniforms that a particle takes at the start and in a later step, and what they make."""

    first: int
    later: int
    has_counts: bool

    @classmethod
    def of(cls, prepare: Any, *args: Any) -> "Draws":
        """Trace `prepare(*args)`, which lays a model out on its data."""
        found = []

        def measure(*args: Any) -> None:
            prepared: Prepared = prepare(*args)
            form, has_counts = (
                prepared.model,
                not all(map(is_float, jax.tree.leaves(prepared.state))),
            )
            found.append(cls(form.initial_dim or 0, form.transition_dim or 0, has_counts))

        jax.eval_shape(measure, *args)
        return found[0]

    @property
    def are_none(self) -> bool:
        """Whether the hidden states are known."""
        return self.first == self.later == 0
