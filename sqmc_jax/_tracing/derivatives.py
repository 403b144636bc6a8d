"""Keeping NaN out of derivatives whose values are fine.

Zero times NaN or infinity is NaN. So a missing observation in a branch that `where` drops, or
the root of a variance that is zero because no time has passed, would spoil a whole gradient.
The rules here change no value.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._tracing.interpreter import evaluate, inner_jaxprs
from sqmc_jax._tracing.jumps import has_own_derivative, is_real
from sqmc_jax._tracing.rewriting import Tagged, arrays_of, inside, rearranged, rewrite

_MAY_BE_MISSING = ()
_LINEAR = {"add", "sub", "neg", "select_n", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze"}
_LINEAR |= {"slice", "concatenate", "convert_element_type", "stop_gradient"}
_SORTS = {"sort", "top_k", "approx_top_k"}


def _untouched(eqn: Any, filled: Array, plain: Array) -> Array:
    """Tell which results of an operation owe nothing to a missing value.

    Equality cannot tell: XLA may compute an operand twice, and round the two differently.
    """
    if has_own_derivative(eqn) or eqn.primitive.name in _SORTS:  # these may hide a NaN
        return jnp.isclose(filled, plain, rtol=1e-3, atol=0)
    return ~jnp.isnan(plain)


def _around_gaps(eqn: Any, values: list[Tagged]) -> list[Tagged] | None:
    """Differentiate an operation on missing values as if they were ones."""
    if all(value.tag is None for value in values):
        return None
    if (results := inside(eqn, values, _around_gaps, _MAY_BE_MISSING)) is not None:
        return results
    outputs = evaluate(eqn, *arrays_of(values))
    opaque = inner_jaxprs(eqn) and not has_own_derivative(eqn)
    if eqn.primitive.name not in _LINEAR and not opaque and any(map(is_real, eqn.outvars)):
        filled = [
            jnp.where(jnp.isnan(x), 1, x) if tag is not None and is_real(var) else x
            for (x, tag), var in zip(values, eqn.invars, strict=True)
        ]
        plain = lax.stop_gradient(outputs)
        outputs = [
            jnp.where(_untouched(eqn, new, old), new, old) if is_real(var) else old
            for new, old, var in zip(evaluate(eqn, *filled), plain, eqn.outvars, strict=True)
        ]
    tags = [_MAY_BE_MISSING if is_real(var) else None for var in eqn.outvars]
    return [Tagged(*pair) for pair in zip(outputs, tags, strict=True)]


def _around_roots(eqn: Any, values: list[Tagged]) -> list[Tagged] | None:
    """Return the root of zero no derivative. A tag is zero where a parameter made its value so.

    That root keeps its infinite derivative, because zero would be a wrong one.
    """
    name, arrays = eqn.primitive.name, arrays_of(values)
    if name == "sqrt":
        x, tag = values[0]
        held = (x == 0) if tag is None else (x == 0) & (tag != 0)
        return [Tagged(jnp.where(held, 0, evaluate(eqn, jnp.where(held, 1, x))[0]))]
    if name == "mul" and any(value.tag is not None for value in values):
        factors = [jnp.ones_like(x) if tag is None else tag for x, tag in values]
        return [Tagged(evaluate(eqn, *arrays)[0], factors[0] * factors[1])]
    return inside(eqn, values, _around_roots) or rearranged(eqn, values)


def with_safe_derivatives(function: Callable[..., Any], params: Any, y: Any, *others: Any) -> Any:
    """Return `function(params, y, *others)`, where `y` may have NaNs for missing values."""
    args = params, y, *others
    leaves, n_params, n_y = jax.tree.leaves(args), *(len(jax.tree.leaves(x)) for x in args[:2])
    missing = [_MAY_BE_MISSING if 0 <= k - n_params < n_y else None for k in range(len(leaves))]
    zeros = [
        lax.stop_gradient(x) if k < n_params and jnp.issubdtype(x.dtype, jnp.floating) else None
        for k, x in enumerate(leaves)
    ]
    return rewrite(
        lambda *a: rewrite(function, _around_gaps, a, missing), _around_roots, args, zeros
    )
