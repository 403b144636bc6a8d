"""What each result of a function depends on, and in which parameters it jumps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from sqmc_jax._tracing import jumps
from sqmc_jax._tracing.interpreter import carries_of, inner_jaxprs, interpret, opened

_CALLS = ("jit", "closed_call", "core_call", "remat2", "checkpoint")


class Label(NamedTuple):
    """What a value depends on.

    Attributes:
        random: Whether it depends on the randomness.
        params: The parameters that it depends on.
        jumps: Those that it jumps in.
        cuts: Those that it may jump in: by a whole turn of an angle, or at the end of a table.
        flat: Whether it may sit on one value for a range of the randomness.
    """

    random: bool = False
    params: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()
    cuts: frozenset[int] = frozenset()
    flat: bool = False


def join(labels: Sequence[Label]) -> Label:
    """Label a value that depends on all of these."""
    return Label(
        any(label.random for label in labels),
        frozenset().union(*(label.params for label in labels)),
        frozenset().union(*(label.jumps for label in labels)),
        frozenset().union(*(label.cuts for label in labels)),
        any(label.flat for label in labels),
    )


def through_scan(eqn: Any, inputs: list[Label]) -> list[Label]:
    """Label the outputs of a scan."""
    body, place, inputs = inner_jaxprs(eqn)[0], carries_of(eqn), list(inputs)
    while True:
        outputs = propagate(body, inputs)
        carries = [join(pair) for pair in zip(inputs[place], outputs, strict=False)]
        if carries == inputs[place]:
            return outputs
        inputs[place] = carries


def _through(eqn: Any, inputs: list[Label]) -> list[Label]:
    name, label, inner = eqn.primitive.name, join(inputs), inner_jaxprs(eqn)
    if jumps.is_in_continuous(eqn):
        return [label] * len(eqn.outvars)
    if name in _CALLS:
        outputs = propagate(inner[0], inputs)
        if label.random and jumps.has_own_ends(eqn):
            outputs = [output._replace(cuts=output.cuts | label.params) for output in outputs]
        if join(outputs).jumps - label.jumps and jumps.is_numerical_detail(eqn):
            return [output._replace(jumps=output.jumps & label.jumps) for output in outputs]
        return outputs
    if name == "cond":
        branches = [propagate(branch, inputs[1:]) for branch in inner]
        return [join([inputs[0], *labels]) for labels in zip(*branches, strict=True)]
    if name == "scan":
        return through_scan(eqn, inputs)
    if not (label.random and label.params):
        return [label] * len(eqn.outvars)
    if not jumps.has_own_derivative(eqn):  # whoever writes the rule vouches for its branches
        for jaxpr in inner:
            label = join([label, *propagate(jaxpr, [label] * len(jaxpr.invars))])
    outputs = [label] * len(eqn.outvars)
    if jumps.can_flatten(eqn):
        constant = len(inputs) == 1 or not all(x.random for x in inputs)
        outputs = [label._replace(flat=label.flat or constant)] * len(outputs)
    if name in ("sin", "cos", "tan"):
        return [label._replace(cuts=frozenset())]
    if jumps.has_branch_cut(eqn):
        return [label._replace(cuts=label.cuts | label.params)]
    found = [jumps.can_jump(eqn, k, flat=label.flat) for k in range(len(outputs))]
    if not any(found) or jumps.is_numerical_detail(eqn):
        return outputs
    jumped = label._replace(jumps=label.jumps | label.params)
    return [jumped if jump else other for jump, other in zip(found, outputs, strict=True)]


def propagate(jaxpr: Any, inputs: Sequence[Label], constants: Sequence[Label] = ()) -> list[Label]:
    """Label the outputs of a jaxpr, given the labels of its inputs and constants."""
    constants = constants or [Label()] * len(jaxpr.constvars)
    return interpret(jaxpr, constants, inputs, _through, lambda _: Label())


def label_of(function: Callable[[Any], Any], argument: Any) -> Label:
    """Label all results of a function together, taking its argument as random and a parameter."""
    jaxpr = opened(jax.make_jaxpr(function)(argument))
    return join(propagate(jaxpr, [Label(True, frozenset([0]))] * len(jaxpr.invars)))


def depends_on(function: Callable[[Any], Any], argument: Any) -> bool:
    """Tell whether any result of a function depends on its argument."""
    jaxpr = opened(jax.make_jaxpr(function)(argument))
    return join(propagate(jaxpr, [Label(random=True)] * len(jaxpr.invars))).random
