"""Many runs of a filter in one program, a few side by side."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sqmc_jax._support.devices import budget_on, device_in_use
from sqmc_jax._tracing.sizes import carried_bytes, peak_bytes

_CPU_PARTICLES = 256
_KEPT = 2  # what a gradient keeps of a step, over what the step hands on


def cpu_lanes(n_particles: int) -> int:
    """Give the runs that go side by side on a CPU: few, to stay in its cache and on one thread."""
    return 1 << max(_CPU_PARTICLES // n_particles, 1).bit_length() - 1


def _with_gradient(traced: Any) -> int:
    return peak_bytes(traced) + _KEPT * carried_bytes(traced)


def _lanes(
    function: Callable[..., Any], rows: Any, n_particles: int, needs: Callable[[Any], int]
) -> int:
    device, size = device_in_use(), len(jax.tree.leaves(rows)[0])
    if device.platform == "cpu":
        return math.gcd(size, cpu_lanes(n_particles))
    traced = jax.jit(function).trace(*jax.tree.map(lambda x: x[0], rows))
    most = max(budget_on(device) // max(needs(traced), 1), 1)
    return max(k for k in range(1, min(size, most) + 1) if size % k == 0)


def in_lanes(function: Callable[..., Any], rows: Any, n_particles: int, count: Any = None) -> Any:
    """Give `vmap(function)(*rows)` for runs of a filter, or its first `count` rows and blanks.

    They go a few at a time: on an accelerator, as many as its memory allows.
    """
    size = len(jax.tree.leaves(rows)[0])
    lanes = _lanes(function, rows, n_particles, _with_gradient if count is None else peak_bytes)
    if lanes == size > 1 and count is None:
        return jax.vmap(function)(*rows)

    @jax.jit  # so that it is traced once
    def some(first: Any) -> Any:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, lanes), rows)
        if lanes > 1:
            return jax.vmap(function)(*own)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], own)))

    if count is None:  # a loop of known length, which has a gradient
        found = lax.map(some, jnp.arange(0, size, lanes, dtype=jnp.int32))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)

    def turn(k: Any, found: Any) -> Any:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=k * lanes, axis=0)
        return jax.tree.map(put, found, some(k * lanes))

    like = some.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // lanes)), turn, blank)
