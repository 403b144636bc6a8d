"""Signs, noted while a model is inspected, that its data or float32 may not do for it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import note
from sqmc_jax._support.numerics import blank_floats, is_float
from sqmc_jax.dist.continuous import LocationScale, LogNormal
from sqmc_jax.dist.multivariate import MultivariateNormal
from sqmc_jax.dist.support import support_of

LARGE_START = "the first state is large"
LARGE_COUNT = "a starting count is a float of 2²⁴ or more"
FINE_NOISE = "the observation's noise is small beside y"
ROUNDED_NOISE = "the observation's noise is near the last digit of y"
IMPOSSIBLE = "by row, y is outside the support of its law"
NOTES = LARGE_START, LARGE_COUNT, FINE_NOISE, ROUNDED_NOISE, IMPOSSIBLE


def stand_in(x: Any) -> Any:
    """Note the size of a first state, and give one that no range check objects to."""
    for leaf in filter(is_float, jax.tree.leaves(x)):
        note(LARGE_START, lambda leaf=leaf: jnp.abs(leaf) > 2**13)  # type: ignore[misc]
    # Counts are made traced, so that a bound which is not traced holds for every state.
    return lax.optimization_barrier(blank_floats(x))


def note_noise(law: Any, series: Array) -> None:
    """Note whether rounding the observations is felt beside their noise and their changes."""
    if isinstance(law, MultivariateNormal):
        scale = jnp.diag(law.scale_tril)
    elif isinstance(law, LocationScale) and not isinstance(law, LogNormal):
        scale = law.scale
    else:
        return

    def rounding() -> Array:
        return jnp.finfo(series.dtype).eps * jnp.nanmax(jnp.abs(series), axis=0)

    def is_rounded() -> Array:
        return (scale > 0) & (rounding() > 0.05 * scale)

    def is_felt() -> Array:
        change = jnp.nanmax(jnp.abs(jnp.diff(series, axis=0)), axis=0, initial=0)
        return is_rounded() & ~(rounding() < 1e-4 * change)

    note(ROUNDED_NOISE, is_rounded)
    note(FINE_NOISE, is_felt)


def note_support(law: Any, series: Array) -> None:
    """Note the rows that the law cannot give, whatever the state."""
    note(IMPOSSIBLE, lambda: support_of(law).known().excludes(series), by_row=True)
