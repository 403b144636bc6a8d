"""Driving a function of uniforms by their normal scores.

Going from a score z to u = Φ(z) and back costs time, and in float32 loses all of z above five.
So where the function asks for the normal quantile of such a u, or of 1 - u, it is handed z.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from scipy.special import erfcx

from sqmc_jax._support.numerics import horner, interpolant
from sqmc_jax._tracing.interpreter import inner_jaxprs, name_of
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax._tracing.rewriting import Tagged, inside, rearranged, rewrite

# Φ(-x) exp(x² / 2) / t as a polynomial in t = 1 / (1 + x / 3), for float32.
_TAIL = interpolant(lambda t: erfcx((3 / t - 3) / math.sqrt(2)) / (2 * t), 9, (0.18, 1))


def normal_tail(z: Array) -> Array:
    """Return Φ(-|z|), but never zero, several times as fast as `erfc` does."""
    size = jnp.where(z < 0, -z, z)
    if z.dtype == jnp.float64:
        tail = 0.5 * lax.erfc(size * 0.5**0.5)
    else:
        t = 3 / (3 + size)
        tail = horner(_TAIL, t) * t * jnp.exp(-0.5 * z * z)
    return tail + jnp.finfo(z.dtype).tiny


@continuous
def _uniform(z: Array) -> Array:
    tail = normal_tail(z)
    return jnp.where(z < 0, tail, jnp.minimum(1 - tail, 1 - jnp.finfo(z.dtype).epsneg))


def _is_normal_quantile(eqn: Any) -> bool:
    if name_of(eqn) != "custom_jvp_call":
        return name_of(eqn) == "normal_scores"
    return [inner.params.get("name") for inner in inner_jaxprs(eqn)[0].eqns] == ["normal_quantile"]


def _is_complement(eqn: Any) -> bool:
    one = getattr(eqn.invars[0], "val", None)
    return eqn.primitive.name == "sub" and one is not None and jnp.ndim(one) == 0 and one == 1


def _by_score(eqn: Any, values: list[Tagged]) -> list[Tagged] | None:
    if all(value.tag is None for value in values):
        return None
    if _is_normal_quantile(eqn):
        return [Tagged(values[0].tag)]
    if _is_complement(eqn):
        return [Tagged(_uniform(-values[1].tag), -values[1].tag)]
    if eqn.primitive.name == "min" and all(value.tag is not None for value in values):
        z = jnp.minimum(values[0].tag, values[1].tag)
        return [Tagged(_uniform(z), z)]
    return inside(eqn, values, _by_score) or rearranged(eqn, values)


def from_scores(function: Callable[[Array], Any], z: Array) -> Any:
    """Return `function(Φ(z))`."""
    return rewrite(function, _by_score, [_uniform(z)], [z])
