"""Products of counts, which pass the range of 32-bit integers long before the counts do.

`S * I / N` wraps round in silence at 46,341 of each. So each product of integers is worked in
floats too, as a tag. Sums and products are exact but for whole turns, so the integer is right
wherever the float is in range. Elsewhere whatever reads it is given the float. Unread tags compile
to nothing.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._tracing.interpreter import equations, evaluate, inner_jaxprs
from sqmc_jax._tracing.rewriting import Tagged, arrays_of, inside, rearranged, rewrite

_PRODUCTS = {"mul", "integer_pow", "square", "reduce_prod", "cumprod", "dot_general"}
_SUMS = {"add", "sub", "neg", "reduce_sum", "cumsum"}
_READERS = {"max", "min", "abs", "sign", "div", "rem", "eq", "ne", "lt", "le", "gt", "ge"}


def _is_count(x: Any) -> bool:
    return hasattr(x, "dtype") and bool(jnp.issubdtype(x.dtype, jnp.signedinteger))


def _is_product(eqn: Any) -> bool:
    return eqn.primitive.name in _PRODUCTS and _is_count(eqn.outvars[0].aval)


def _is_out_of_range(value: Tagged) -> Array:
    return jnp.abs(value.tag) >= float(jnp.iinfo(value.array.dtype).max)


def _as_float(value: Tagged) -> Array:
    exact = jnp.asarray(value.array, float)
    return exact if value.tag is None else jnp.where(_is_out_of_range(value), value.tag, exact)


def _in_floats(eqn: Any, values: list[Tagged]) -> Array:
    own = {name: None for name in ("preferred_element_type", "out_dtype") if name in eqn.params}
    result = evaluate(eqn.replace(params=eqn.params | own), *map(_as_float, values))[0]
    return jnp.trunc(result) if eqn.primitive.name == "div" else result


def _rule(eqn: Any, values: list[Tagged]) -> list[Tagged] | None:
    name, tagged = eqn.primitive.name, [value for value in values if value.tag is not None]
    if _is_product(eqn) or (tagged and name in _SUMS):
        return [Tagged(evaluate(eqn, *arrays_of(values))[0], _in_floats(eqn, values))]
    if tagged or any(_is_product(x) for body in inner_jaxprs(eqn) for x in equations(body)):
        if (results := inside(eqn, values, _rule)) is not None or not tagged:
            return results
        result = evaluate(eqn, *arrays_of(values))[0]
        if name == "select_n":
            return [Tagged(result, evaluate(eqn, values[0].array, *map(_as_float, values[1:]))[0])]
        if name in _READERS or name == "convert_element_type":
            wide = _in_floats(eqn, values) if name in _READERS else _as_float(values[0])
            wrong = reduce(jnp.logical_or, map(_is_out_of_range, tagged))
            result = jnp.where(wrong, wide.astype(result.dtype), result)
            return [Tagged(result, wide if _is_count(result) else None)]
        return rearranged(eqn, values)
    return None


def without_overflow(function: Any, state: Any, *, to_floats: bool = False) -> Any:
    """Keep a function's products right, if its state has counts. Return floats if asked."""

    def safe(*args: Any) -> Any:
        tags = [None] * len(jax.tree.leaves(args))
        return rewrite(function, _rule, args, tags, _as_float if to_floats else None)

    return (
        safe if function is not None and any(map(_is_count, jax.tree.leaves(state))) else function
    )
