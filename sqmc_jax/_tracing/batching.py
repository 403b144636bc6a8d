"""A `vmap` that keeps the particles on the last axis of every intermediate value.

`jax.vmap` moves its axis to the front whenever a batched vector meets a shared one, as in
`x - y`. XLA then loops over a particle's few components and not over the particles, and
nothing is vectorised. So the function's jaxpr is replayed here with one `vmap` for each
operation. Only the layout differs: every operation is still batched by JAX's own rule.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sqmc_jax._tracing.dependence import Label, through_scan
from sqmc_jax._tracing.elementwise import marked_function
from sqmc_jax._tracing.interpreter import bind, carries_of, interpret

_ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "clamp"}
_ELEMENTWISE = _ARITHMETIC | {"select_n", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor"}
# XLA reduces a short leading axis slowly, and apart from the arithmetic that feeds it.
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_or": lax.bitwise_or}
_MAX_UNROLLED = 32


class _Value(NamedTuple):
    array: Any
    batched: bool

    def spread(self, n: int) -> Any:
        """Give the array with an entry for each particle."""
        if self.batched:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, n), tuple(range(len(shape))))


def _is_short_vector(var: Any) -> bool:
    return var.aval.ndim == 1 and 0 < var.aval.size <= _MAX_UNROLLED


def _scan(eqn: Any, inputs: list[_Value], n: int) -> list[_Value]:
    place = carries_of(eqn)
    batched = [label.random for label in through_scan(eqn, [Label(x.batched) for x in inputs])]
    carried = [a or b.batched for a, b in zip(batched, inputs[place], strict=False)]

    def arrays(values: Sequence[_Value], flags: Sequence[bool]) -> list[Any]:
        return [x.spread(n) if flag else x.array for x, flag in zip(values, flags, strict=True)]

    def turn(carries: list[Any], series: list[Any]) -> tuple[list[Any], list[Any]]:
        own = [*map(_Value, carries, carried)]
        own += [
            _Value(x, whole.batched) for x, whole in zip(series, inputs[place.stop :], strict=True)
        ]
        outputs = _replay(eqn.params["jaxpr"], inputs[: place.start] + own, n)
        k = len(carries)
        return arrays(outputs[:k], carried), arrays(outputs[k:], batched[k:])

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    series = [value.array for value in inputs[place.stop :]]
    last, stacked = lax.scan(turn, arrays(inputs[place], carried), series, **options)
    return [*map(_Value, last, carried), *map(_Value, stacked, batched[len(last) :])]


def _apply(eqn: Any, inputs: list[_Value], n: int) -> list[_Value]:
    name = eqn.primitive.name
    if not any(value.batched for value in inputs):
        return [_Value(x, False) for x in bind(eqn, *(value.array for value in inputs))]
    if name == "jit":
        return _replay(eqn.params["jaxpr"], inputs, n)
    if name == "cond" and not inputs[0].batched and not eqn.params.get("branches_platforms"):

        def branch(jaxpr: Any) -> list[Any]:
            return [value.spread(n) for value in _replay(jaxpr, inputs[1:], n)]

        branches = [partial(branch, jaxpr) for jaxpr in eqn.params["branches"]]
        return [_Value(x, True) for x in lax.switch(inputs[0].array, branches)]
    if name == "scan":
        return _scan(eqn, inputs, n)
    if (function := marked_function(eqn)) is not None:
        return [
            _Value(function(*(x if own else jnp.asarray(x)[..., None] for x, own in inputs)), True)
        ]
    if name in ("concatenate", "stack"):
        return [_Value(x, True) for x in bind(eqn, *(value.spread(n) for value in inputs))]
    if name in _ELEMENTWISE:
        shape = (*eqn.outvars[0].aval.shape, n)
        arrays = [jnp.broadcast_to(value.spread(n), shape) for value in inputs]
        return [_Value(x, True) for x in bind(eqn, *arrays)]
    if name in _REDUCTIONS and _is_short_vector(eqn.invars[0]) and eqn.params["axes"]:
        rows = [inputs[0].array[k] for k in range(eqn.invars[0].aval.size)]
        return [_Value(reduce(_REDUCTIONS[name], rows), True)]
    axes = tuple(-1 if value.batched else None for value in inputs)
    results = jax.vmap(partial(bind, eqn), axes, -1)(*(value.array for value in inputs))
    return [_Value(x, True) for x in results]


def _replay(closed: Any, inputs: Sequence[_Value], n: int) -> list[_Value]:
    shared = partial(_Value, batched=False)
    constants = [shared(x) for x in closed.consts]
    return interpret(closed.jaxpr, constants, inputs, partial(_apply, n=n), shared)


def for_each_particle(function: Callable[[Any], Any], particles: Any) -> Any:
    """Give what `jax.vmap(function, -1, -1)(particles)` gives."""
    leaves = jax.tree.leaves(particles)
    n = leaves[0].shape[-1]
    chex.assert_tree_shape_suffix(particles, (n,))
    one = jax.tree.map(lambda x: x[..., 0], particles)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    results = _replay(closed, [_Value(x, True) for x in leaves], n)
    return jax.tree.unflatten(jax.tree.structure(shapes), [value.spread(n) for value in results])
