"""Running sums and searches in blocks, so that an accelerator needs only a few passes for each."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_BLOCK_BITS = 5
_BLOCK = 2**_BLOCK_BITS


def running_sum(values: Array, runs: Array | None = None) -> Array:
    """Add up along the last axis, starting anew wherever `runs`, if given, changes.

    Each entry adds those before it in its block. The blocks' own sums are then added likewise.
    Equal entries of `runs` must be neighbours.
    """
    *rows, n = values.shape
    runs = jnp.zeros(n, jnp.int32) if runs is None else runs
    size = min(n, _BLOCK)
    labels = jnp.pad(runs, (0, -n % size)).reshape(-1, size)
    blocks = jnp.pad(values, [(0, 0)] * len(rows) + [(0, -n % size)]).reshape(*rows, -1, 1, size)
    counts = np.tri(size, dtype=bool) & (labels[:, :, None] == labels[:, None])
    sums = jnp.sum(jnp.where(counts, blocks, 0), axis=-1, dtype=values.dtype)
    if n > size:
        carried, last = running_sum(sums[..., :-1, -1], labels[:-1, -1]), labels[:-1, -1]
        carried = jnp.pad(carried, [(0, 0)] * len(rows) + [(1, 0)])
        sums += jnp.where(labels == jnp.pad(last, (1, 0))[:, None], carried[..., None], 0)
    return sums.reshape(*rows, -1)[..., :n]


def search(ends: Array, points: Array) -> Array:
    """Count the sorted `ends` that are at or below each point, with many probes in each pass."""
    n, found = len(ends), jnp.zeros(points.shape, jnp.int32)
    for power in reversed(range(-(-n.bit_length() // _BLOCK_BITS))):
        stride = _BLOCK**power
        probes = found[:, None] + np.arange(
            stride - 1, min(stride * _BLOCK, n), stride, dtype=np.int32
        )
        passed = (probes < n) & (ends.at[probes].get(mode="clip") <= points[:, None])
        found += stride * jnp.sum(passed, axis=1, dtype=jnp.int32)
    return found
