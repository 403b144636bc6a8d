"""`jax.jit` and `lru_cache` for functions that run users' code."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import jax

from sqmc_jax._support.contents import Aside as Aside  # pickles look for it here
from sqmc_jax._support.contents import Digest, ignoring_changes

Function = TypeVar("Function", bound=Callable[..., Any])


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a dataclass as no leaf of its pytree."""
    return dataclasses.field(default=default, metadata={"static": True})


def standard_promotion(function: Function) -> Function:
    """Run a function under JAX's usual broadcasting and promotion, whatever the user has set."""

    @wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return cast(Function, run)


def own_settings(function: Function) -> Function:
    """Add full precision for matrix products, unless the user has chosen one.

    A GPU's default rounds the factors to 10 bits.
    """

    @standard_promotion
    @wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **options)

    return cast(Function, run)


def _static_parts(structure: Any) -> Iterator[Any]:
    node, children = structure.node_data(), structure.children()
    yield len(children)
    if node is not None:
        yield from node
    for child in children:
        yield from _static_parts(child)


class _Fixed(Digest):
    """Arguments that are fixed in a cached result. They are equal if they hold the same things."""

    def __init__(self, values: Any, structure: Any = None) -> None:
        self.values, self.structure = values, structure
        self._held = [values, *(() if structure is None else _static_parts(structure))]
        super().__init__(self._held)

    def in_use(self) -> contextlib.AbstractContextManager[None]:
        return ignoring_changes(self._held)


def compiled(*static: int) -> Callable[[Function], Function]:
    """Return `jax.jit` with these static arguments, for a function that takes a user's functions.

    It compiles again when what they close over has changed, they need not be hashable, and they
    are traced under `own_settings`.
    """

    def decorate(function: Function) -> Function:
        def trace(fixed: _Fixed, leaves: list[Any]) -> Any:
            args = jax.tree.unflatten(fixed.structure, leaves)
            for place, value in zip(static, fixed.values, strict=True):
                args[place] = value
            with fixed.in_use():
                return own_settings(function)(*args)

        trace.__name__ = function.__name__
        run = jax.jit(trace, static_argnums=0)

        @wraps(function)
        def call(*args: Any) -> Any:
            traced = [None if place in static else arg for place, arg in enumerate(args)]
            leaves, structure = jax.tree.flatten(traced)
            return run(_Fixed([args[place] for place in static], structure), leaves)

        return cast(Function, call)

    return decorate


def remembered(function: Function) -> Function:
    """Cache a function of a user's functions, for as long as they hold the same things."""

    @lru_cache(maxsize=64)
    def compute(fixed: _Fixed) -> Any:
        with fixed.in_use():
            return own_settings(function)(*fixed.values)

    return cast(Function, wraps(function)(lambda *args: compute(_Fixed(args))))
