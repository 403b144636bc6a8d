"""Nested (Owen) scrambling by hashing, and the step from random bits to uniforms.

A nested scramble flips each binary digit of a coordinate by a coin that depends on the
digits before it. With the digits stored in reverse, that is any hash whose bit k depends
on lower bits only, which additions and multiplications give for free.

References:
    Burley (2020), Practical hash-based Owen scrambling. The multipliers in `scramble`
    are from Vegdahl (2021), Building a better LK hash; those in `mix` are Wellons'
    "lowbias32".
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def mix(x: Array) -> Array:
    """Permute the 32-bit integers so that every output bit depends on every input bit."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def hashed_bits(seed: Array, counter: ArrayLike) -> Array:
    """Return 32 random bits for each counter, from a seed of two words on its last axis.

    The final XOR makes each word exactly uniform when the seed is.
    """
    first, second = seed[..., 0], seed[..., 1]
    return mix(mix(jnp.asarray(counter, jnp.uint32) ^ first) + second) ^ first


def reverse_bits(x: Array) -> Array:
    """Reverse the order of the 32 bits of each entry."""
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        mask = np.uint32(pattern)
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def scramble(reversed_digits: Array, seeds: Array) -> Array:
    """Scramble coordinates whose first binary digit is their lowest bit.

    Args:
        reversed_digits: Unsigned 32-bit coordinates, of shape (dim, n).
        seeds: Three random words for each dimension, of shape (3, dim).

    Returns:
        The scrambled coordinates, with the first digit in the highest bit.
    """
    offset, multiplier, shift = seeds[:, :, None]
    x = reversed_digits
    x ^= x * np.uint32(0x3D20ADEA)
    x = (x + offset) * (multiplier | np.uint32(1))
    x ^= x * np.uint32(0x05526C56)
    x ^= x * np.uint32(0x53A22864)
    return reverse_bits(x) ^ shift


def to_uniform(bits: Array) -> Array:
    """Map 32 bits to the centre of a cell of (0, 1), so never to 0 or 1."""
    dtype = jnp.result_type(float)
    if dtype == jnp.float64:
        return (bits.astype(dtype) + 0.5) * 2.0**-32
    odd = (bits >> 8) | np.uint32(1)
    return odd.astype(jnp.int32).astype(dtype) * 2.0**-24
