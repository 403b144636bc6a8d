"""What is maximised, as a function of one unconstrained vector: a point."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.compiling import compiled, static
from sqmc_jax.filtering.filters import FilterFunction
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.target.likelihood import Likelihood
from sqmc_jax.inference.target.parameters import Space, named_params
from sqmc_jax.inference.target.supports import onto


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem(Likelihood):
    """A likelihood with the parameters that move.

    Attributes:
        limits: The lows and highs that were found for positions in `space`, or None. They map a
            point to a position, and the space maps that to the parameters.
    """

    limits: Any
    space: Space = static()

    def position(self, point: Array) -> Array:
        """Give the place of a point in the space."""
        return point if self.limits is None else onto(self.limits[0], self.limits[1], point)

    def values(self, point: Array) -> dict[str, Any]:
        """Give the parameters that move."""
        return self.space.values(self.position(point))

    def model_at(self, point: Array) -> Any:
        """Give the model with those."""
        return self.at(self.values(point))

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


def pose(
    model: Model, data: Any, n_particles: int, bounds: Any, prior: Any, filter: FilterFunction
) -> Problem:
    """Check the arguments of `fit`. With neither bounds nor a prior, all parameters move."""
    likelihood = Likelihood.of(model, data, n_particles, filter)
    if bounds is None and prior is None:
        bounds = dict.fromkeys(named_params(model), (None, None))
    return Problem(**vars(likelihood), limits=None, space=Space(model, prior or {}, bounds or {}))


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
