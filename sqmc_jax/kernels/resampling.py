"""The resampling schemes: from weights, their sum and a seed of two words to ancestors."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from sqmc_jax.kernels.blocks import running_sum, search
from sqmc_jax.kernels.inversion import (
    invert_by_search,
    mass_type,
    stratum_bits,
    stretch,
    to_masses,
)
from sqmc_jax.kernels.kernel import Kernel
from sqmc_jax.kernels.ordering import exact_order, ordering_scratch
from sqmc_jax.qmc.scrambling import hashed_bits


def _masses(weights: Array, total: Array, seed: Array) -> Array:
    return to_masses(weights, total, hashed_bits(seed, ~np.uint32(2)))


def _seed_of_points(seed: Array) -> Array:
    return hashed_bits(seed, ~np.arange(2, dtype=np.uint32))


@dataclasses.dataclass(frozen=True)
class _Scheme(Kernel):
    gives_runs = True  # siblings are neighbours

    def results(self, weights: Any, *_: Any) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(weights.shape, jnp.int32)]

    def scratch(self, weights: Any, *_: Any) -> int:
        return 3 * weights.size * weights.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class Stratified(_Scheme, name="stratified"):
    """One point in each stratum, taking the particles as they come."""

    systematic: bool = False

    def plain(self, weights: Array, total: Array, seed: Array) -> list[Array]:
        masses = _masses(weights, total, seed)
        return [invert_by_search(masses, _seed_of_points(seed), shared=self.systematic)]

    def settings(self, *_: Any) -> list[int]:
        return [self.systematic]


@dataclasses.dataclass(frozen=True)
class HilbertStratified(_Scheme, name="hilbert_stratified"):
    """The same along the curve, given also the coordinates and whether to `keep` each particle.

    The native body takes a cheaper order where that is as good, so its ancestors are the plain
    body's only for up to 64 particles on a line. Their expected numbers are always the same.
    """

    def plain(
        self, weights: Array, total: Array, seed: Array, coordinates: Array, keep: Array
    ) -> list[Array]:
        order, masses = exact_order(coordinates), _masses(weights, total, seed)
        places = invert_by_search(masses[order], _seed_of_points(seed), shared=False)
        return [jnp.where(keep, order, order[places])]

    def scratch(self, *operands: Any) -> int:
        return super().scratch(*operands) + ordering_scratch(operands[3])


@dataclasses.dataclass(frozen=True)
class _Independent(_Scheme):
    """A scheme with independent draws. Both bodies are given their bits by JAX's generator."""

    gives_runs = False

    def __call__(self, *operands: Array) -> list[Array]:
        weights, _, seed = operands
        key = jax.random.wrap_key_data(_seed_of_points(seed), impl="threefry2x32")
        bits = jax.random.bits(key, weights.shape, mass_type(weights.dtype))
        return super().__call__(*operands, bits)


def _draw(ends: Array, bits: Array) -> Array:
    """Scale random bits to the last of some cumulative masses, and find their owners."""
    half = 4 * bits.dtype.itemsize
    mask = bits.dtype.type(2**half - 1)
    (a, b), (c, d) = (bits >> half, bits & mask), (ends[-1] >> half, ends[-1] & mask)
    middle = a * d + ((b * d) >> half)
    return search(ends, a * c + (middle >> half) + ((b * c + (middle & mask)) >> half))


@dataclasses.dataclass(frozen=True)
class Multinomial(_Independent, name="multinomial"):
    """Every ancestor is drawn independently: the paper's Algorithm 1."""

    def plain(self, weights: Array, total: Array, seed: Array, bits: Array) -> list[Array]:
        return [_draw(running_sum(_masses(weights, total, seed)), bits)]


@dataclasses.dataclass(frozen=True)
class Residual(_Independent, name="residual"):
    """Each particle keeps floor(n W) copies, and the rest are drawn independently."""

    def plain(self, weights: Array, total: Array, seed: Array, bits: Array) -> list[Array]:
        masses = _masses(weights, total, seed)
        shift, ends = stratum_bits(len(masses), masses.dtype), running_sum(masses)
        lengths = stretch(ends, ends[-1]) - stretch(ends - masses, ends[-1])
        kept = running_sum(lengths >> shift)
        rest = running_sum(lengths & masses.dtype.type(2**shift - 1))
        place = jnp.arange(len(masses), dtype=masses.dtype)
        return [jnp.where(place < kept[-1], search(kept, place), _draw(rest, bits))]


SCHEMES: dict[str, _Scheme] = {
    "multinomial": Multinomial(),
    "stratified": Stratified(),
    "systematic": Stratified(systematic=True),
    "residual": Residual(),
    "hilbert": HilbertStratified(),
}


def pick_ancestors(
    scheme: str,
    seed: Array,
    weights: Array,
    total: Array,
    coordinates: Array | None = None,
    keep: Any = False,
) -> Array:
    """Resample, so that particle i has n * weights[i] / total offspring on average.

    Args:
        scheme: One of `SCHEMES`.
        seed: Two random words.
        weights: Non-negative weights of shape (n,), of which the largest is 1.
        total: Their sum, which must be positive.
        coordinates: For "hilbert", the particles' coordinates, of shape (dim, n).
        keep: For "hilbert", whether to ignore the weights and give each particle one offspring.

    Returns:
        The n ancestors. For "hilbert" they come in their order along the curve.
    """
    chex.assert_shape([seed, weights, total], [(2,), (None,), ()])
    operands = [weights, total, seed]
    if coordinates is not None:
        chex.assert_shape(coordinates, (None, len(weights)))
        operands += [coordinates, keep]
    return SCHEMES[scheme](*lax.stop_gradient([jnp.asarray(x) for x in operands]))[0]
