"""Computing once, before a loop, the part of a function that the loop does not change.

XLA does some of this, but not for a conditional, for what lies in one, or on a GPU. The values
stand in for the originals only where no derivative is taken.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax

from sqmc_jax._support.compiling import static
from sqmc_jax._tracing.interpreter import (
    carries_of,
    equations,
    evaluate,
    in_place_of,
    inner_jaxprs,
    interpret,
    opened,
)
from sqmc_jax._tracing.rewriting import Tagged, arrays_of, inside

Path = tuple[int, ...]  # the identities of an equation and of the calls and loops around it
# Arithmetic alone is fused into what reads it, so it is not worth tracing the function again.
_COSTLY = {"cholesky", "triangular_solve", "eigh", "svd", "qr", "lu", "cond", "while", "scan"}


def _is_costly(eqn: Any) -> bool:
    inner = (x for jaxpr in inner_jaxprs(eqn) for x in equations(jaxpr))
    return any(x.primitive.name in _COSTLY for x in (eqn, *inner))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Invariants:
    """The results of some equations of a program, at any depth."""

    results: Sequence[list[Any]] = ()
    paths: tuple[Path, ...] = static(())

    def run(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        """Evaluate the program, taking these results as they are."""
        known = dict(zip(self.paths, self.results, strict=True))
        around = {path[:k] for path in known for k in range(1, len(path))}

        def rule(outer: Path, eqn: Any, values: list[Tagged]) -> list[Tagged]:
            path = (*outer, id(eqn))
            with in_place_of(eqn):
                found = inside(eqn, values, partial(rule, path)) if path in around else None
                return found or [*map(Tagged, known.get(path) or evaluate(eqn, *arrays_of(values)))]

        constants, inputs = [*map(Tagged, constants)], [*map(Tagged, inputs)]
        return arrays_of(interpret(jaxpr, constants, inputs, partial(rule, ()), Tagged))


def find_invariants(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> Invariants:
    """Evaluate all that follows from the first inputs of a program, if any of that is costly."""
    found: dict[Path, tuple[Any, list[Any]]] = {}

    def enter(path: Path, closed: Any, values: Sequence[Any]) -> list[Any]:
        return walk(path, opened(closed), closed.consts, values)

    def walk(path: Path, jaxpr: Any, constants: Sequence[Any], values: Sequence[Any]) -> list[Any]:
        values = [*values, *[None] * (len(jaxpr.invars) - len(values))]
        return interpret(jaxpr, constants, values, partial(rule, path), lambda x: x)

    def rule(outer: Path, eqn: Any, values: list[Any]) -> list[Any]:
        """None stands for a value that changes."""
        path, name = (*outer, id(eqn)), eqn.primitive.name
        # `differentiable_if` is made of these two, and changes no value.
        if name == "stop_gradient" or name == "select_n" and len(set(map(id, values[1:]))) == 1:
            return values[-1:]
        if not eqn.effects and all(x is not None for x in values):
            with in_place_of(eqn):
                found[path] = eqn, evaluate(eqn, *values)
            return found[path][1]
        if name == "jit":
            return enter(path, eqn.params["jaxpr"], values)
        if name == "scan":
            enter(path, eqn.params["jaxpr"], values[: carries_of(eqn).start])
        elif name == "cond" and not eqn.params.get("branches_platforms"):
            for branch in eqn.params["branches"]:
                enter(path, branch, values[1:])
        return [None] * len(eqn.outvars)

    walk((), jaxpr, constants, inputs)
    if not any(_is_costly(eqn) for eqn, _ in found.values()):
        return Invariants()
    return Invariants([results for _, results in found.values()], tuple(found))
