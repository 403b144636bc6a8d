"""The particles' cumulative masses along the Hilbert curve, on a CPU and mostly with no sort.

Each particle gets a bucket by its coarse key. If a bucket is crowded, the buckets are cut anew so
that they share the mass evenly. If that fails too, the step takes the exact key and a sort.
"""

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import vary_like
from sqmc_jax.resampling import cpu, ordering, pairs

# A bucket is crowded when it holds more mass than this many of the heaviest particles. Far
# out on a line the buckets are so wide that even a few particles in one must be ordered.
_CROWD = 16
_FAR_CROWD = 1.5
_MOST_CUTS = 4  # of the curve into buckets, after which the 32 bits of a key are used up

Ordered = tuple[Array, Array, Array]  # the cumulative masses, their totals, and the crowded rows


def _is_crowded(sums: cpu.Buckets, most: Array) -> Array:
    return jnp.max(sums.within.astype(most.dtype) - most, axis=-1) > 0


def _on_a_line(psi: Array, masses: Array, heaviest: Array) -> Ordered:
    n_bits = ordering.coarse_bits(masses.shape[-1], 1)
    keys = ordering.coarse_keys(psi, n_bits)
    sums = cpu.bucket_sums(keys, masses, 2**n_bits)
    limit = jnp.where(ordering.is_far_out(keys), _FAR_CROWD, _CROWD)
    return sums.cumulative, sums.total, _is_crowded(sums, limit * heaviest)


def _evened(fractions: Array, sums: cpu.Buckets) -> Array:
    """Stretch each bucket to its share of the mass. Places, as in a bucket, are parts of 2³²."""
    parts = fractions, sums.cumulative - sums.within, sums.sizes(), sums.total
    fractions, start, size, total = (x.astype(jnp.float32) for x in parts)
    share = (start + fractions * 2.0**-32 * size) / total
    return (jnp.minimum(share, 1 - 2.0**-24) * 2.0**32).astype(jnp.uint32)


def _in_space(psi: Array, masses: Array, heaviest: Array) -> Ordered:
    """Cut the curve again while a bucket is crowded, as correlated coordinates fill few cells.

    Evening the buckets keeps the order, and brings the next bits of the keys into play.
    """
    n_bits = ordering.coarse_bits(masses.shape[-1], psi.shape[1])
    n_finer = 32 - n_bits

    def cut(state: tuple[Array, Array, Ordered]) -> tuple[Array, Array, Ordered]:
        count, places, (cumulative, _, crowded) = state
        sums = cpu.bucket_sums(places >> n_finer, masses, 2**n_bits)
        cumulative = jnp.where(crowded[:, None], sums.cumulative, cumulative)
        crowded &= _is_crowded(sums, _CROWD * heaviest)

        def evened() -> Array:
            whole = jnp.where(count == 0, ordering.coarse_keys(psi, 32), places)
            return _evened(whole << n_bits, sums)

        places = lax.cond(jnp.any(crowded), evened, lambda: places)
        return count + 1, places, (cumulative, sums.total, crowded)

    blank = masses, masses[:, :1], jnp.ones(len(masses), bool)
    first = jnp.zeros((), jnp.uint32), ordering.coarse_keys(psi, n_bits) << n_finer, blank
    first = vary_like(first, (psi, masses, heaviest))
    return lax.while_loop(lambda x: jnp.any(x[2][2]) & (x[0] < _MOST_CUTS), cut, first)[2]


def masses_along_curve(coordinates: Array, masses: Array, heaviest: Array) -> tuple[Array, Array]:
    """Give each particle the mass up to and including it along the curve, and the total."""
    _, dim, n = coordinates.shape
    if dim == 1 and n <= pairs.MAX_SIZE:
        cumulative = pairs.cumulative_masses(ordering.float_bits(coordinates[:, 0]), masses)
        return cumulative, jnp.sum(masses, axis=-1, keepdims=True, dtype=masses.dtype)
    psi = ordering.squashed(coordinates, masses > 0)
    by_buckets = _on_a_line if dim == 1 else _in_space
    cumulative, total, crowded = by_buckets(psi, masses, heaviest[:, None])

    def by_sorting() -> Array:
        order = ordering.exact_order(coordinates, on_cpu=True)
        exact = cpu.put_rows(order, cpu.running_sum(cpu.take_rows(masses, order), hot=False))
        return jnp.where(crowded[:, None], exact, cumulative)

    return lax.cond(jnp.any(crowded), by_sorting, lambda: cumulative), total
