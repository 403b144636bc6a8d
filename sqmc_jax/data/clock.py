"""Where a run stands in time, to double precision whatever the working one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.contents import Aside
from sqmc_jax._support.numerics import two_sum
from sqmc_jax.data.times import Scale

Columns = tuple[tuple[str, tuple[Any, ...]], ...]  # the names of frames, each with its columns


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Origin:
    """What a run's first stretch of data was like."""

    scale: Scale | None
    y_shape: tuple[int, ...] | None
    has_inputs: bool
    # They do not count, so that runs on frames with other names can still be stacked.
    columns: Columns = dataclasses.field(default=(), compare=False)
    labels: Columns = dataclasses.field(default=(), compare=False)  # of the state's groups
    widths: tuple[tuple[str, int], ...] = dataclasses.field(default=(), compare=False)  # of inputs
    # The steps so far and the labels of the last few, which `following.py` keeps up to date.
    tail: Aside | None = dataclasses.field(default=None, compare=False)


class Clock(NamedTuple):
    """Where a run stands. A state of format 1 has only the first two fields.

    Attributes:
        n_steps: The steps done.
        time: The last time, as three floats that sum to it.
        spacing: The interval between the times so far, or NaN if it varies.
        day: By the calendar, the days gone and left in the last time's month.
        origin: What the first stretch was like.
        pending: By column, whether it has been seen since its accumulators were last emptied.
        past: For a model with `n_past`, the last observations, newest first.
    """

    n_steps: Array
    time: Array
    spacing: Array | None = None
    day: Array | None = None
    origin: Origin | None = None
    pending: dict[Any, Array] | None = None
    past: Array | None = None


def split_time(time: Any) -> Any:
    """Write a time as three parts that keep double precision through a cast to float32."""
    if not is_concrete(time):
        return jnp.stack([time, time * 0, time * 0])
    first = np.float64(np.float32(time))
    second = np.float64(np.float32(time - first))
    return np.array([first, second, time - first - second])


def difference(later: Array, earlier: Array) -> Array:
    """Return the time between two that `split_time` wrote."""
    total, error = two_sum(later[0], -earlier[0])
    for part in (later[1], -earlier[1], later[2], -earlier[2]):
        total, lost = two_sum(total, part)
        error += lost
    return total + error


def common_interval(dt: Array, used: Any) -> Array:
    """Return the interval that all the `used` ones are, but for rounding, or else NaN."""
    dt = lax.stop_gradient(dt)
    low, high = jnp.min(dt, where=used, initial=jnp.inf), jnp.max(dt, where=used, initial=0)
    return jnp.where(high - low < 1e-3 * low, low + jnp.mean(dt - low, where=used), jnp.nan)
