"""Finding where a function jumps in its parameters, by reading its jaxpr.

Differentiating through a random draw is valid only if the result is continuous in the
parameters. A comparison, a rounding or a cast to an integer is a jump when its argument
depends on both a parameter and the randomness: moving the parameter then moves some draws
across it. Each value is labelled with what it depends on and the jumps that it has met.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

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


class Label(NamedTuple):
    """Whether a value is random, the parameters it depends on, and those it jumps in."""

    random: bool = False
    params: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()


def join(labels: Sequence[Label]) -> Label:
    """Label a value that depends on all of these."""
    return Label(
        any(label.random for label in labels),
        frozenset().union(*(label.params for label in labels)),
        frozenset().union(*(label.jumps for label in labels)),
    )


def _is_stepwise(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        stepwise = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer)
    else:
        stepwise = name in _STEPWISE
    return bool(stepwise) and is_float(eqn.invars[0].aval)


def _through_scan(body: Any, inputs: list[Label], eqn: Any) -> list[Label]:
    def count_unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The inputs are constants, carries, then series; the outputs are carries, then series.
    stop = count_unstacked(eqn.invars, body.invars)
    start = stop - count_unstacked(eqn.outvars, body.outvars)
    while True:
        outputs = propagate(body, inputs)
        carries = [join(pair) for pair in zip(inputs[start:stop], outputs, strict=False)]
        if carries == inputs[start:stop]:
            return outputs
        inputs = inputs[:start] + carries + inputs[stop:]


def _through(eqn: Any, inputs: list[Label]) -> list[Label]:
    name, everything = eqn.primitive.name, join(inputs)
    # Whoever writes a derivative rule vouches for it.
    if name.startswith("custom_") or _CONTINUOUS in str(eqn.source_info.name_stack):
        return [everything] * len(eqn.outvars)
    inner = list(core.jaxprs_in_params(eqn.params))
    if name in ("jit", "closed_call", "remat2", "checkpoint"):
        return propagate(inner[0], inputs)
    if name == "cond":
        branches = [propagate(branch, inputs[1:]) for branch in inner]
        return [join([inputs[0], *labels]) for labels in zip(*branches, strict=True)]
    if name == "scan":
        return _through_scan(inner[0], inputs, eqn)
    for jaxpr in inner:
        everything = join([everything, *propagate(jaxpr, [everything] * len(jaxpr.invars))])
    if everything.random and _is_stepwise(eqn):
        everything = everything._replace(jumps=everything.jumps | everything.params)
    return [everything] * len(eqn.outvars)


def propagate(jaxpr: Any, inputs: Sequence[Label], constants: Sequence[Label] = ()) -> list[Label]:
    """Label the outputs of a jaxpr, given the labels of its inputs and constants."""
    labels = dict(zip(jaxpr.invars, inputs, strict=True))
    labels.update(zip(jaxpr.constvars, constants, strict=False))

    def read(var: Any) -> Label:
        return Label() if isinstance(var, core.Literal) else labels.get(var, Label())

    for eqn in jaxpr.eqns:
        outputs = _through(eqn, [read(var) for var in eqn.invars])
        labels.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]
