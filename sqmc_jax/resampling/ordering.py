"""Sort keys that keep close particles close: the paper's h∘ψ.

There are two. The exact key is a one-dimensional state's own bits; in more dimensions ψ is
each coordinate's rank, which no outlier, offset, scale or cluster can upset, and h is the
Hilbert index. The coarse key takes ψ from the quartiles of a small sample, so it needs no sort.

Coordinates have the shape (rows, dim, n).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax.qmc.hilbert import index_words, leading_index_bits
from sqmc_jax.resampling import cpu, pairs

INDEX_BITS = 96  # of an exact key; also the number of coordinates that it can use
_SAMPLE_SIZE = 16
_LONG_LINE = 2**14  # particles, from which a swap of neighbours adds no variance that shows


def float_bits(x: Array) -> Array:
    """Give unsigned integers in the order of the floats, with NaN after infinity."""
    n_bits = 8 * x.dtype.itemsize
    unsigned = np.dtype(f"uint{n_bits}")
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(x), jnp.nan, x), unsigned)
    flip = (unsigned.type(0) - (bits >> (n_bits - 1))) | unsigned.type(1 << (n_bits - 1))
    return bits ^ flip


def _words(bits: Array) -> Array:
    if bits.dtype == jnp.uint32:
        return bits[None]
    return jnp.stack([bits >> 32, bits]).astype(jnp.uint32)


def _ranks(bits: Array, *, on_cpu: bool) -> Array:
    """Count, for each entry, the entries of its row that are smaller."""
    order = argsort(_words(bits), on_cpu=on_cpu)
    ordered = cpu.take_rows(bits, order)
    is_new = jnp.pad(ordered[:, 1:] != ordered[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    marks = jnp.where(is_new, jnp.arange(1, bits.shape[1] + 1, dtype=jnp.uint32), 0)
    if on_cpu:
        filled = cpu.fill_forward(marks, hot=False)
    else:
        filled = lax.associative_scan(lax.max, marks, axis=1)
    return cpu.put_rows(order, filled - 1)


def argsort(words: Array, *, on_cpu: bool) -> Array:
    """Give the stable order of keys of shape (words, rows, n)."""
    if on_cpu:
        return cpu.radix_argsort(words)
    place = jnp.zeros_like(words[0]) + jnp.arange(words.shape[-1], dtype=jnp.uint32)
    return lax.sort((*words, place), num_keys=len(words))[-1]


def exact_order(coordinates: Array, *, on_cpu: bool) -> Array:
    """Give the permutation that sorts each row of particles by the exact key."""
    bits = float_bits(coordinates[:, :INDEX_BITS])
    n_rows, dim, n = bits.shape
    if dim == 1:
        return argsort(_words(bits[:, 0]), on_cpu=on_cpu)
    ranks = _ranks(bits.reshape(-1, n), on_cpu=on_cpu).reshape(n_rows, dim, n)
    n_bits = min(n.bit_length(), INDEX_BITS // dim)
    cells = (ranks * np.uint32((2**32 - 1) // n)) >> (32 - n_bits)
    words = index_words(jnp.moveaxis(cells, 1, 0), n_bits, unroll=not on_cpu)
    return argsort(words, on_cpu=on_cpu)


def _quartiles(coordinates: Array, alive: Array) -> list[Array]:
    # An odd stride, because Sobol points a power of two apart are alike.
    stride = max((alive.shape[-1] - 1) // (_SAMPLE_SIZE - 1) - 1, 0) | 1
    chosen = slice(0, stride * _SAMPLE_SIZE, stride)
    sample = coordinates[..., chosen]
    counted = alive[:, None, chosen] & jnp.isfinite(sample)
    sample = jnp.where(counted, sample, -jnp.inf)
    keys, ones = cpu.stored(lambda: (float_bits(sample), counted.astype(jnp.int32)))
    rank = cpu.stored(lambda: pairs.cumulative_masses(keys, ones))
    size = jnp.max(rank, axis=-1, keepdims=True)
    quarter = jnp.arange(1, 4, dtype=jnp.int32)[:, None, None, None]
    below = jnp.where(4 * rank <= quarter * size + 3, sample, -jnp.inf)
    return list(jnp.max(below, axis=-1, keepdims=True))


def coarse_bits(n: int, dim: int) -> int:
    """Give the length of a coarse key: two buckets for each particle, or on a long line one."""
    return min((n - 1).bit_length() + (dim > 1 or n < _LONG_LINE), 24)


def squashed(coordinates: Array, alive: Array) -> Array:
    """Give the coarse ψ, between -1 and 1. Only the particles that are `alive` shape it."""
    coordinates = coordinates[:, : coarse_bits(alive.shape[-1], coordinates.shape[1])]
    lower, median, upper = _quartiles(coordinates, alive)
    offset = coordinates - median
    return offset / (0.6 * (upper - lower) + jnp.abs(offset))


def coarse_keys(psi: Array, key_bits: int) -> Array:
    """Give the first bits of each particle's place along the curve."""
    dim = psi.shape[1]
    n_bits = -(-key_bits // dim)
    scaled = (jnp.where(jnp.isnan(psi), 0, psi) + 1) * 2.0 ** (n_bits - 1)
    cells = jnp.clip(scaled.astype(jnp.int32), 0, 2**n_bits - 1).astype(jnp.uint32)
    if dim == 1:
        return cells[:, 0]
    return leading_index_bits([cells[:, k] for k in range(dim)], n_bits, key_bits)


def is_far_out(keys: Array) -> Array:
    """Tell which coarse keys of a line lie over nine interquartile ranges from the median."""
    slices = keys >> (coarse_bits(keys.shape[-1], 1) - 5)
    return (slices == 0) | (slices == 31)
