"""The resampling schemes, each with a kernel for the CPU and one for accelerators."""

from collections.abc import Callable
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax.qmc.scrambling import hashed_bits
from sqmc_jax.resampling import cpu, ordering
from sqmc_jax.resampling.buckets import masses_along_curve
from sqmc_jax.resampling.inversion import (
    Strata,
    invert_by_counting,
    invert_by_search,
    mass_per_weight,
    parallel_sum,
    search,
    stratum_bits,
    stretch,
    to_masses,
)


def _running_sum(masses: Array, on_cpu: bool) -> Array:
    return cpu.running_sum(masses) if on_cpu else parallel_sum(masses)


def in_given_order(masses: Array, seed: Array, *, on_cpu: bool, shared: bool = False) -> Array:
    """Resample with one point in each stratum, taking the particles as they come."""
    if not on_cpu:
        return invert_by_search(masses, Strata(seed, shared))
    ends = cpu.running_sum(masses)
    return invert_by_counting(ends, masses, ends[:, -1:], Strata(seed, shared))


def in_hilbert_order(
    masses: Array, seed: Array, coordinates: Array, heaviest: Array, *, on_cpu: bool
) -> Array:
    """Resample with one point in each stratum, taking the particles along the curve."""
    if on_cpu:
        cumulative, total = masses_along_curve(coordinates, masses, heaviest)
        return invert_by_counting(cumulative, masses, total, Strata(seed, shared=False))
    order = ordering.exact_order(coordinates, on_cpu=False)
    return cpu.take_rows(order, in_given_order(cpu.take_rows(masses, order), seed, on_cpu=False))


def _below(key: Array, n: int, bound: Array) -> Array:
    """Draw n integers uniformly below `bound`, by scaling 32 or 64 random bits."""
    dtype = bound.dtype
    half, bits = 4 * dtype.itemsize, jax.random.bits(key, (n,), dtype)
    mask = dtype.type(2**half - 1)
    (a, b), (c, d) = (bits >> half, bits & mask), (bound >> half, bound & mask)
    middle = a * d + ((b * d) >> half)
    return a * c + (middle >> half) + ((b * c + (middle & mask)) >> half)


def _independent_draws(ends: Array, seed: Array) -> Array:
    keys = jax.random.wrap_key_data(seed, impl="threefry2x32")
    points = jax.vmap(lambda key, total: _below(key, ends.shape[-1], total))(keys, ends[:, -1])
    return search(ends, points)


def multinomial(masses: Array, seed: Array, *, on_cpu: bool) -> Array:
    """Draw every ancestor independently: the paper's Algorithm 1."""
    return _independent_draws(_running_sum(masses, on_cpu), seed)


def residual(masses: Array, seed: Array, *, on_cpu: bool) -> Array:
    """Keep floor(n W) copies of each particle and draw the rest independently."""
    n = masses.shape[-1]
    shift = stratum_bits(n, masses.dtype)
    ends = _running_sum(masses, on_cpu)
    lengths = stretch(ends, ends[:, -1:]) - stretch(ends - masses, ends[:, -1:])
    kept = _running_sum(lengths >> shift, on_cpu)
    rest = _running_sum(lengths & masses.dtype.type(2**shift - 1), on_cpu)
    place = jnp.arange(n, dtype=masses.dtype)
    return jnp.where(place < kept[:, -1:], search(kept, place), _independent_draws(rest, seed))


SCHEMES: dict[str, Callable[..., Array]] = {
    "multinomial": multinomial,
    "stratified": in_given_order,
    "systematic": partial(in_given_order, shared=True),
    "residual": residual,
    "hilbert": in_hilbert_order,
}


def _on_rows(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Choose the kernel by platform, and let `vmap` add rows instead of batching its loops."""

    @custom_vmap
    @jax.jit  # keeps constants inside, where `vmap` of a `cond` cannot batch them
    @standard_promotion
    def run(*rows: Array) -> Array:
        return lax.platform_dependent(
            *rows, cpu=partial(kernel, on_cpu=True), default=partial(kernel, on_cpu=False)
        )

    @run.def_vmap
    def add_rows(size: int, is_batched: list[bool], *rows: Array) -> tuple[Array, bool]:
        stacked = [
            x if batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, batched in zip(rows, is_batched, strict=True)
        ]
        ancestors = run(*(lax.collapse(x, 0, 2) for x in stacked))
        return ancestors.reshape(stacked[0].shape), True

    return run


def pick_ancestors(
    scheme: str,
    seed: Array,
    weights: Array,
    total: Array,
    coordinates: Array | None = None,
    keep: Array | None = None,
) -> Array:
    """Resample, so that particle i has n * weights[i] / total offspring on average.

    Args:
        scheme: One of `SCHEMES`.
        seed: Two random words.
        weights: Non-negative weights of shape (n,), of which the largest is 1.
        total: Their sum, which must be positive.
        coordinates: For "hilbert", the particles' coordinates, of shape (dim, n).
        keep: Whether to ignore the weights and give each particle one offspring, in that order.

    Returns:
        The n ancestors. For "hilbert" they come in their order along the curve.
    """
    chex.assert_shape([seed, weights, total], [(2,), (None,), ()])
    seeds = hashed_bits(seed, ~np.arange(3, dtype=np.uint32))
    weights, total, coordinates = lax.stop_gradient((weights, total, coordinates))
    rows = [to_masses(weights, total, seeds[2]), seeds[:2]]
    if coordinates is not None:
        chex.assert_shape(coordinates, (None, len(weights)))
        rows += [coordinates, mass_per_weight(len(weights), total)]
    if keep is not None:  # a mass of just one stratum holds just one point
        stratum = 2 ** stratum_bits(len(weights), rows[0].dtype)
        rows[0] = jnp.where(keep, rows[0].dtype.type(stratum), rows[0])
        rows[3] = jnp.where(keep, float(stratum), rows[3])
    return _on_rows(SCHEMES[scheme])(*(x[None] for x in rows))[0].astype(jnp.int32)
