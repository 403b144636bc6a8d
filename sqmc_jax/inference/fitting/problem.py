"""What is maximised, as a function of one unconstrained vector: a point."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled
from sqmc_jax.data.series import Data
from sqmc_jax.filtering.filters import FilterFunction, check_filter, for_likelihood
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import Model, with_params
from sqmc_jax.inference.target.parameters import Space, named_params, set_params
from sqmc_jax.inference.target.supports import onto


def static() -> Any:
    """Mark a field of a dataclass as no leaf."""
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A model with its data, its filter and the parameters that move. It is a pytree.

    Attributes:
        limits: The lows and highs that were found for positions in `space`, or None. They map a
            point to a position, and the space maps that to the parameters.
    """

    model: Any
    data: Data
    limits: Any
    space: Space = static()
    n_particles: int = static()
    filter: FilterFunction = static()

    def position(self, point: Array) -> Array:
        """Give the place of a point in the space."""
        return point if self.limits is None else onto(self.limits[0], self.limits[1], point)

    def values(self, point: Array) -> dict[str, Any]:
        """Give the parameters that move."""
        return self.space.values(self.position(point))

    def model_at(self, point: Array) -> Any:
        """Give the model with those."""
        return set_params(self.model, self.values(point))

    def log_prior(self, point: Array) -> Array:
        """Give the prior's log-density, or zero."""
        return self.space.log_prior(self.position(point))

    def is_inside(self, point: Array) -> Array:
        """Tell whether the parameters are strictly inside their ranges, rounding included."""
        position = self.position(point)
        inside = self.space.is_inside(position)
        if self.limits is None:
            return inside
        return inside & jnp.all((position > self.limits[0]) & (position < self.limits[1]))

    def run(self, key: Array, model: Model) -> Any:
        """Filter for the likelihood."""
        return for_likelihood(self.filter)(key, model, self.data, self.n_particles)

    def replace(self, **fields: Any) -> "Problem":
        """Give a copy with some fields changed."""
        return dataclasses.replace(self, **fields)


def pose(
    model: Model, data: Any, n_particles: int, bounds: Any, prior: Any, filter: FilterFunction
) -> Problem:
    """Check the arguments of `fit`. With neither bounds nor a prior, all parameters move."""
    check_filter(filter)
    form, data, _ = bind(model, data)
    if bounds is None and prior is None:
        bounds = dict.fromkeys(named_params(model), (None, None))
    space = Space(model, prior or {}, bounds or {})
    n_particles = checks.check_count("n_particles", n_particles, maximum=checks.MAX_PARTICLES)
    return Problem(with_params(model, form.params), data, None, space, n_particles, filter)


@compiled()
def values_at(problem: Problem, points: Any) -> Mapping[str, Any]:
    """Give the parameters for points along any leading axes."""
    rows = jax.vmap(problem.values)(points.reshape(-1, points.shape[-1]))
    return jax.tree.map(lambda x: x.reshape(*points.shape[:-1], *x.shape[1:]), rows)


@compiled()
def _flat_and_slopes(problem: Problem, point: Any) -> tuple[Array, Array]:
    def flat(point: Array) -> tuple[Array, Array]:
        return (jnp.concatenate([x.ravel() for x in jax.tree.leaves(problem.values(point))]),) * 2

    return jax.jacfwd(flat, has_aux=True)(point)[::-1]


def flat_and_slopes(problem: Problem, point: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the parameters as one vector, and its derivative in the point."""
    values, slopes = _flat_and_slopes(problem, np.asarray(point, float))
    return np.asarray(values, float), np.asarray(slopes, float)


def bounded_coordinates(problem: Problem, size: int) -> np.ndarray:
    """Tell which coordinates of a point are on a scale like a log or a logit."""
    here, there = (flat_and_slopes(problem, np.full(size, z))[1] for z in (0.0, 0.5))
    return ~np.all(np.isclose(here, there), axis=0)
