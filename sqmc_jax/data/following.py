"""Matching the data that follow a run to its dates, and giving them dates where they have none.

A clock keeps the labels of its last rows. The next ones keep their step, by the calendar and the
wall clock. That takes pandas.
"""

import copy
import dataclasses
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import import_extra, is_concrete, warn
from sqmc_jax._support.contents import Aside
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.columns import check_widths, matched, with_columns
from sqmc_jax.data.covariates import is_table, on_clock
from sqmc_jax.data.dates import read_dates
from sqmc_jax.data.frames import index_of
from sqmc_jax.data.labels import is_dated, is_default, is_years, periods_of
from sqmc_jax.data.padding import picked
from sqmc_jax.data.series import Data
from sqmc_jax.data.steps import scale_of
from sqmc_jax.data.times import Scale

_KEPT = 32  # labels


def _pandas() -> Any:
    return import_extra("pandas", "plots")


def _as_index(labels: Any) -> Any:
    """Return labels that can be counted on from, or None."""
    index = _pandas().Index(labels)
    if (periods := periods_of(index)) is not None:
        return periods
    if is_dated(index):
        return index if index.dtype.kind in "mM" else _pandas().to_datetime(index, format="mixed")
    return index if index.dtype.kind in "iuf" and not is_default(index) else None


def _pieces(clock: Clock | None) -> list[Any]:
    """A `jit` may hand back those of its first call, so they count only at the right step."""
    tail = clock and clock.origin and clock.origin.tail
    if not clock or not tail or not is_concrete(clock) or np.ndim(clock.n_steps):
        return []
    return tail.value[1] if tail.value[0] == int(clock.n_steps) else []


def remembering(clock: Clock, data: Data, before: Clock | None) -> Clock:
    """Return the clock after a stretch, with what labels it: those do not pass `jit`."""
    clock = with_columns(clock, data) if before is None else clock
    if clock.origin is None:
        return clock
    tail, labels = None, index_of(data) if is_concrete((data, before)) else None
    if labels is not None and (before is None or not np.ndim(before.n_steps)):
        earlier = _pieces(before)[-_KEPT:] if len(labels) < _KEPT else []
        n_steps = len(data) + (0 if before is None else int(before.n_steps))
        tail = Aside((n_steps, [*earlier, labels[-_KEPT:]]))
    return clock._replace(origin=dataclasses.replace(clock.origin, tail=tail))


def _last_labels(clock: Clock) -> Any:
    if not (pieces := _pieces(clock)) or not find_spec("pandas"):
        return None
    *earlier, last = map(_as_index, pieces)
    same_type = [x for x in earlier if x is not None and last is not None and x.dtype == last.dtype]
    return same_type[0].append([*same_type[1:], last])[-_KEPT:] if same_type else last


def _next_labels(last: Any, count: int) -> Any:
    """Go on from evenly spaced labels, or give None."""
    pandas, ahead, last = _pandas(), np.arange(1, count + 1), last.unique()
    if last.dtype.kind == "M":
        return _next_dates(last, count)
    is_periods = last.inferred_type == "period"
    steps = np.diff(last.asi8 if is_periods else last.to_numpy())
    steps = np.ones(1, int) if not steps.size and last.dtype.kind in "iuO" else steps
    if not steps.size or np.ptp(steps) > 1e-6 * steps[-1] or not steps[-1] > 0 * steps[-1]:
        return None
    return pandas.Index([last[-1] + k * steps[-1] for k in ahead], name=last.name)


def _steps_to_try(dates: Any) -> list[Any]:
    offsets, months = _pandas().offsets, int(np.diff(12 * dates.year + dates.month)[-1])
    kinds = offsets.MonthEnd, offsets.BMonthEnd, offsets.BMonthBegin
    by_month = [offsets.DateOffset(months=months), *(kind(months) for kind in kinds)]
    by_month = by_month[1:2] + by_month if dates.is_month_end.all() else by_month
    is_long = dates[-1] - dates[-2] >= np.timedelta64(28, "D")
    return [*by_month * is_long, dates[-1] - dates[-2], offsets.BDay()]


