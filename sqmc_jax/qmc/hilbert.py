"""The Hilbert curve in any dimension, in 32-bit arithmetic.

The curve of order `n_bits` visits each cell of a grid with `2**n_bits` cells a side,
always moving to a neighbour. Sorting points by their place on it keeps close points close.

References:
    Skilling (2004), Programming the Hilbert curve.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_count, is_concrete
from sqmc_jax._support.compiling import standard_promotion


def _turn(first: Array, other: Array, plane: Array) -> tuple[Array, Array]:
    """Reflect the first axis below `plane`, or swap it with the other, by the other's bit."""
    # Arithmetic, not `where`: jaxlib 0.10 miscompiles a conditional swap of bits on AVX-512.
    bit = np.uint32(1) << plane
    reflected = (other & bit) - ((other & bit) >> plane)
    swapped = (first ^ other) & (bit - 1 - reflected)
    return first ^ reflected ^ swapped, other ^ swapped


def _turn_all(axes: Array, n_bits: int, *, undo: bool, unroll: bool = False) -> Array:
    # With `unroll=True` a scan of one turn would still be a loop.
    factor = len(axes) + n_bits if unroll else 1

    def turn_plane(axes: Array, plane: Array) -> tuple[Array, None]:
        first = axes[0] if undo else _turn(axes[0], axes[0], plane)[0]
        turn = partial(_turn, plane=plane)
        first, others = lax.scan(turn, first, axes[1:], reverse=undo, unroll=factor)
        if undo:
            first, _ = _turn(first, first, plane)
        return jnp.concatenate([first[None], others]), None

    planes = jnp.arange(1, n_bits, dtype=jnp.uint32)
    return lax.scan(turn_plane, axes, planes, reverse=not undo, unroll=factor)[0]


def _from_gray(word: Array) -> Array:
    for shift in (1, 2, 4, 8, 16):
        word ^= word >> shift
    return word


def _n_words(dim: int, n_bits: int) -> int:
    return -(-dim * n_bits // 32)


def _descending(n: int, ndim: int) -> Array:
    """Return n-1, ..., 0 on the first of `ndim` axes."""
    return jnp.arange(n - 1, -1, -1, dtype=jnp.uint32).reshape(-1, *(1,) * (ndim - 1))


def _interleaved(axes: Array, n_bits: int) -> Array:
    """Return the axes' first bits, then their second and so on, as words that end together."""
    dim, *batch = axes.shape
    n_words = _n_words(dim, n_bits)
    if n_words <= 3:  # written out it is vectorised, and ten times as fast
        words = [jnp.zeros_like(axes[0])] * n_words
        for place in range(dim * n_bits):
            bit = (axes[dim - 1 - place % dim] >> (place // dim)) & 1
            words[place // 32] |= bit << (place % 32)
        return jnp.stack(words[::-1])
    bits = (axes >> _descending(n_bits, axes.ndim + 1)) & 1
    padding = jnp.zeros((32 * n_words - dim * n_bits, *batch), jnp.uint32)
    bits = jnp.concatenate([padding, bits.reshape(dim * n_bits, *batch)])
    bits = bits.reshape(n_words, 32, *batch) << _descending(32, axes.ndim)
    return jnp.sum(bits, axis=1, dtype=jnp.uint32)


def index_words(axes: Array, n_bits: int, *, unroll: bool = False) -> Array:
    """Return the whole index of cells of shape (dim, ...), as words of shape (words, ...)."""
    words = _from_gray(_interleaved(_turn_all(axes, n_bits, undo=False, unroll=unroll), n_bits))
    parity_before = (lax.associative_scan(jnp.bitwise_xor, words) ^ words) & 1
    return words ^ (np.uint32(0) - parity_before)


def _as_words(name: str, values: ArrayLike, n_bits: int) -> Array:
    array = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"{name} needs a last axis that is not empty, got shape {array.shape}")
    if is_concrete(array) and array.size and (array.min() < 0 or int(array.max()) >> n_bits):
        raise ValueError(f"{name} must lie between 0 and 2**{n_bits} - 1")
    return jnp.moveaxis(jnp.asarray(array.astype(np.uint32)), -1, 0)


@standard_promotion
def hilbert_encode(cells: ArrayLike, n_bits: int) -> Array:
    """Return the place of grid cells along the Hilbert curve (the paper's h).

    Args:
        cells: Integers in [0, 2**n_bits), of shape (..., dim).
        n_bits: Bits per coordinate, at most 32.

    Returns:
        The index in unsigned 32-bit words, most significant first, of shape
        (..., ceil(dim * n_bits / 32)).

    Example:
        >>> hilbert_encode([[0, 0], [0, 1], [1, 1], [1, 0]], 1)[:, 0].tolist()
        [0, 1, 2, 3]
    """
    n_bits = check_count("n_bits", n_bits, maximum=32)
    words = jax.jit(index_words, static_argnums=1)(_as_words("cells", cells, n_bits), n_bits)
    return jnp.moveaxis(words, 0, -1)


@partial(jax.jit, static_argnums=(1, 2))
def _cells(words: Array, dim: int, n_bits: int) -> Array:
    batch = words.shape[1:]
    carried = jnp.concatenate([jnp.zeros_like(words[:1]), words[:-1] << 31])
    gray = words ^ (words >> 1) ^ carried
    bits = (gray[:, None] >> _descending(32, words.ndim)) & 1
    bits = bits.reshape(32 * len(words), *batch)[-dim * n_bits :].reshape(n_bits, dim, *batch)
    axes = jnp.sum(bits << _descending(n_bits, bits.ndim), axis=0, dtype=jnp.uint32)
    return _turn_all(axes, n_bits, undo=True)


@standard_promotion
def hilbert_decode(index: ArrayLike, dim: int, n_bits: int) -> Array:
    """Return the grid cells at places along the Hilbert curve (the paper's H).

    Args:
        index: Words as `hilbert_encode` returns them, of shape (..., words).
        dim: The dimension of the grid.
        n_bits: Bits per coordinate, at most 32.

    Returns:
        Unsigned cells of shape (..., dim).

    Example:
        >>> hilbert_decode([[2], [3]], 2, 1).tolist()
        [[1, 1], [1, 0]]
    """
    dim, n_bits = check_count("dim", dim), check_count("n_bits", n_bits, maximum=32)
    words = _as_words("index", index, min(32, dim * n_bits))
    if len(words) != _n_words(dim, n_bits):
        raise ValueError(
            f"index needs {_n_words(dim, n_bits)} word(s) on its last axis for dim={dim} and "
            f"n_bits={n_bits}, got {len(words)}"
        )
    return jnp.moveaxis(_cells(words, dim, n_bits), 0, -1)
