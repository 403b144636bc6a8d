"""Signs, noted while a model is inspected, that its data or float32 may not do for it."""

from functools import cache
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

    @cache
    def sizes() -> tuple[Array, Array]:
        """Return y's rounding and its largest change. One reduction is quicker to compile."""
        both = jnp.abs(jnp.stack([series, jnp.diff(series, axis=0, prepend=series[:1])]))
        largest, change = jnp.max(jnp.where(jnp.isnan(both), 0, both), axis=1)
        return jnp.finfo(series.dtype).eps * largest, change

    def is_rounded() -> Array:
        return (scale > 0) & (sizes()[0] > 0.05 * scale)

    note(ROUNDED_NOISE, is_rounded)
    note(FINE_NOISE, lambda: is_rounded() & ~(sizes()[0] < 1e-4 * sizes()[1]))


def note_support(law: Any, series: Array) -> None:
    """Note the rows that the law cannot give, whatever the state."""
    note(IMPOSSIBLE, lambda: support_of(law).known().excludes(series), by_row=True)
