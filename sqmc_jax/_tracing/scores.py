"""Driving a function of uniforms by their normal scores.

Going from a score z to u = Φ(z) and back costs time, and in float32 loses all of z above five.
So where the function asks for the normal quantile of such a u, or of 1 - u, it is handed z.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.interpreter import inner_jaxprs
from sqmc_jax._tracing.rewriting import Tagged, inside, rearranged, rewrite


def _uniform(z: Array) -> Array:
    limits = jnp.finfo(z.dtype)
    return jnp.clip(0.5 * lax.erfc(z * -(0.5**0.5)), limits.tiny, 1 - limits.epsneg)


def _is_normal_quantile(eqn: Any) -> bool:
    if eqn.primitive.name != "custom_jvp_call":
        return False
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
    """Give `function(Φ(z))`."""
    return rewrite(function, _by_score, [_uniform(z)], [z])
