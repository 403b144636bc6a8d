"""Numbers and dates, read as times and the intervals between them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.conversion import check_values, to_dates, to_duration, to_floats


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


def read_times(times: Any, start_time: Any, time_unit: Any, n_steps: int) -> tuple[Any, Any]:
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
    check_values("times", values, allow_nan=False)
    check_values("start_time", start, allow_nan=False)
    if start.ndim:
        raise ValueError(f"start_time must be one number, got shape {start.shape}")
    # Large integers, such as Unix nanoseconds, are exact only before the cast.
    whole = np.asarray(times).ravel() if times is not None and is_concrete(times) else values
    exact = whole.astype(np.int64) if whole.dtype.kind in "iu" else values
    xp = np if is_concrete((values, start)) else jnp
    return values, xp.concatenate([values[:1] - start, exact[1:] - exact[:-1]])


def check_intervals(dt: Any) -> None:
    """Refuse known times that run backwards."""
    if not is_concrete(dt):
        return
    if (stalled := np.flatnonzero(dt[1:] < 0)).size:
        raise ValueError(f"times must increase or repeat, but step {stalled[0] + 1} goes back")
    if dt[0] < 0:
        raise ValueError("start_time must not be after the first of the times")
