"""A function traced once, with the traced values that it closes over made into arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._tracing.dependence import Label, propagate
from sqmc_jax._tracing.hoisting import Invariants, find_invariants
from sqmc_jax._tracing.interpreter import opened


class Staged:
    """A traced function. A derivative rule can call it later, and see all that it reads."""

    def __init__(self, closed: Any, results: Any) -> None:
        self._jaxpr, self._structure = opened(closed), jax.tree.structure(results)
        self._known = [x if is_concrete(x) else None for x in closed.consts]

    def _constants(self, closed_over: Sequence[Any], known: Callable[[Any], Any]) -> list[Any]:
        rest = iter(closed_over)
        return [next(rest) if x is None else known(x) for x in self._known]

    def __call__(self, closed_over: Sequence[Any], invariants: Invariants, *args: Any) -> Any:
        constants = self._constants(closed_over, lambda x: x)
        leaves = invariants.run(self._jaxpr, constants, jax.tree.leaves(args))
        return jax.tree.unflatten(self._structure, map(jax.numpy.asarray, leaves))

    def invariants(self, closed_over: Sequence[Any], *first: Any) -> Invariants:
        """Compute, with no derivative, what needs only the first arguments."""
        closed_over, first = jax.lax.stop_gradient((closed_over, first))
        constants = self._constants(closed_over, lambda x: x)
        return find_invariants(self._jaxpr, constants, jax.tree.leaves(first))

    def labels(self, closed_over: Sequence[Label], inputs: Sequence[Label]) -> list[Label]:
        """Label the leaves of the result, from those of the arguments."""
        return propagate(self._jaxpr, inputs, self._constants(closed_over, lambda _: Label()))


def stage(function: Callable[..., Any], *args: Any) -> tuple[Staged, list[Any]]:
    """Trace a function, and give it with the traced values that it closes over."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*args)
    return Staged(closed, results), [x for x in closed.consts if not is_concrete(x)]
