"""A `vmap` that keeps the particles on the last axis of every intermediate value.

`jax.vmap` moves its axis to the front whenever a batched vector meets a shared one, as in
`x - y`. XLA then loops over a particle's few components and not over the particles, and
nothing is vectorised. So the function's jaxpr is replayed here with one `vmap` for each
operation. Short sums and products are written out, and the rest is batched by JAX's own rules.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sqmc_jax._support.numerics import matmul, unfused
from sqmc_jax._tracing.dependence import Label, through_scan
from sqmc_jax._tracing.interpreter import carries_of, evaluate, interpret, opened

_ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "clamp"}
_ELEMENTWISE = _ARITHMETIC | {"select_n", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor"}
# XLA reduces a short leading axis slowly, and apart from the arithmetic that feeds it.
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_or": lax.bitwise_or}
_MAX_UNROLLED = 32
_MAX_FUSED, _MAX_TERMS = 4, 48  # of a product


class _Value(NamedTuple):
    array: Any
    batched: bool

    def broadcast(self, n: int) -> Any:
        """Return the array with an entry for each particle."""
        if self.batched:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, n), tuple(range(len(shape))))

    def shared(self) -> Any:
        """One that is the same for all particles, though a conditional may have spread it."""
        return self.array[..., 0] if self.batched else self.array


def _is_short_vector(var: Any) -> bool:
    return var.aval.ndim == 1 and 0 < var.aval.size <= _MAX_UNROLLED


def _is_float_vector(var: Any) -> bool:
    return var.aval.ndim == 1 and var.aval.dtype == jnp.result_type(float)


def _scan(eqn: Any, inputs: list[_Value], n: int) -> list[_Value]:
    place = carries_of(eqn)
    batched = [label.random for label in through_scan(eqn, [Label(x.batched) for x in inputs])]
    carried = [a or b.batched for a, b in zip(batched, inputs[place], strict=False)]

    def arrays(values: Sequence[_Value], flags: Sequence[bool]) -> list[Any]:
        return [
            x.broadcast(n) if flag else x.shared() for x, flag in zip(values, flags, strict=True)
        ]

    def turn(carries: list[Any], series: list[Any]) -> tuple[list[Any], list[Any]]:
        own = [*map(_Value, carries, carried)]
        pairs = zip(series, inputs[place.stop :], strict=True)
        own += [_Value(x, whole.batched) for x, whole in pairs]
        outputs = _replay(eqn.params["jaxpr"], inputs[: place.start] + own, n)
        k = len(carries)
        return arrays(outputs[:k], carried), arrays(outputs[k:], batched[k:])

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    series = [value.array for value in inputs[place.stop :]]
    last, stacked = lax.scan(turn, arrays(inputs[place], carried), series, **options)
    return [*map(_Value, last, carried), *map(_Value, stacked, batched[len(last) :])]


def _is_short_product(eqn: Any, inputs: list[_Value]) -> bool:
    """Tell whether both factors of a small product belong to the particle."""
    (summed, _), (paired, _) = eqn.params["dimension_numbers"]
    short = len(summed) == 1 and 0 < eqn.invars[0].aval.shape[summed[0]] <= _MAX_TERMS
    floats = all(var.aval.dtype == jnp.result_type(float) for var in (*eqn.invars, *eqn.outvars))
    return short and not paired and floats and all(value.batched for value in inputs)


def _product(eqn: Any, left: Any, right: Any) -> Any:
    """Write a product out as a sum. XLA would make a call for each particle."""
    (i,), (j,) = eqn.params["dimension_numbers"][0]
    shape = (*eqn.outvars[0].aval.shape, left.shape[-1])
    own = (*range(left.ndim - 2), len(shape) - 1), tuple(range(left.ndim - 2, len(shape)))

    def term(k: int) -> Any:
        a, b = lax.index_in_dim(left, k, i, False), lax.index_in_dim(right, k, j, False)
        return lax.broadcast_in_dim(a, shape, own[0]) * lax.broadcast_in_dim(b, shape, own[1])

    def total() -> Any:
        return reduce(lax.add, map(term, range(left.shape[i])))

    # Fused, a long sum would be repeated for each entry that reads it.
    return total() if left.shape[i] <= _MAX_FUSED else unfused(total)


def _apply(eqn: Any, inputs: list[_Value], n: int) -> list[_Value]:
    name = eqn.primitive.name
    if not any(value.batched for value in inputs):
        return [_Value(x, False) for x in evaluate(eqn, *(value.array for value in inputs))]
    if name == "jit":
        return _replay(eqn.params["jaxpr"], inputs, n)
    if name == "cond" and not inputs[0].batched and not eqn.params.get("branches_platforms"):

        def branch(jaxpr: Any) -> list[Any]:
            return [value.broadcast(n) for value in _replay(jaxpr, inputs[1:], n)]

        branches = [partial(branch, jaxpr) for jaxpr in eqn.params["branches"]]
        return [_Value(x, True) for x in lax.switch(inputs[0].array, branches)]
    if name == "scan":
        return _scan(eqn, inputs, n)
    if name in ("concatenate", "stack", "squeeze"):
        return [_Value(x, True) for x in evaluate(eqn, *(value.broadcast(n) for value in inputs))]
    if name == "reshape" and eqn.params["dimensions"] is None:  # JAX's rule transposes twice
        return [_Value(inputs[0].array.reshape(*eqn.outvars[0].aval.shape, n), True)]
    if name in _ELEMENTWISE:
        shape = (*eqn.outvars[0].aval.shape, n)
        arrays = [jnp.broadcast_to(value.broadcast(n), shape) for value in inputs]
        return [_Value(x, True) for x in evaluate(eqn, *arrays)]
    if name in _REDUCTIONS and _is_short_vector(eqn.invars[0]) and eqn.params["axes"]:
        rows = [inputs[0].array[k] for k in range(eqn.invars[0].aval.size)]
        return [_Value(reduce(_REDUCTIONS[name], rows), True)]
    if name == "reduce_sum" and _is_float_vector(eqn.invars[0]) and eqn.params["axes"]:
        rows = inputs[0].array  # a product with ones is many times as fast as a long sum
        return [_Value(matmul(jnp.ones(len(rows), rows.dtype), rows), True)]
    if name == "dynamic_slice" and inputs[1:] and not any(index.batched for index in inputs[1:]):
        # JAX's rule would make it a gather, which turns the layout round.
        whole, *starts = (value.array for value in inputs)
        starts, sizes = [*starts, jnp.zeros_like(starts[0])], (*eqn.params["slice_sizes"], n)
        return [_Value(lax.dynamic_slice(whole, starts, sizes, allow_negative_indices=False), True)]
    if name == "dot_general" and _is_short_product(eqn, inputs):
        return [_Value(_product(eqn, *(value.array for value in inputs)), True)]
    axes = tuple(-1 if value.batched else None for value in inputs)
    results = jax.vmap(partial(evaluate, eqn), axes, -1)(*(value.array for value in inputs))
    return [_Value(x, True) for x in results]


def _replay(closed: Any, inputs: Sequence[_Value], n: int) -> list[_Value]:
    shared = partial(_Value, batched=False)
    constants = [shared(x) for x in closed.consts]
    return interpret(opened(closed), constants, inputs, partial(_apply, n=n), shared)


def for_each_particle(function: Callable[[Any], Any], particles: Any) -> Any:
    """Return what `jax.vmap(function, -1, -1)(particles)` gives."""
    leaves = jax.tree.leaves(particles)
    n = leaves[0].shape[-1]
    chex.assert_tree_shape_suffix(particles, (n,))
    one = jax.tree.map(lambda x: x[..., 0], particles)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    results = _replay(closed, [_Value(x, True) for x in leaves], n)
    return jax.tree.unflatten(jax.tree.structure(shapes), [value.broadcast(n) for value in results])
