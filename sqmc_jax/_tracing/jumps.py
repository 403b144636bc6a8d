"""Which operations jump.

Differentiating through a random draw is valid only if the result is continuous in the
parameters. A comparison, a rounding or a cast to an integer is a jump when its argument
depends on both a parameter and the randomness: moving the parameter then moves some draws
across it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sqmc_jax._support.numerics import is_float

_CONTINUOUS = "sqmc_jax_continuous"
_STEPWISE = frozenset(
    ["lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem"]
    + ["argmax", "argmin"]
)


def continuous(function: Callable[..., Any]) -> Callable[..., Any]:
    """Vouch that a function's branches meet, so that its comparisons are not jumps."""

    def scoped(*args: Any) -> Any:
        with jax.named_scope(_CONTINUOUS):
            return function(*args)

    return scoped


def is_stepwise(eqn: Any) -> bool:
    """Tell whether an operation can jump as its argument moves."""
    name = eqn.primitive.name
    if name == "convert_element_type":
        stepwise = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer)
    else:
        stepwise = name in _STEPWISE
    return bool(stepwise) and is_float(eqn.invars[0].aval)


def is_vouched_for(eqn: Any) -> bool:
    """Tell whether an operation is inside `continuous`, or has a derivative rule of its own."""
    return eqn.primitive.name.startswith("custom_") or _CONTINUOUS in str(
        eqn.source_info.name_stack
    )
