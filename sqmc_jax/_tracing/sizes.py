"""How large a program's arrays are."""

from typing import Any

from sqmc_jax._tracing.interpreter import equations, opened


def array_bytes(traced: Any) -> list[int]:
    """Give the bytes of every array that a function computes, from `jax.jit(...).trace(...)`."""
    arrays = (var.aval for eqn in equations(opened(traced.jaxpr)) for var in eqn.outvars)
    return [array.size * array.dtype.itemsize for array in arrays]
