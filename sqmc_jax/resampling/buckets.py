"""The particles' cumulative masses along the Hilbert curve, on a CPU and mostly with no sort.

Each particle gets a bucket by its coarse key. If a bucket is crowded, the buckets are cut anew so
that they share the mass evenly. If that fails too, the step takes the exact key and a sort.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax.resampling import cpu, ordering, pairs

# A bucket is crowded when it holds more mass than this many of the heaviest particles. Far
# out on a line the buckets are so wide that even a few particles in one must be ordered.
_CROWD = 16
_FAR_CROWD = 1.5
_MOST_CUTS = 3  # after which the 32 bits of a key are used up

Sums = tuple[Array, Array, Array]  # of `cpu.bucket_sums`


def _recut(
    psi: Array, masses: Array, sums: Sums, is_crowded: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Give the cumulative masses by finer buckets, and the rows that are crowded even so.

    Correlated coordinates fill few cells of the grid. So each bucket is stretched to its share of
    the mass, which keeps the order and brings the next bits of the keys into play.
    """
    n_bits = ordering.coarse_bits(masses.shape[-1])
    real = jnp.float32

    def cut(state: tuple[Array, Array, Sums, Array]) -> tuple[Array, Array, Sums, Array]:
        count, places, (cumulative, within, ends), crowded = state
        start = cumulative - within
        size = cpu.take_rows(ends, places >> (32 - n_bits)) - start
        part = (places << n_bits).astype(real) * 2.0**-32
        share = (start.astype(real) + part * size.astype(real)) / ends[:, -1:].astype(real)
        places = (jnp.minimum(share, 1 - 2.0**-24) * 2.0**32).astype(jnp.uint32)
        finer = cpu.bucket_sums(places >> (32 - n_bits), masses, 2**n_bits, hot=False)
        sums = jnp.where(crowded[:, None], finer[0], cumulative), *finer[1:]
        return count + 1, places, sums, crowded & is_crowded(finer[1])

    first = jnp.zeros((), jnp.uint32), ordering.coarse_keys(psi, 32), sums, is_crowded(sums[1])
    last = lax.while_loop(lambda state: jnp.any(state[3]) & (state[0] < _MOST_CUTS), cut, first)
    return last[2][0], last[3]


def masses_along_curve(coordinates: Array, masses: Array, heaviest: Array) -> tuple[Array, Array]:
    """Give each particle the mass up to and including it along the curve, and the total."""
    _, dim, n = coordinates.shape
    if dim == 1 and n <= pairs.MAX_SIZE:
        cumulative = pairs.cumulative_masses(ordering.float_bits(coordinates[:, 0]), masses)
        return cumulative, jnp.sum(masses, axis=-1, keepdims=True, dtype=masses.dtype)
    psi, n_bits = ordering.squashed(coordinates, masses > 0), ordering.coarse_bits(n)
    keys = ordering.coarse_keys(psi, n_bits)
    sums = cpu.bucket_sums(keys, masses, 2**n_bits)
    limit = jnp.where(ordering.is_far_out(keys), _FAR_CROWD, _CROWD) if dim == 1 else _CROWD

    def is_crowded(within: Array) -> Array:
        return jnp.max(within.astype(heaviest.dtype) - limit * heaviest[:, None], axis=-1) > 0

    def sort() -> Array:
        order = ordering.exact_order(coordinates, on_cpu=True)
        exact = cpu.put_rows(order, cpu.running_sum(cpu.take_rows(masses, order), hot=False))
        return jnp.where(crowded[:, None], exact, cumulative)

    cumulative, crowded = sums[0], is_crowded(sums[1])
    if dim > 1:  # on a line the sort is about as cheap
        cumulative, crowded = lax.cond(
            jnp.any(crowded),
            lambda: _recut(psi, masses, sums, is_crowded),
            lambda: (cumulative, crowded),
        )
    return lax.cond(jnp.any(crowded), sort, lambda: cumulative), sums[2][:, -1:]
