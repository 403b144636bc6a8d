"""A step's scrambled Sobol points."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from sqmc_jax.kernels.kernel import FEW, Kernel
from sqmc_jax.qmc.scrambling import hashed_bits, scramble, to_uniform
from sqmc_jax.qmc.sobol import reversed_directions, sobol_digits


@dataclasses.dataclass(frozen=True)
class SobolPoints(Kernel, name="sobol_points"):
    """From a seed of two words, the first n points in their natural order, as (dim, n)."""

    n: int
    dim: int
    dtype: np.dtype

    def plain(self, seed: Array) -> list[Array]:
        counters = jnp.arange(3 * self.dim, dtype=jnp.uint32).reshape(3, self.dim)
        bits = scramble(sobol_digits(self.n, self.dim), hashed_bits(seed, counters))
        return [to_uniform(bits)]

    def results(self, seed: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct((self.dim, self.n), self.dtype)]

    def settings(self, seed: Any) -> np.ndarray:
        return reversed_directions(self.dim, (self.n - 1).bit_length())

    def suits_native(self, n_runs: int, seed: Any) -> bool:
        return n_runs * self.n * self.dim > FEW


def scrambled_sobol(seed: Array, n: int, dim: int) -> Array:
    """Return such points."""
    return SobolPoints(n, dim, jnp.result_type(float))(seed)[0] if dim else jnp.zeros((0, n))
