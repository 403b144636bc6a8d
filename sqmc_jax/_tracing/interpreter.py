"""The one walk through a jaxpr, which every reader here gives its own values and rule."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from jax.extend import core, source_info_util

Value = TypeVar("Value")
# JAX's coming forms of these are objects in an equation of one and the same primitive.
_CLASSIC_NAMES = {"CustomJVPTraced": "custom_jvp_call", "CustomVJPTraced": "custom_vjp_call"}


def opened(closed: Any) -> Any:
    """The program of a closed jaxpr. Newer JAX has one class for both, and drops `.jaxpr`."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def name_of(eqn: Any) -> str:
    """Return the name of an equation's operation, the same in every version of JAX."""
    return _CLASSIC_NAMES.get(type(eqn.params.get("_prim")).__name__, eqn.primitive.name)


def interpret(
    jaxpr: Any,
    constants: Sequence[Value],
    inputs: Sequence[Value],
    rule: Callable[[Any, list[Value]], Sequence[Value]],
    literal: Callable[[Any], Value],
) -> list[Value]:
    """Return the values of a jaxpr's outputs.

    Args:
        jaxpr: The program.
        constants: The values of its constants.
        inputs: The values of its arguments.
        rule: From an equation and the values that it reads to those that it writes.
        literal: From a number written into the program to its value.
    """
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> Value:
        return literal(var.val) if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, [read(var) for var in eqn.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def evaluate(eqn: Any, *arrays: Any) -> list[Any]:
    """Apply an equation's operation to arrays."""
    result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def in_place_of(eqn: Any) -> AbstractContextManager[None]:
    """Let new operations take an equation's scopes and traceback, which `jumps` reads."""
    scopes = source_info_util.current_name_stack() + eqn.source_info.name_stack
    return source_info_util.user_context(eqn.source_info.traceback, name_stack=scopes)


def carries_of(eqn: Any) -> slice:
    """Return the place of a scan's carries: after its constants, and before its series."""
    body = inner_jaxprs(eqn)[0]

    def count_unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    stop = count_unstacked(eqn.invars, body.invars)
    return slice(stop - count_unstacked(eqn.outvars, body.outvars), stop)


def inner_jaxprs(eqn: Any) -> list[Any]:
    """Return the bodies of a call, a loop or a conditional."""
    if name_of(eqn) != eqn.primitive.name:
        return [opened(eqn.params["_prim"].traced.jaxpr)]
    return list(core.jaxprs_in_params(eqn.params))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Return every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)
