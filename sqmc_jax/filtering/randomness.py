"""Where a filter's uniforms come from. Each step has a seed of two words."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import as_key
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.kernels.ordering import argsort
from sqmc_jax.kernels.points import scrambled_sobol
from sqmc_jax.qmc.scrambling import hashed_bits, to_uniform

Points = Callable[[Array], Array]  # from a step's seed to its uniforms
PointSet = Callable[[int, int], Points]  # from their number and dimension


class StepSeeds(NamedTuple):
    """A filter's key, written out as seeds of shape (T, 2) so that some can be drawn anew."""

    seeds: Array


def check_key(key: Any) -> Array | StepSeeds:
    """Return a filter's key in a form that `step_seeds` takes."""
    return key if isinstance(key, StepSeeds) else as_key(key)


def step_seeds(key: Array | StepSeeds, t: Array) -> Array:
    """Return the seeds of the steps `t`. Each depends on the key and on its own step alone."""
    if isinstance(key, StepSeeds):
        return key.seeds
    if jax.random.key_data(key).shape != (2,):
        key = as_threefry(jax.random.bits(key, (2,), jnp.uint32))
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, t))


def as_threefry(seed: Array) -> Array:
    """Return the JAX key whose bits are a seed."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


class Purpose(enum.IntEnum):
    """What a side key is for."""

    SIMULATION = 0
    FORECAST = 1
    SMOOTHING = 2
    PILOT = 3
    RESIDUALS = 4


def side_key(key: Array, purpose: Purpose) -> Array:
    """Return a key that is independent of all that a filter draws from the same `key`."""
    return jax.random.fold_in(key, 2**31 - 1 - purpose)


def sobol_points(n: int, dim: int) -> Points:
    """Return a function from a seed to scrambled Sobol points of shape (dim, n).

    They stay in their natural order. Resampling pairs point k with a first coordinate in
    (k/n, (k+1)/n), which makes the whole a net of dimension `dim + 1` that needs no sorting.
    """
    return lambda seed: scrambled_sobol(seed, n, dim)


def random_points(n: int, dim: int) -> Points:
    """Return a function from a seed to independent uniforms of shape (dim, n)."""
    return lambda seed: draw_uniforms(jax.random.fold_in(as_threefry(seed), 0), (dim, n))


def hashed_points(n: int, dim: int) -> Points:
    """Uniforms that are quicker to compile and to draw, and independent enough for a pilot."""
    counters = jnp.arange(n * dim, dtype=jnp.uint32).reshape(dim, n)
    return lambda seed: to_uniform(hashed_bits(seed, counters))


def other_key(key: Any, number: int) -> Any:
    """Return a key or seeds of the same kind, for a run that checks another."""
    if isinstance(key, StepSeeds):
        return jax.tree.map(lambda seeds: seeds + np.uint32(number), key)
    return jax.random.fold_in(key, 2**30 + number)


def generator_of(key: Array, *place: int) -> np.random.Generator:
    """Return NumPy's generator for a known key, which has nothing to compile."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *place])


def shuffle(seed: Array, n: int) -> Array:
    """Return a random order of n things. It is quicker to compile than JAX's own."""
    return argsort(hashed_bits(seed, jnp.arange(n))[None])


def shuffled_points(key: Array, points: PointSet, n: int, dim: int) -> Array:
    """Return the points of one set as rows, in a random order."""
    seeds = step_seeds(key, jnp.arange(2))
    return points(n, dim)(seeds[0]).T[shuffle(seeds[1], n)]
