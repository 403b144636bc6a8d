"""The order that keeps close particles close: the paper's h∘ψ.

On a line it is that of the values. In more dimensions ψ is each coordinate's rank, which no
outlier, offset, scale or cluster can upset, and h is the Hilbert index. Ties keep their order.

Coordinates have the shape (dim, n).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from sqmc_jax.kernels.blocks import search
from sqmc_jax.kernels.kernel import Kernel
from sqmc_jax.qmc.hilbert import index_words

INDEX_BITS = 96  # also the number of coordinates that an index can use
# From about this length, XLA gives a sort of one row and at most two operands to CUB's radix sort.
_LEAST_FOR_RADIX = 22_000


def float_bits(x: Array) -> Array:
    """Map floats to unsigned integers in the same order, with NaN after infinity."""
    n_bits = 8 * x.dtype.itemsize
    unsigned = np.dtype(f"uint{n_bits}")
    canonical = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x == 0, 0, x))
    bits = lax.bitcast_convert_type(canonical, unsigned)
    flip = (unsigned.type(0) - (bits >> (n_bits - 1))) | unsigned.type(1 << (n_bits - 1))
    return bits ^ flip


def argsort(words: Array) -> Array:
    """Return the stable order of integer keys of shape (words, n), most significant word first."""
    order = jnp.arange(words.shape[-1], dtype=jnp.int32)
    if len(order) < _LEAST_FOR_RADIX:
        return lax.sort((*words, order), num_keys=len(words))[-1]
    for word in reversed(list(words)):
        order = lax.sort_key_val(word[order], order)[1]
    return order


def _ranks(bits: Array) -> Array:
    """Count, for each entry of each row, those that are smaller. None is zero."""
    rows = (
        jnp.stack([*map(lax.sort, bits)]) if bits.shape[1] >= _LEAST_FOR_RADIX else lax.sort(bits)
    )
    return jax.vmap(search)(rows, bits - 1).astype(jnp.uint32)


def exact_order(coordinates: Array) -> Array:
    """Return the permutation that sorts the particles along the curve."""
    bits = float_bits(coordinates[:INDEX_BITS])
    dim, n = bits.shape
    if dim == 1:
        return argsort(bits)
    n_bits = min(n.bit_length(), INDEX_BITS // dim)
    cells = (_ranks(bits) * np.uint32((2**32 - 1) // n)) >> (32 - n_bits)
    return argsort(index_words(cells, n_bits, unroll=True))


def ordering_scratch(coordinates: Any) -> int:
    """Return the bytes that the native ordering works in."""
    dim, n = coordinates.shape
    n_arrays = 9 if dim == 1 else 12 + min(dim, INDEX_BITS)
    return n_arrays * (n + 16) * coordinates.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class HilbertOrder(Kernel, name="hilbert_order"):
    """From coordinates, their `exact_order`."""

    def plain(self, coordinates: Array) -> list[Array]:
        return [exact_order(coordinates)]

    def results(self, coordinates: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(coordinates.shape[1:], jnp.int32)]

    def scratch(self, coordinates: Any) -> int:
        return ordering_scratch(coordinates)


def hilbert_order(coordinates: Array) -> Array:
    """Return the indices of the particles along the curve."""
    return HilbertOrder()(lax.stop_gradient(coordinates))[0]
