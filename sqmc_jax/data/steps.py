"""The view of the data that a model gets at one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.numerics import two_sum
from sqmc_jax.data.clock import Clock, Origin, common_interval, difference
from sqmc_jax.data.dates import same_day_of_month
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
    """Refuse times that come before those of the run that they continue."""
    if data._ends is not None and is_concrete((data._ends, clock)):
        first, last = (np.asarray(parts, np.float64).sum() for parts in (data._ends[0], clock.time))
        if first < last - 1e-15 * abs(last):
            raise ValueError(f"times must increase, but state ends at {last} and data has {first}")


def _start(data: Data, times: Array, dt: Array) -> Clock:
    """Give the clock after a first stretch."""
    y_shape = None if data.y is None else data.y.shape[1:]
    origin, n_steps = Origin(data._scale, y_shape, data.inputs is not None), jnp.int32(len(data))
    day = jnp.zeros(2) if data._days is None else jnp.asarray(data._days[1], float)
    if data._ends is None:
        return Clock(n_steps, jnp.pad(times[-1:], (0, 2)), jnp.ones(()), day, origin)
    spacing = common_interval(dt[1:] if len(dt) > 1 else jnp.append(dt, 1))
    return Clock(n_steps, jnp.asarray(data._ends[1], float), spacing, day, origin)


def _tick_on(clock: Clock, n_steps: int) -> tuple[Array, Array, Clock]:
    """Give times, intervals and the clock for steps that keep the spacing so far."""
    dt = jnp.full(n_steps, 1.0 if clock.spacing is None else clock.spacing)
    elapsed = jnp.arange(1, n_steps + 1) * dt + clock.time[1]
    last = jnp.stack([*two_sum(clock.time[0], elapsed[-1]), clock.time[2]])
    return elapsed + clock.time[0], dt, clock._replace(time=last)


def _follow(clock: Clock, data: Data, dt: Array) -> tuple[Array, Clock]:
    """Give the intervals and the clock for data with times of its own."""
    gap, after = difference(jnp.asarray(data._ends[0], float), clock.time), {}
    if data._days is not None and data._scale is not None and clock.day is not None:
        days, months = jnp.asarray(data._days, float), data._scale.months
        whole = same_day_of_month(jnp, clock.day, days[0])
        gap, after["day"] = jnp.where(whole, jnp.round(gap * months) / months, gap), days[1]
    dt = dt.at[0].set(jnp.where(abs(gap) <= 1e-15 * abs(clock.time[0]), 0, gap))
    if clock.spacing is not None:
        before = jnp.where(clock.n_steps > 1, clock.spacing, dt[0])
        after["spacing"] = common_interval(jnp.append(dt, before))
    return dt, clock._replace(time=jnp.asarray(data._ends[1], float), **after)  # type: ignore[arg-type]


def steps_of(data: Data, clock: Clock | None = None) -> tuple[Step, Clock]:
    """Give all steps, stacked, that follow `clock`, and the clock after them."""
    t = jnp.arange(len(data), dtype=jnp.int32)
    times, dt = jnp.asarray(data.times, float), jnp.asarray(data.dt, float)
    if clock is None:
        clock = _start(data, times, dt)
    else:
        t, time = t + clock.n_steps, jnp.asarray(clock.time, float)
        if data._ends is None:
            times, dt, clock = _tick_on(clock._replace(time=time), len(data))
        else:
            dt, clock = _follow(clock._replace(time=time), data, dt)
        clock = clock._replace(n_steps=t[-1] + 1)
    y = None if data.y is None else jnp.asarray(data.y, float)
    return Step(t, y, jax.tree.map(jnp.asarray, data.inputs), times, dt), clock


def step_at(steps: Step, index: int | slice) -> Step:
    """Pick one step, or a stretch, from stacked ones."""
    return jax.tree.map(lambda series: series[index], steps)
