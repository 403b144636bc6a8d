"""Small numerical tools: compensated sums, control of fusion, and derivatives given apart."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap


def matmul(a: Any, b: Any) -> Array:
    """Multiply at full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def product(matrix: Array, vector: Array) -> Array:
    """Multiply one particle's vector. Small products fuse best written out."""
    if not 0 < len(vector) <= 8:
        return matmul(matrix, vector)
    return sum((matrix[:, k] * vector[k] for k in range(1, len(vector))), matrix[:, 0] * vector[0])


def horner(coefficients: Sequence[Any], x: Array) -> Any:
    """Evaluate a polynomial whose highest power comes first."""
    value: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def interpolant(function: Callable[..., Any], degree: int, ends: tuple[float, float]) -> Any:
    """Return the coefficients of a function's Chebyshev interpolant, the highest power's first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, ends)
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def stored(compute: Callable[[], Any]) -> Any:
    """Compute a value into memory, so that XLA does not fuse it into what reads it.

    One gather or concatenation in a fused loop keeps all of that loop from being vectorised.
    JAX 0.10 drops `optimization_barrier` before it fuses, but it does keep a conditional.
    """
    always = lax.optimization_barrier(np.True_)
    compute = jax.jit(compute)  # so that it is traced once
    return lax.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, compute()))


def unfused(compute: Callable[[], Any]) -> Any:
    """Keep a computation out of the loop that reads it, where that pays: on a CPU."""
    return lax.platform_dependent(cpu=lambda: stored(compute), default=compute)


def is_float(x: Any) -> bool:
    """Tell whether an array, or the description of one, has a floating-point type."""
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def blanked(where: Array, tree: Any) -> Any:
    """Return NaN, or -1 for counts, if a condition holds."""

    def blank(x: Array) -> Array:
        return jnp.where(where, jnp.nan if is_float(x) else -1, x).astype(x.dtype)

    return jax.tree.map(blank, tree)


def is_saturated(count: Array) -> Array:
    """Tell where a count is the greatest integer, as a draw that was too large for its type is."""
    return count == jnp.iinfo(count.dtype).max


def unknown_number() -> Array:
    """Return a NaN that the compiler cannot see: a stand-in that no range check objects to.

    XLA's older code generator turns `exp` of a constant NaN into whatever was in memory.
    """
    return stored(lambda: jnp.full((), jnp.nan))


def blank_floats(state: Any) -> Any:
    """Set a state's floats to such a NaN."""
    nan = unknown_number()
    return jax.tree.map(lambda x: jnp.full_like(x, nan) if is_float(x) else x, state)


def prepend(first: Any, rest: Any) -> Any:
    """Put one step's values before the stacked values of the later steps."""
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum and its exact rounding error (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def compensated_sum(terms: Array) -> tuple[Array, Array]:
    """Sum a vector in about twice its precision, as a rounded sum and a remainder."""

    def add(left: Any, right: Any) -> tuple[Array, Array]:
        total, error = two_sum(left[0], right[0])
        return two_sum(total, error + (left[1] + right[1]))

    values = lax.stop_gradient(terms)
    zero = jnp.zeros_like(values, shape=())
    total, error = lax.reduce((values, jnp.zeros_like(values)), (zero, zero), add, (0,))
    return graft(total, jnp.sum(terms)), error


@jax.custom_jvp
def graft(value: Any, donor: Any) -> Any:
    """Return `value` with the derivative of `donor`, which costs nothing unless differentiated."""
    # The dead use of `donor` makes `vmap` batch the value whenever it batches the derivative.
    return jax.tree.map(lambda kept, other: lax.select(np.True_, kept, other), value, donor)


@graft.defjvp
def _graft_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return graft(*primals), tangents[1]


def derivative_only(x: Array) -> Array:
    """Return zeros with the derivative of `x`."""
    return graft(jnp.zeros_like(x), x)


def differentiable_if(keep: Array, tree: Any) -> Any:
    """Return the tree back, cutting off its derivatives, even NaN ones, where `keep` is false."""

    def cut(x: Any) -> Any:
        return jnp.where(keep, x, lax.stop_gradient(x)) if is_float(jnp.asarray(x)) else x

    return jax.tree.map(cut, tree)


@custom_vmap
def anywhere(flags: Array) -> Array:
    """Tell whether any flag is set, in the whole batch under `vmap`, so a conditional stays one."""
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_in_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def computed_if(wanted: Array, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function, or return zeros at no cost. A batch calls it if any of its runs wants to."""
    function = jax.jit(function)  # so that it is traced once
    like = function.eval_shape(*args)

    def zeros() -> Any:
        return vary_like(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like), args)

    return lax.cond(anywhere(wanted), lambda: function(*args), zeros)


def batched_like(tree: Any, others: Any) -> Any:
    """Make `vmap` batch `tree` whenever it batches any of `others`. It compiles to nothing.

    A function and its derivative rule must be batched alike, though the rule reads more.
    """
    corners = [x[(0,) * x.ndim] != 0 for x in jax.tree.leaves(others) if x.size and _is_number(x)]
    tie = reduce(lax.bitwise_or, corners)
    return jax.tree.map(
        lambda x: lax.select(np.True_, x, jnp.broadcast_to(tie, x.shape).astype(x.dtype)), tree
    )


def _is_number(x: Any) -> bool:
    return not jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)


def vary_like(tree: Any, others: Any) -> Any:
    """Under `shard_map`, mark `tree` as varying over the devices that `others` vary over.

    Loops need that of their first carry. It compiles to nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    zero = sum(jnp.zeros_like(x, jnp.int32, shape=()) for x in jax.tree.leaves(others))

    def vary(x: Any) -> Any:
        """One that varies already is left as it is, so that `_tracing` can still follow it."""
        marked = jnp.where(zero == 0, x, x)
        return x if jax.typeof(marked) == jax.typeof(x) else marked

    return jax.tree.map(vary, tree)
