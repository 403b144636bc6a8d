"""Where a run stands in time, to double precision whatever the working one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.numerics import two_sum


class Clock(NamedTuple):
    """Where a run stands: the steps done, and the last time as three floats that sum to it."""

    n_steps: Array
    time: Array


def split_time(time: Any) -> Any:
    """Write a time as three parts that keep double precision through a cast to float32."""
    if not is_concrete(time):
        return jnp.stack([time, time * 0, time * 0])
    first = np.float64(np.float32(time))
    second = np.float64(np.float32(time - first))
    return np.array([first, second, time - first - second])


def difference(later: Array, earlier: Array) -> Array:
    """Give the time between two that `split_time` wrote."""
    total, error = two_sum(later[0], -earlier[0])
    for part in (later[1], -earlier[1], later[2], -earlier[2]):
        total, lost = two_sum(total, part)
        error += lost
    return total + error