def _next_dates(last: Any, count: int) -> Any:
    if len(last) < 2 or not last.is_monotonic_increasing:
        return None
    wall = last.tz_localize(None)
    own = wall if (by_wall := np.all(wall.time == wall[0].time())) else last
    step = next((x for x in _steps_to_try(own) if (own[:-1] + x == own[1:]).all()), None)
    if step is None:
        return None
    dates = _pandas().DatetimeIndex(
        [own[-1] + k * step for k in range(1, count + 1)], name=own.name
    )
    if not by_wall:
        return dates
    return dates.tz_localize(last.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward")


def _instants(name: str, labels: Any) -> np.ndarray:
    return labels.to_numpy() if (dates := read_dates(name, labels)) is None else dates.values


def _kind(labels: Any) -> Any:
    """Tell which labels can be compared. Other numbers than years may start again."""
    if labels is None or labels.dtype.kind in "iuf":
        return "years" if labels is not None and is_years(labels) else None
    return labels.dtype.kind == "m", getattr(labels, "tz", None) is None


def _rows_after(data: Data, own: Any, last: Any) -> tuple[Data, Any]:
    """Leave out inputs that are for the past. Return no labels for observations that overlap it."""
    is_new = _instants("the labels", own) > _instants("the labels", last)[-1]
    if is_new.all():
        return data, own
    if data.y is not None or not is_new.any():
        name = "inputs" if data.y is None else "y"
        warn(
            f"the run ends at {last[-1]}, but {name} has rows from {own.min()}. They are all read "
            f"as steps that follow it: leave out the old ones, or pass {name}.to_numpy()"
        )
        return data, None
    data = picked(data, np.flatnonzero(is_new))
    data.times = np.arange(1.0, len(data) + 1)
    return data, own[is_new]


def _check_next(own: Any, last: Any) -> None:
    """Speak of rows that start late, where there are no times to tell the model so."""
    expected = _next_labels(last, 1)
    if expected is not None and _instants("labels", own)[0] > _instants("labels", expected)[0]:
        warn(
            f"the run ends at {last[-1]}, but the inputs or observations that follow start at "
            f"{own[0]}, which is read as the next step: add the rows from {expected[0]}"
        )


def _are_its_times(last: Any, clock: Clock, scale: Scale) -> bool:
    """Tell whether a run's labels were also its times."""
    if not scale.is_dated or _kind(last) != (False, scale.kind == "dates"):
        return False
    dates: Any = read_dates("the labels", last[-1:])
    return abs(scale.count("labels", dates)[0] / np.sum(np.float64(clock.time)) - 1) < 1e-12


def usual_interval(clock: Clock, scale: Scale) -> float:
    """Return that of a run so far, or NaN if it is not known."""
    if clock.spacing is None or int(clock.n_steps) < 2:
        return np.nan
    if np.isnan(clock.spacing) and (last := _last_labels(clock)) is not None:
        dates = read_dates("the labels", last)
        if dates and len(last) > 1 and _are_its_times(last, clock, scale):
            return float(np.median(np.diff(scale.count("the labels", dates))))
    return float(clock.spacing)


def _with_start(date: Any, interval: float, scale: Scale) -> Any:
    """Put the start of its interval before a run's only date, which then shows a step."""
    pandas, months = _pandas(), max(round(interval * scale.months), 1)
    step = (
        pandas.DateOffset(months=months)
        if scale.months
        else pandas.Timedelta(interval * scale.nanoseconds).round("s")
    )
    return (date - step).append(date)


def _on_dates(data: Data, dates: Any, scale: Scale) -> Data:
    unit = (
        np.timedelta64(scale.months, "M")
        if scale.months
        else np.timedelta64(scale.nanoseconds, "ns")
    )
    dated, data = Data(len(data), times=dates, time_unit=unit), copy.copy(data)
    for name in ("times", "dt", "_ends", "_exact", "_days", "_scale"):
        setattr(data, name, getattr(dated, name))
    data.inputs = jax.tree.map(
        lambda x: on_clock(x, data.times, scale) if is_table(x) else x,
        data.inputs,
        is_leaf=is_table,
    )
    data._notes = data._notes._replace(unread_gaps=False)
    return data._with_hints(first=dated._known.first, longest=dated._known.longest)


def following(data: Data, clock: Clock) -> Data:
    """Return data as it follows a run: with its columns, and on the dates that come next."""
    check_widths(data := matched(data, clock), clock)
    if data._ends is not None or not is_concrete(data) or (last := _last_labels(clock)) is None:
        return data
    given = data._notes.labels if data._index is None else data._index
    own, scale = None if given is None else _as_index(given), scale_of(data, clock)
    is_timed = _are_its_times(last, clock, scale)
    if is_timed and len(last) == 1 and last.dtype.kind == "M":
        last = _with_start(last, float(clock.spacing or 1), scale)
    if _kind(own) is not None and _kind(own) == _kind(last):
        data, own = _rows_after(data, own, last)
        if own is not None and not is_timed:
            _check_next(own, last)
    elif own is None or data._index is None:
        own = _next_labels(last, len(data))
    data = copy.copy(data)
    data._index, data._notes = own, data._notes._replace(labels=None)
    can_time = is_timed and _kind(own) == _kind(last) and own.is_monotonic_increasing
    return _on_dates(data, own, scale) if can_time else data
