"""Point sets that are made from others: from a user's function, and in a random order."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax.filtering.randomness import Points, PointSet, as_threefry, shuffle

PointFunction = Callable[[Array, int, int], Array]  # from a key, n and dim to points (n, dim)


@dataclasses.dataclass(frozen=True)
class GivenPoints:
    """The points of a user's function."""

    function: PointFunction

    def _draw(self, key: Array, n: int, dim: int) -> Array:
        points = jnp.asarray(self.function(key, n, dim), float)
        if points.shape != (n, dim):
            raise ValueError(
                f"points(key, {n}, {dim}) must return an array of shape ({n}, {dim}), got "
                f"{points.shape}"
            )
        return points

    def _check(self, n: int, dim: int) -> None:
        """Try the function on two known keys, as the filter's own are traced."""
        with jax.ensure_compile_time_eval():
            tries = [self._draw(jax.random.key(k), n, dim) for k in range(2)]
        if not is_concrete(tries):
            return
        first, second = both = np.array(tries)
        if not np.all((both >= 0) & (both <= 1)):
            raise ValueError(
                f"points must lie between 0 and 1, but they run from {both.min():g} to "
                f"{both.max():g}"
            )
        if (fixed := np.flatnonzero(np.all(np.sort(first, 0) == np.sort(second, 0), 0))).size:
            warn(
                f"coordinate {fixed[0]} of the points takes the same values with every key, so the "
                "likelihood is biased: shift or scramble them by the key",
                UserWarning,
            )

    def sample(self, n: int) -> list[float]:
        """Return a few of its numbers, by which it can be told in another process."""
        return np.round(np.asarray(self._draw(jax.random.key(0), n, 2), float)[:2], 4).tolist()

    def __call__(self, n: int, dim: int) -> Points:
        if not dim:
            return lambda seed: jnp.zeros((0, n))
        self._check(n, dim)
        edge = jnp.finfo(jnp.result_type(float)).epsneg

        def points(seed: Array) -> Array:
            """A quantile at 0 or 1 may be infinite, so those move inside."""
            key = jax.random.fold_in(as_threefry(seed), 0)
            return jnp.clip(self._draw(key, n, dim), edge, 1 - edge).T

        return points


@dataclasses.dataclass(frozen=True)
class Shuffled:
    """Another set's points in a random order.

    In their own order, a particle that kept its place would get a like point at every step.

    References:
        Ormoneit, Lemieux and Fleet (2001), Lattice particle filters.
    """

    points: PointSet

    def __call__(self, n: int, dim: int) -> Points:
        ordered = self.points(n, dim)

        def points(seed: Array) -> Array:
            own = jax.random.key_data(jax.random.fold_in(as_threefry(seed), 2))
            return ordered(seed)[:, shuffle(own, n)]

        return points
