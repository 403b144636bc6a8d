"""The inverse CDF of the weights, in fixed point.

Weights become integer masses, so that their sums are exact in any order and a particle of
weight zero owns an empty interval. The unit interval becomes `n << shift` integers, cut
into n strata with one point in each. The points are sorted by construction, and the number
of them below any position has a closed form, so inversion takes linear time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax.qmc.scrambling import mix
from sqmc_jax.resampling import cpu, pairs


def stratum_bits(n: int, dtype: np.dtype) -> int:
    """Give log2 of the length of a stratum."""
    return (31 if np.dtype(dtype).itemsize == 4 else 52) - (n - 1).bit_length()


def _mass_type(real: np.dtype) -> np.dtype:
    return np.dtype(np.uint64 if real == np.float64 else np.uint32)


def mass_per_weight(n: int, total: Array) -> Array:
    """Give the factor that makes weights with this total just about fill the n strata.

    The total is rounded up to nine bits. Its last bits depend on the order of summation, which
    `vmap` changes, and through the masses they would change the ancestors.
    """
    dtype = _mass_type(total.dtype)
    dropped = dtype.type(2 ** (jnp.finfo(total.dtype).nmant - 8) - 1)
    bits = (lax.bitcast_convert_type(total, dtype) + dropped) & ~dropped
    return float(n << stratum_bits(n, dtype)) / lax.bitcast_convert_type(bits, total.dtype)


def to_masses(weights: Array, total: Array, seed: Array) -> Array:
    """Round weights that sum to `total` at random, so that each is right on average."""
    n = weights.shape[-1]
    noise = (jnp.arange(n, dtype=jnp.uint32) * np.uint32(0x9E3779B9) + seed) >> 8
    dither = noise.astype(jnp.int32).astype(weights.dtype) * 2.0**-24
    return (weights * mass_per_weight(n, total) + dither).astype(_mass_type(weights.dtype))


def stretch(cumulative: Array, total: Array) -> Array:
    """Map [0, total] onto the whole line of n strata, monotonically and exactly at both ends.

    `total` is within 0.4% of the line's length, so the correction is small enough to be
    computed in floating point.
    """
    n, dtype = cumulative.shape[-1], cumulative.dtype
    length = dtype.type(n << stratum_bits(n, dtype))
    real, signed = (np.float32, np.int32) if dtype.itemsize == 4 else (np.float64, np.int64)
    rate = (length - total).astype(signed).astype(real) / total.astype(real)
    correction = (cumulative.astype(real) * rate).astype(signed).astype(dtype)
    return jnp.where(cumulative == total, length, jnp.minimum(cumulative + correction, length))


class Strata(NamedTuple):
    """One random point in each stratum.

    Attributes:
        seed: Two words for each row, of shape (rows, 2).
        shared: Whether all strata have the same offset, as in systematic resampling.
    """

    seed: Array
    shared: bool

    def _offsets(self, stratum: Array, shift: int) -> Array:
        bits = self.seed[:, :1]
        if not self.shared:
            bits ^= mix(stratum.astype(jnp.uint32) + self.seed[:, 1:])
        bits = bits.astype(stratum.dtype)
        return bits >> (32 - shift) if shift <= 32 else bits << (shift - 32)

    def points(self, n: int, dtype: np.dtype) -> Array:
        """Give the n sorted points of each row."""
        stratum, shift = jnp.arange(n, dtype=dtype), stratum_bits(n, dtype)
        return (stratum << shift) + self._offsets(stratum, shift)

    def count_below(self, position: Array) -> Array:
        """Count the points below each position."""
        shift = stratum_bits(position.shape[-1], position.dtype)
        stratum, rest = position >> shift, position & position.dtype.type(2**shift - 1)
        return stratum.astype(jnp.uint32) + (self._offsets(stratum, shift) < rest)


def parallel_sum(masses: Array) -> Array:
    """Give each row's cumulative sum in log n rounds; `cumsum` may be exported as a loop."""
    return lax.associative_scan(lax.add, masses, axis=1)


def search(ends: Array, points: Array) -> Array:
    """Give each point the first interval that ends above it. `ends` is sorted."""
    locate = jnp.vectorize(
        lambda ends, points: jnp.searchsorted(ends, points, "right", method="scan_unrolled"),
        signature="(n),(m)->(m)",
    )
    return locate(ends, points).astype(jnp.uint32)


def invert_by_search(masses: Array, strata: Strata) -> Array:
    """Pick ancestors by the plain definition, which suits accelerators."""
    ends = parallel_sum(masses)
    return search(stretch(ends, ends[:, -1:]), strata.points(masses.shape[-1], masses.dtype))


def invert_by_counting(cumulative: Array, masses: Array, total: Array, strata: Strata) -> Array:
    """Pick the same ancestors on a CPU, from cumulative masses taken in any order."""
    n = masses.shape[-1]
    starts, ends = stretch(cumulative - masses, total), stretch(cumulative, total)
    if n <= pairs.MAX_SIZE:
        return pairs.owners(starts, ends - starts, strata.points(n, masses.dtype))
    return cpu.fill_places(strata.count_below(starts), strata.count_below(ends))
