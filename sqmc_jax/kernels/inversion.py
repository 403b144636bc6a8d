"""The inverse CDF of the weights, in fixed point.

Weights become integer masses, so that their sums are exact in any order and a particle of
weight zero owns an empty interval. The unit interval becomes `n << shift` integers, cut
into n strata with one point in each. The points are sorted by construction, and the number
of them below any position has a closed form, which lets the native body invert in linear time.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax.kernels.blocks import running_sum, search
from sqmc_jax.qmc.scrambling import mix


def stratum_bits(n: int, dtype: np.dtype) -> int:
    """Return log2 of the length of a stratum."""
    return (31 if np.dtype(dtype).itemsize == 4 else 52) - (n - 1).bit_length()


def mass_type(real: np.dtype) -> np.dtype:
    """Return the unsigned type of the masses, from that of the weights."""
    return np.dtype(np.uint64 if real == np.float64 else np.uint32)


def mass_per_weight(n: int, total: Array) -> Array:
    """Return the factor that makes weights with this total just about fill the n strata.

    The total is rounded up to nine bits. Its last bits depend on the order of summation, which
    `vmap` changes, and through the masses they would change the ancestors.
    """
    dtype = mass_type(total.dtype)
    dropped = dtype.type(2 ** (jnp.finfo(total.dtype).nmant - 8) - 1)
    bits = (lax.bitcast_convert_type(total, dtype) + dropped) & ~dropped
    return float(n << stratum_bits(n, dtype)) / lax.bitcast_convert_type(bits, total.dtype)


def to_masses(weights: Array, total: Array, seed: Array) -> Array:
    """Round weights that sum to `total` at random, so that each is right on average."""
    n = weights.shape[-1]
    noise = (jnp.arange(n, dtype=jnp.uint32) * np.uint32(0x9E3779B9) + seed) >> 8
    dither = noise.astype(jnp.int32).astype(weights.dtype) * 2.0**-24
    return (weights * mass_per_weight(n, total) + dither).astype(mass_type(weights.dtype))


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


def strata_points(seed: Array, n: int, dtype: np.dtype, *, shared: bool) -> Array:
    """Draw a point in each stratum: at one offset if that is `shared`, as systematic ones are."""
    stratum, shift, bits = jnp.arange(n, dtype=dtype), stratum_bits(n, dtype), seed[0]
    if not shared:
        bits ^= mix(stratum.astype(jnp.uint32) + seed[1])
    bits = bits.astype(dtype)
    return (stratum << shift) + (bits >> (32 - shift) if shift <= 32 else bits << (shift - 32))


def invert_by_search(masses: Array, seed: Array, *, shared: bool) -> Array:
    """Pick the owner of one point in each stratum."""
    ends = running_sum(masses)
    points = strata_points(seed, len(masses), masses.dtype, shared=shared)
    return search(stretch(ends, ends[-1]), points)
