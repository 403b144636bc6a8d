"""Scrambled Sobol points.

References:
    Joe and Kuo (2008) for the direction numbers, read through SciPy; Owen (1995) for
    nested scrambling.
"""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from sqmc_jax._support.checks import MAX_PARTICLES, as_key, check_count, check_point_set
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax.qmc.scrambling import scramble, to_uniform


@lru_cache(maxsize=32)
def reversed_directions(dim: int, n_bits: int) -> np.ndarray:
    """Return the first direction numbers with their digits reversed, as (dim, n_bits)."""
    engine = qmc.Sobol(dim, scramble=False, bits=32)
    directions = np.zeros((dim, n_bits), np.uint32)
    for bit in range(n_bits):
        # SciPy goes in Gray-code order: consecutive points differ by one direction number.
        if skip := 2**bit - 1 - engine.num_generated:
            if skip < 0:
                engine.reset()
                skip = 2**bit - 1
            engine.fast_forward(skip)
        before, after = (engine.random(2) * 2.0**32).astype(np.uint32)
        for digit in range(bit + 1):
            directions[:, bit] |= (((before ^ after) >> (31 - digit)) & 1) << digit
    return directions


def sobol_digits(n_points: int, dim: int) -> Array:
    """Return the unscrambled points in natural order, as `scramble` takes them: (dim, n)."""
    digits = jnp.zeros((dim, n_points), jnp.uint32)
    if dim == 0:
        return digits
    index = jnp.arange(n_points, dtype=jnp.uint32)
    for bit, direction in enumerate(reversed_directions(dim, (n_points - 1).bit_length()).T):
        digits ^= ((index >> bit) & 1) * direction[:, None]
    return digits


@partial(jax.jit, static_argnums=(1, 2))
def _scrambled_points(key: Array, n_points: int, dim: int) -> Array:
    seeds = jax.random.bits(key, (3, dim), jnp.uint32)
    return to_uniform(scramble(sobol_digits(n_points, dim), seeds)).T


@standard_promotion
def sobol(key: Array, n_points: int, dim: int) -> Array:
    """Draw the first points of a Sobol sequence with nested scrambling.

    Each point is uniform on the open unit cube, so averages over them are unbiased for
    any `n_points`. Powers of two are best: only they are balanced in every direction.

    Args:
        key: A JAX key, which picks the scramble.
        n_points: The number of points.
        dim: Their dimension, at most 21,201.

    Returns:
        An array of shape (n_points, dim), strictly inside (0, 1).

    Example:
        >>> points = sobol(jax.random.key(0), 1024, 2)
        >>> round(float(points.prod(axis=1).mean()), 3)
        0.25

    References:
        Joe and Kuo (2008), Constructing Sobol sequences with better two-dimensional projections;
        Owen (1995), Randomly permuted (t, m, s)-nets and (t, s)-sequences.
    """
    n_points = check_count("n_points", n_points, maximum=MAX_PARTICLES)
    dim = check_count("dim", dim)
    check_point_set(n_points, dim)
    return _scrambled_points(as_key(key), n_points, dim)
