"""What is maximised, as a function of one unconstrained vector: a point."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import sparse, special

from sqmc_jax._support.checks import is_concrete, is_eager
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax.filters.wrappers import FilterLike
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import named_params
from sqmc_jax.inference.likelihoods.panel import likelihood_of
from sqmc_jax.inference.likelihoods.whole import WholeLikelihood
from sqmc_jax.inference.target.evaluation import log_prior_of, values_of
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.supports import onto

_FAR_OUT, _INSIDE = 1e30, 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A likelihood with the parameters that move.

    Attributes:
        limits: The lows and highs that were found for positions in `space`, or None. They map a
            point to a position, and the space maps that to the parameters.
    """

    likelihood: WholeLikelihood
    limits: Any
    space: Space = static()

    def replace(self, **fields: Any) -> "Problem":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def with_likelihood(self, **fields: Any) -> "Problem":
        """Return a copy with some fields of the likelihood changed."""
        return self.replace(likelihood=self.likelihood.replace(**fields))

    def _limits_by_unit(self) -> Any:
        return self.with_limits().limits[:, self.space.blocks.places].swapaxes(0, 1)

    def map_units(self, work: Callable[..., Any], shared: Any, key: Array, own: Any) -> Any:
        """Do as the likelihood's `map_units` does, with the problem of each unit."""
        work = partial(_on_unit, work, self.space.of_unit())
        return self.likelihood.map_units(work, shared, key, (self._limits_by_unit(), own))

    def map_runs(
        self, work: Callable[..., Any], seeds: np.ndarray, points: np.ndarray, *how: Any
    ) -> Iterator[Any]:
        """Do as its `map_runs` does, with each unit's problem and its part of each point."""
        work, limits = partial(_on_unit, work, self.space.of_unit()), self._limits_by_unit()
        own = (
            np.broadcast_to(limits, (len(seeds), *limits.shape)),
            points[:, self.space.blocks.places],
        )
        return self.likelihood.map_runs(work, None, seeds, own, *how)

    def with_limits(self) -> "Problem":
        """Return infinite limits if there are none, so that one program serves with and without."""
        none = np.outer([-np.inf, np.inf], np.ones(self.space.size))
        return self.replace(limits=none) if self.limits is None else self

    def position(self, point: Array) -> Array:
        """Return the place of a point in the space."""
        return point if self.limits is None else onto(self.limits[0], self.limits[1], point)

    def values(self, point: Array) -> dict[str, Any]:
        """Return the parameters that move."""
        return self.space.values(self.position(point))

    def model_at(self, point: Array) -> Any:
        """Return the model with those."""
        return self.likelihood.at(self.values(point))

    def padded(self) -> "Problem":
        """Pad the data, so that other lengths share its programs."""
        return self.replace(likelihood=self.likelihood.padded())

    def log_prior(self, point: Array) -> Array:
        """Return the prior's log-density, or zero."""
        return self.space.log_prior(self.position(point))

    def log_priors(self, points: np.ndarray) -> np.ndarray:
        """Return it for each of some known points."""
        return log_prior_of(self.space, to_positions(self.limits, points)).astype(float)

    def is_inside(self, point: Array) -> Array:
        """Tell whether the parameters are strictly inside their ranges, rounding included."""
        position = self.position(point)
        inside = self.space.is_inside(position)
        if self.limits is None:
            return inside
        return inside & jnp.all((position > self.limits[0]) & (position < self.limits[1]))


def _on_unit(work: Any, space: Space, shared: Any, unit: Any, key: Array, own: Any) -> Any:
    return work(shared, Problem(unit, own[0], space), key, own[1])


def pose(
    model: Model, data: Any, n_particles: int, bounds: Any, prior: Any, filter: FilterLike
) -> Problem:
    """Check the arguments of `fit`. With neither bounds nor a prior, all parameters move."""
    likelihood = likelihood_of(model, data, n_particles, filter)
    if bounds is None and prior is None:
        bounds = dict.fromkeys(named_params(model), (None, None))
    return Problem(likelihood, None, likelihood.space(prior or {}, bounds or {}).for_search())


def values_at(problem: Problem, points: Any) -> Mapping[str, Any]:
    """Return the parameters for points along any leading axes."""
    if is_eager() and is_concrete(points):
        return values_of(problem.space, to_positions(problem.limits, np.asarray(points, float)))
    rows = jax.vmap(problem.values)(points.reshape(-1, points.shape[-1]))
    return jax.tree.map(lambda x: x.reshape(*points.shape[:-1], *x.shape[1:]), rows)


@compiled(0)
def _slopes(space: Space, limits: Array, points: Array) -> Array:
    def numbers(point: Array, limits: Array) -> Array:
        return ravel_pytree(space.values(onto(limits[0], limits[1], point)))[0]

    return jax.vmap(jax.jacfwd(numbers))(points, limits)


def _slopes_by_unit(problem: Problem, point: Any) -> np.ndarray:
    space, points = problem.space, np.asarray(point, float)[problem.space.blocks.places]
    return np.asarray(_slopes(space.of_unit(), problem._limits_by_unit(), points), float)


def slopes_at(problem: Problem, point: Any) -> Any:
    """Differentiate each number among the parameters in each coordinate, as a sparse matrix."""
    slopes, numbers = _slopes_by_unit(problem, point), problem.space.blocks_of_numbers
    places = np.broadcast_arrays(numbers.places[..., None], problem.space.blocks.places[:, None])
    kept = numbers.is_first[..., None] & (slopes != 0)
    shape = numbers.places.max() + 1, problem.space.size
    return sparse.csr_array((slopes[kept], [x[kept] for x in places]), shape)


def ranges_of(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Tell which coordinates are on a scale like a log or a logit, and which have any bound."""
    places = np.outer([0, 0.5, -_FAR_OUT, _FAR_OUT], np.ones(problem.space.size))
    here, there, *far = (_slopes_by_unit(problem, place) for place in places)
    bounded = ~np.all(np.isclose(here, there), axis=1)
    has_end = bounded | ~np.all(np.isclose(here, far), axis=(0, 2))
    return problem.space.blocks.gathered(bounded), problem.space.blocks.gathered(has_end)


def to_positions(limits: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """Do as `Problem.position` does, in double precision."""
    if limits is None:
        return points
    (low, high), (above, below) = limits, np.isfinite(limits)
    with np.errstate(all="ignore"):
        ways = (
            low + (high - low) * special.expit(points),
            low + np.exp(points),
            high - np.exp(points),
        )
    return np.select([above & below, above, below], ways, points)


def to_points(limits: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Undo `Problem.position`. A position on a limit goes a little inside."""
    if limits is None:
        return positions
    gaps = positions - limits[0], limits[1] - positions
    above, below = (np.log(np.where(gap > 0, gap, _INSIDE)) for gap in gaps)
    above, below = (np.where(np.isfinite(x), x, 0) for x in (above, below))
    has_low, has_high = np.isfinite(limits)
    return np.select([has_low, has_high], [above - below, below], positions)
