"""What each result of a function depends on, and in which parameters it jumps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from sqmc_jax._tracing.interpreter import inner_jaxprs, interpret
from sqmc_jax._tracing.jumps import is_stepwise, is_vouched_for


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
    if is_vouched_for(eqn):
        return [everything] * len(eqn.outvars)
    inner = inner_jaxprs(eqn)
    if name in ("jit", "closed_call", "remat2", "checkpoint"):
        return propagate(inner[0], inputs)
    if name == "cond":
        branches = [propagate(branch, inputs[1:]) for branch in inner]
        return [join([inputs[0], *labels]) for labels in zip(*branches, strict=True)]
    if name == "scan":
        return _through_scan(inner[0], inputs, eqn)
    for jaxpr in inner:
        everything = join([everything, *propagate(jaxpr, [everything] * len(jaxpr.invars))])
    if everything.random and is_stepwise(eqn):
        everything = everything._replace(jumps=everything.jumps | everything.params)
    return [everything] * len(eqn.outvars)


def propagate(jaxpr: Any, inputs: Sequence[Label], constants: Sequence[Label] = ()) -> list[Label]:
    """Label the outputs of a jaxpr, given the labels of its inputs and constants."""
    constants = constants or [Label()] * len(jaxpr.constvars)
    return interpret(jaxpr, constants, inputs, _through, lambda _: Label())


Labeller = Callable[[Sequence[Label]], list[Label]]


def labeller(
    function: Callable[..., Any],
    *args: Any,
    closed_over: Callable[[Any], Label] = lambda _: Label(),
) -> Labeller:
    """Give the map from the labels of a function's arguments to those of its results, by leaf.

    `closed_over` labels each value that the function reads and is not given.
    """
    closed = jax.make_jaxpr(function)(*args)
    constants = [closed_over(value) for value in closed.consts]
    return lambda inputs: propagate(closed.jaxpr, inputs, constants)
