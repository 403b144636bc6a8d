"""Functions of each entry alone that still want to see the whole batch.

A quantile has a cheap way for most entries and a dear one for a few. Under `vmap` a conditional
runs both for all. A function marked here gets the whole batch as arrays, so it can skip a way
that no entry needs.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.numerics import unfused
from sqmc_jax._tracing.interpreter import inner_jaxprs

_PIECE = 256
_MAX_IN_PIECES = 4096
_MIN_BLOCK = 128
_MAX_BLOCKS = 64
_marked: dict[str, Callable[..., Array]] = {}


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function from float arrays that broadcast to one array. It has no derivative."""
    name = f"{function.__name__}_elementwise"
    compute = jax.jit(standard_promotion(function))

    def apart(*arrays: Array) -> Array:
        """Be one kernel to the caller: many that are ready at once wake a thread, which spins."""
        return unfused(lambda: compute(*arrays))

    apart.__name__ = name
    traced = jax.jit(apart)
    whole = custom_vmap(lambda *arrays: traced(*arrays))

    @whole.def_vmap
    def in_batch(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, is_batched, strict=True)
        return whole(*(x if batched else x[None] for x, batched in pairs)), True

    @wraps(function)
    def call(*values: Any) -> Array:
        arrays = [lax.stop_gradient(jnp.asarray(x, float)) for x in values]
        rank = max(x.ndim for x in arrays)
        return whole(*(lax.expand_dims(x, range(rank - x.ndim)) for x in arrays))

    _marked[name] = whole
    return call


def marked_function(eqn: Any) -> Callable[..., Array] | None:
    """Give the function that an equation calls, if it is marked."""
    if eqn.primitive.name != "custom_vmap_call":
        return None
    calls = inner_jaxprs(eqn)[0].eqns
    return _marked.get(calls[0].params.get("name")) if len(calls) == 1 else None


def in_pieces(compute: Callable[..., Array], *args: Any) -> Array:
    """Give `compute(*args)`, on a CPU a piece at a time if the arrays are small.

    XLA hands any long formula to its threads, which for a few thousand entries doubles the CPU
    time and saves nothing.
    """
    leaves, structure = jax.tree.flatten(args)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    size = math.prod(shape)
    if not _PIECE < size <= _MAX_IN_PIECES or size % _PIECE:
        return compute(*args)

    def piece(own: list[Any]) -> Array:
        values = [jnp.reshape(x, ()) if y is None else y for x, y in zip(leaves, own, strict=True)]
        return compute(*jax.tree.unflatten(structure, values))

    def by_pieces() -> Array:
        rows = [
            None if jnp.size(x) == 1 else jnp.broadcast_to(x, shape).reshape(-1, _PIECE)
            for x in leaves
        ]
        return lax.map(piece, rows).reshape(shape)

    return lax.platform_dependent(cpu=by_pieces, default=lambda: compute(*args))


def only_if(needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    """Give `compute()` where needed, without running it if no entry needs it."""
    return lax.cond(
        jnp.any(needed), lambda: jnp.where(needed, compute(), otherwise), lambda: otherwise
    )


def where_missing(
    values: Array, missing: Array, solve: Callable[..., Array], *args: Array
) -> Array:
    """Put `solve(missing, *args)` where values are missing, running it on just those blocks."""
    width = min(max(_MIN_BLOCK, values.size // _MAX_BLOCKS), max(values.size, 1))

    def in_blocks(x: Array) -> Array:
        flat = jnp.broadcast_to(x, values.shape).ravel()
        return jnp.pad(flat, (0, -flat.size % width), mode="edge").reshape(-1, width)

    def by_blocks() -> Array:
        wanted, blocks = in_blocks(missing), [in_blocks(x) for x in args]

        def solve_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            found, left = carry
            k = jnp.argmax(left)
            row = jnp.where(wanted[k], solve(wanted[k], *(x[k] for x in blocks)), found[k])
            return found.at[k].set(row), left.at[k].set(False)

        start = in_blocks(values), jnp.any(wanted, axis=1)
        found, _ = lax.while_loop(lambda carry: jnp.any(carry[1]), solve_one, start)
        return found.ravel()[: values.size].reshape(values.shape)

    return lax.cond(jnp.any(missing), by_blocks, lambda: values) if values.size else values
