"""The view of the data that a model gets at one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.clock import Clock, difference
from sqmc_jax.data.series import Data


class Step(NamedTuple):
    """What the model functions know at one step.

    Attributes:
        t: The index of the step, from 0.
        y: Its observation, NaN where missing; None if the data has no observations.
        inputs: Its slice of `Data.inputs`.
        time: Its time.
        dt: The time since the previous observation, or since `start_time`.
        level: The level of an `ObservedDiffusion` at the start of the interval, if tracked.
    """

    t: Array
    y: Any
    inputs: Any
    time: Array
    dt: Array
    level: Any = None


def check_follows(data: Data, clock: Clock) -> None:
    """Refuse times that do not come after those of the run that they continue."""
    if data._ends is not None and is_concrete((data._ends, clock)):
        first, last = (np.asarray(parts, np.float64).sum() for parts in (data._ends[0], clock.time))
        if first <= last:
            raise ValueError(f"times must increase, but state ends at {last} and data has {first}")


def steps_of(data: Data, clock: Clock | None = None) -> tuple[Step, Clock]:
    """Give all steps, stacked, that follow `clock`, and the clock after them."""
    real = jnp.result_type(float)
    t = jnp.arange(len(data), dtype=jnp.int32)
    times, dt = jnp.asarray(data.times, real), jnp.asarray(data.dt, real)
    if clock is not None:
        t += clock.n_steps
        if data._ends is None:
            times, dt = times + clock.time[0] + clock.time[1], jnp.ones_like(dt)
        else:
            dt = dt.at[0].set(difference(jnp.asarray(data._ends[0], real), clock.time))
    last = jnp.pad(times[-1:], (0, 2)) if data._ends is None else jnp.asarray(data._ends[1], real)
    y = None if data.y is None else jnp.asarray(data.y, real)
    return Step(t, y, jax.tree.map(jnp.asarray, data.inputs), times, dt), Clock(t[-1] + 1, last)


def step_at(steps: Step, index: int | slice) -> Step:
    """Pick one step, or a stretch, from stacked ones."""
    return jax.tree.map(lambda series: series[index], steps)
