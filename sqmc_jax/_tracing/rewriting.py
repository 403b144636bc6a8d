"""Running a function with some of its operations replaced.

Each value may carry a tag. A rule sees an equation with its tagged arguments, and gives its
tagged results, or None to leave the equation as it is.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax

from sqmc_jax._tracing.interpreter import carries_of, evaluate, in_place_of, interpret, opened

# They only move the entries of their first argument about.
_REARRANGING = {"reshape", "squeeze", "slice", "broadcast_in_dim", "transpose", "rev", "split"}
_REARRANGING |= {"unstack", "dynamic_slice", "gather", "copy"}
_JOINING = {"concatenate", "stack"}


class Tagged(NamedTuple):
    """An array with what a rule knows of it: a pytree of arrays shaped like it, or None."""

    array: Any
    tag: Any = None


Rule = Callable[[Any, list[Tagged]], list[Tagged] | None]


def arrays_of(values: Sequence[Tagged]) -> list[Any]:
    """Drop the tags."""
    return [value.array for value in values]


def _run(closed: Any, inputs: Sequence[Tagged], rule: Rule) -> list[Tagged]:
    def apply(eqn: Any, values: list[Tagged]) -> list[Tagged]:
        with in_place_of(eqn):
            results = rule(eqn, values)
            if results is None:
                return [Tagged(x) for x in evaluate(eqn, *arrays_of(values))]
            return results

    return interpret(opened(closed), [Tagged(x) for x in closed.consts], inputs, apply, Tagged)


def rewrite(
    function: Callable[..., Any],
    rule: Rule,
    args: Any,
    tags: Sequence[Any],
    read: Callable[[Tagged], Any] | None = None,
) -> Any:
    """Return `function(*args)` as a rule rewrites it, from a tag for each leaf of the arguments.

    `read` gives each result from its array and its tag. By default the tag is dropped.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs = [Tagged(*pair) for pair in zip(jax.tree.leaves(args), tags, strict=True)]
    results = [read(x) if read else x.array for x in _run(closed, inputs, rule)]
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jax.numpy.asarray, results))


def rearranged(eqn: Any, values: list[Tagged]) -> list[Tagged] | None:
    """Move a tag that is an array as the operation moves its value, if that is all it does."""
    name, arrays, tags = eqn.primitive.name, arrays_of(values), [value.tag for value in values]
    if name == "convert_element_type" and eqn.outvars[0].aval.dtype == eqn.invars[0].aval.dtype:
        return [Tagged(evaluate(eqn, *arrays)[0], tags[0])]
    if name in _REARRANGING and tags[0] is not None:
        moved = evaluate(eqn, tags[0], *arrays[1:])
    elif name in _JOINING and all(tag is not None for tag in tags):
        moved = evaluate(eqn, *tags)
    else:
        return None
    return [Tagged(*pair) for pair in zip(evaluate(eqn, *arrays), moved, strict=True)]


def inside(eqn: Any, values: list[Tagged], rule: Rule, tag: Any = None) -> list[Tagged] | None:
    """Apply a rule within a call, a conditional or a scan; give None for anything else.

    A loop's carries, and what a loop or a conditional returns, get `tag`.
    """
    name = eqn.primitive.name
    if name == "jit":
        return _run(eqn.params["jaxpr"], values, rule)
    if name == "cond" and not eqn.params.get("branches_platforms"):

        def branch(jaxpr: Any) -> list[Any]:
            return arrays_of(_run(jaxpr, values[1:], rule))

        results = lax.switch(values[0].array, [partial(branch, b) for b in eqn.params["branches"]])
    elif name == "scan":
        place = carries_of(eqn)

        def turn(carries: list[Any], series: list[Tagged]) -> tuple[list[Any], list[Any]]:
            inputs = [*values[: place.start], *(Tagged(x, tag) for x in carries), *series]
            outputs = arrays_of(_run(eqn.params["jaxpr"], inputs, rule))
            return outputs[: len(carries)], outputs[len(carries) :]

        options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
        last, stacked = lax.scan(turn, arrays_of(values[place]), values[place.stop :], **options)
        results = [*last, *stacked]
    else:
        return None
    return [Tagged(x, tag) for x in results]
