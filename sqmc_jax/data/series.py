"""Observations, inputs and times, and the view of them that a model gets at one step."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_count, is_concrete
from sqmc_jax._support.numerics import two_sum
from sqmc_jax.data.conversion import to_dates, to_duration, to_floats, to_series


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


class Clock(NamedTuple):
    """Where a run stands: the steps done, and the last time as three floats that sum to it."""

    n_steps: Array
    time: Array


def _split(time: Any) -> Any:
    """Write a time as three parts that keep double precision through a cast to float32."""
    if not is_concrete(time):
        return jnp.stack([time, time * 0, time * 0])
    first = np.float64(np.float32(time))
    second = np.float64(np.float32(time - first))
    return np.array([first, second, time - first - second])


def _difference(later: Array, earlier: Array) -> Array:
    total, error = two_sum(later[0], -earlier[0])
    for part in (later[1], -earlier[1], later[2], -earlier[2]):
        total, lost = two_sum(total, part)
        error += lost
    return total + error


def _check_values(name: str, array: Any, *, allow_nan: bool) -> None:
    if not is_concrete(array):
        return
    with np.errstate(over="ignore"):
        cast = np.asarray(array, jax.dtypes.canonicalize_dtype(float))
    wrong = np.isinf(cast) if allow_nan else ~np.isfinite(cast)
    if wrong.any():
        where = tuple(np.argwhere(wrong)[0])
        what = "NaN or missing" if np.isnan(cast[where]) else f"infinite in {cast.dtype}"
        hint = "; mark a missing observation with NaN" if allow_nan else ""
        raise ValueError(f"{name} is {what}{f' at step {where[0]}' if where else ''}{hint}")


def _check_length(name: str, array: Any, n_steps: int) -> None:
    if array.shape[:1] != (n_steps,):
        raise ValueError(
            f"{name} must have length {n_steps} on its first axis, one for each step; got shape "
            f"{array.shape}"
        )


def _read_dates(dates: np.ndarray, start_time: Any, time_unit: Any) -> tuple[Any, Any]:
    if time_unit is None:
        raise ValueError("times holds dates, so give the model's unit of time, as in time_unit='D'")
    unit = to_duration("time_unit", time_unit)
    start = to_dates("start_time", start_time)
    if start is None and start_time != 0:
        raise TypeError(f"times holds dates, so start_time must be one too, got {start_time!r}")
    previous = np.append(dates[0] - unit if start is None else start, dates[:-1])
    elapsed = dates - np.datetime64("1970-01-01") if dates.dtype.kind == "M" else dates
    return elapsed / unit, (dates - previous) / unit


def _read_times(times: Any, start_time: Any, time_unit: Any, n_steps: int) -> tuple[Any, Any]:
    """Give the times and the intervals that end at them."""
    dates = None if times is None else to_dates("times", times)
    if dates is None and time_unit is not None:
        raise ValueError("time_unit has no effect unless times holds dates")
    if times is None:
        values: Any = np.arange(1.0, n_steps + 1)
    else:
        values = to_floats("times", times) if dates is None else dates
    if values.shape == (n_steps, 1):
        values = values[:, 0]
    if values.shape != (n_steps,):
        raise ValueError(f"times must have length {n_steps}, one for each step; got {values.shape}")
    if dates is not None:
        return _read_dates(values, start_time, time_unit)
    start = to_floats("start_time", start_time)
    _check_values("times", values, allow_nan=False)
    _check_values("start_time", start, allow_nan=False)
    if start.ndim:
        raise ValueError(f"start_time must be one number, got shape {start.shape}")
    # Large integers, such as Unix nanoseconds, are exact only before the cast.
    whole = np.asarray(times).ravel() if times is not None and is_concrete(times) else values
    exact = whole.astype(np.int64) if whole.dtype.kind in "iu" else values
    xp = np if is_concrete((values, start)) else jnp
    return values, xp.concatenate([values[:1] - start, exact[1:] - exact[:-1]])


def _check_intervals(dt: Any) -> None:
    if not is_concrete(dt):
        return
    if (stalled := np.flatnonzero(dt[1:] <= 0)).size:
        raise ValueError(f"times must increase strictly, but step {stalled[0] + 1} does not")
    if dt[0] < 0:
        raise ValueError("start_time must not be after the first of the times")


def _count_steps(y: Any, inputs: Any, times: Any) -> int:
    if y is not None:
        if y.ndim == 0:
            raise ValueError("y must have time on its first axis, but it is a single number")
        if y.size == 0:
            raise ValueError(f"y is empty (shape {y.shape}): the data needs at least one step")
        return len(y)
    if times is not None:
        return check_count("the length of times", len(times))
    leaves = jax.tree.leaves(to_series("inputs", inputs, None))
    if not leaves or leaves[0].ndim == 0:
        raise ValueError("the data is empty: give y, a number of steps, inputs or times")
    return check_count("the length of inputs", len(leaves[0]))


@jax.tree_util.register_pytree_node_class
class Data:
    """A series to filter. It is a pytree, so it passes through `jit` and `vmap`.

    Args:
        y: Observations with time on the first axis: an array, a list, or a pandas or Polars
            object. NaN, None, `pd.NA` and masked entries are missing. They reach the model as
            floats. An integer stands for that many steps with no observations, and None for
            as many as `inputs` or `times` has.
        inputs: Any pytree of known series, with time on the first axis.
        times: Increasing numbers or dates; by default 1, 2, ..., T. Intervals are taken in
            double precision.
        start_time: Where the first interval starts. For dates, the default is one
            `time_unit` before the first.
        time_unit: For dates, the model's unit of time: "D", "h", "s", ... or a `timedelta`.
            `step.time` counts it from 1970.

    Example:
        >>> Data([0.3, None, 0.1], times=[0.5, 1.0, 3.0]).dt.tolist()
        [0.5, 0.5, 2.0]
    """

    _ends: Any  # the first and last times as `_split` writes them; None for the default times

    def __init__(
        self,
        y: Any,
        inputs: Any = None,
        times: Any = None,
        start_time: Any = 0.0,
        *,
        time_unit: Any = None,
    ) -> None:
        if isinstance(y, numbers.Integral):
            self.y, n_steps = None, check_count("data (a number of steps)", y)
        else:
            self.y = None if y is None else to_floats("y", y)
            n_steps = _count_steps(self.y, inputs, times)
        if self.y is not None:
            _check_values("y", self.y, allow_nan=True)
        self.inputs = to_series("inputs", inputs, n_steps)
        for leaf in jax.tree.leaves(self.inputs):
            _check_length("inputs", leaf, n_steps)
            _check_values("inputs", leaf, allow_nan=False)
        self.times, self.dt = _read_times(times, start_time, time_unit, n_steps)
        _check_intervals(self.dt)
        self._ends = None if times is None else (_split(self.times[0]), _split(self.times[-1]))

    def __len__(self) -> int:
        return int(self.dt.shape[-1])

    def __repr__(self) -> str:
        return f"Data({len(self)} steps, y of shape {getattr(self.y, 'shape', None)})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.y, self.inputs, self.times, self.dt, self._ends), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "Data":
        data = object.__new__(cls)
        data.y, data.inputs, data.times, data.dt, data._ends = leaves
        return data


def as_data(data: Any) -> Data:
    """Read whatever a user gives where data is asked for."""
    return data if isinstance(data, Data) else Data(data)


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
            dt = dt.at[0].set(_difference(jnp.asarray(data._ends[0], real), clock.time))
    last = jnp.pad(times[-1:], (0, 2)) if data._ends is None else jnp.asarray(data._ends[1], real)
    y = None if data.y is None else jnp.asarray(data.y, real)
    return Step(t, y, jax.tree.map(jnp.asarray, data.inputs), times, dt), Clock(t[-1] + 1, last)


def without_observations(data: Data) -> Data:
    """Give the same steps, inputs and times with nothing observed."""
    return Data.tree_unflatten(None, (None, *data.tree_flatten()[0][1:]))


def step_at(steps: Step, index: int | slice) -> Step:
    """Pick one step, or a stretch, from stacked ones."""
    return jax.tree.map(lambda series: series[index], steps)
