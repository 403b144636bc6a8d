"""Numbers and dates, read as times and the intervals between them."""

import dataclasses
import datetime
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax.data.conversion import check_values, to_floats
from sqmc_jax.data.dates import (
    Dates,
    are_trading_days,
    days_of,
    in_months,
    is_by_calendar,
    nanoseconds_in_a_tick,
    read_dates,
    same_day_of_month,
    to_duration,
)

_LONGEST_CLOSED = 8  # working days from one trading day to the next


@dataclasses.dataclass(frozen=True)
class Scale:
    """What the numbers in `step.time` count.

    Attributes:
        kind: "numbers", "durations", "dates", or "dates with a time zone".
        months: The unit, if it is counted by the calendar.
        nanoseconds: The unit otherwise.
        zone: That of the dates, for messages.
    """

    kind: str = "numbers"
    months: int = 0
    nanoseconds: int = 0
    zone: Any = dataclasses.field(default=None, compare=False)

    @property
    def is_dated(self) -> bool:
        return self.kind.startswith("dates")

    def __str__(self) -> str:
        if self.kind == "numbers":
            return "plain numbers"
        unit = f"{self.months} month(s)" if self.months else f"{self.nanoseconds / 1e9:g} s"
        return f"{self.kind} in a time_unit of {unit}"

    def _is_date(self, time: float) -> bool:
        """Python's dates start at the year 1."""
        return self.is_dated and abs(time) * (self.months / 12 or self.nanoseconds / 3.15e16) < 1960

    def _wall_clock(self, time: float) -> datetime.datetime:
        if self.months:
            month = np.datetime64(math.floor(time * self.months + 1e-9), "M")
            seconds = month.astype("M8[s]").astype(float) + 86400 * days_of(time * self.months)[0]
        else:
            seconds = time * self.nanoseconds / 1e9
        date = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round(seconds))
        if self.zone is not None and not self.months:
            date = date.replace(tzinfo=datetime.UTC).astimezone(self.zone).replace(tzinfo=None)
        return date

    def show(self, time: float) -> str:
        """Return a time as the user wrote it, for a message."""
        if not self._is_date(time):
            return f"{time:.10g}"
        return str(self._wall_clock(time)).removesuffix(" 00:00:00")

    def is_trading_days(self, times: np.ndarray) -> bool:
        """Tell whether these are dates that leave out just weekends and holidays."""
        if not self._is_date(np.abs(times).max()):
            return False
        days = np.array([*map(self._wall_clock, times)], "M8[D]")
        is_weekend = len(days) == 2 and np.busday_count(*days) == 1  # too few to have a daily step
        is_closed_long = np.busday_count(days[:-1], days[1:]).max() > _LONGEST_CLOSED
        return bool(is_weekend or (are_trading_days(days) and not is_closed_long))

    def count(self, name: str, dates: Dates) -> np.ndarray:
        """Return dates as units since 1970, or durations as units."""
        if _kind_of(dates) != self.kind:
            raise ValueError(f"{name} holds {_kind_of(dates)}, but times holds {self.kind}")
        if self.kind != "durations" and self.months:
            return in_months(dates.wall_clock)[0] / self.months
        elapsed = dates.values if self.kind == "durations" else dates.values - np.datetime64(0, "D")
        return self.units(elapsed)

    def units(self, durations: np.ndarray) -> np.ndarray:
        """Return durations as units."""
        if is_by_calendar(durations) != bool(self.months):
            raise ValueError(
                "months and years have no fixed length: give dates, or another time_unit"
            )
        if self.months:
            return durations / np.timedelta64(self.months, "M")
        ratio = nanoseconds_in_a_tick(durations) / self.nanoseconds
        return durations.astype(np.int64) * float(ratio.numerator) / float(ratio.denominator)


class Reading(NamedTuple):
    """Times, the intervals that end at them, their scale and, by the calendar, two days.

    `start` is where the first interval starts. `days` has the days gone and left in the month of
    the first time and of the last.
    """

    times: Any
    dt: Any
    start: Any
    scale: Scale
    days: np.ndarray | None = None
    periods: bool = False


def _kind_of(dates: Dates) -> str:
    if dates.values.dtype.kind == "m":
        return "durations"
    return "dates with a time zone" if dates.zoned else "dates"


def _scale_of(dates: Dates, time_unit: Any) -> Scale:
    if time_unit is None:
        raise ValueError("times holds dates, so give the model's unit of time, as in time_unit='D'")
    unit = to_duration("time_unit", time_unit)
    if is_by_calendar(unit):
        return Scale(_kind_of(dates), months=int(unit.astype(np.int64)), zone=dates.zone)
    nanoseconds = int(nanoseconds_in_a_tick(unit) * int(unit.astype(np.int64)))
    return Scale(_kind_of(dates), nanoseconds=nanoseconds, zone=dates.zone)


def _intervals(scale: Scale, dates: Dates) -> np.ndarray:
    if scale.kind == "durations" or not scale.months:
        return scale.units(np.diff(dates.values))
    months, days = in_months(dates.wall_clock)
    whole = same_day_of_month(np, days[:-1], days[1:])
    dt = np.where(whole, np.round(np.diff(months)), np.diff(months)) / scale.months
    # The wall clock goes back an hour each autumn.
    return np.where(np.diff(dates.values).astype(np.int64) >= 0, np.abs(dt), dt)


def _read_dates(dates: Dates, start_time: Any, time_unit: Any) -> Reading:
    scale, start = _scale_of(dates, time_unit), read_dates("start_time", start_time)
    times = scale.count("times", dates)
    if start is not None:
        origin = scale.count("start_time", start)
        pair = [np.append(a, b[0]) for a, b in zip(start[:2], dates[:2], strict=True)]
        first = _intervals(scale, Dates(pair[0], pair[1], dates.zoned))
    elif scale.kind == "durations" and (times[0] >= 0 or start_time != 0):
        first = times[0] - to_floats("start_time", start_time)
    elif start_time == 0:
        first = np.ones(1)
    else:
        raise TypeError(f"times holds dates, so start_time must be one too, got {start_time!r}")
    by_calendar = scale.months and scale.kind != "durations"
    days = in_months(dates.wall_clock[[0, -1]])[1] if by_calendar else None
    dt = np.append(first, _intervals(scale, dates))
    return Reading(
        times, dt, times[0] - dt[0] if start is None else origin, scale, days, dates.periods
    )


def _as_vector(values: Any, n_steps: int) -> Any:
    if values.shape not in ((n_steps,), (n_steps, 1)):
        raise ValueError(f"times must have length {n_steps}, one for each step; got {values.shape}")
    return values.reshape(n_steps)


def _are_written_as_dates(values: Any) -> bool:
    """Tell whether numbers such as 202412 or 20241231 jump as only dates written so would."""
    if not is_concrete(values) or len(values) < 2 or np.any(values % 1):
        return False
    has_days = values[0] > 1e7
    (year, month), day = np.divmod(values // 100**has_days, 100), values % 100
    valid = (year >= 1500) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(valid.all() and np.diff(values).max() > 69)


def read_times(times: Any, start_time: Any, time_unit: Any, n_steps: int) -> Reading:
    """Read the arguments of `Data`."""
    if times is not None and (dates := read_dates("times", times)) is not None:
        vectors = _as_vector(dates.values, n_steps), _as_vector(dates.wall_clock, n_steps)
        return _read_dates(Dates(*vectors, *dates[2:]), start_time, time_unit)
    if time_unit is not None:
        raise ValueError("time_unit has no effect unless times holds dates")
    values = np.arange(1.0, n_steps + 1) if times is None else to_floats("times", times)
    values, start = _as_vector(values, n_steps), to_floats("start_time", start_time)
    check_values("times", values, allow_nan=False)
    check_values("start_time", start, allow_nan=False)
    if _are_written_as_dates(values):
        warn(
            f"times holds numbers such as {values[0]:.0f}, which are not read as dates. If they "
            "are dates, give pd.to_datetime(times, format=...) and a time_unit"
        )
    if start.ndim:
        raise ValueError(f"start_time must be one number, got shape {start.shape}")
    # Large integers, such as Unix nanoseconds, are exact only before the cast.
    whole = np.asarray(times).ravel() if times is not None and is_concrete(times) else values
    exact = whole.astype(np.int64) if whole.dtype.kind in "iu" else values
    xp = np if is_concrete((values, start)) else jnp
    dt = xp.concatenate([values[:1] - start, exact[1:] - exact[:-1]])
    return Reading(values, dt, start, Scale())


def check_intervals(reading: Reading) -> None:
    """Refuse known times that run backwards."""
    if not is_concrete(dt := reading.dt):
        return
    if (back := np.flatnonzero(dt < 0)).size:
        row, show = back[0], reading.scale.show
        pair = show(reading.times[row - 1] if row else reading.start), show(reading.times[row])
        if row:
            fault = f"times must increase or repeat, but step {row} goes back"
            raise ValueError(f"{fault}, from {pair[0]} to {pair[1]}")
        fault = "start_time must not be after the first of the times"
        raise ValueError(f"{fault}, but {pair[0]} is after {pair[1]}")


def is_coarse_clock(times: Any) -> bool:
    """Tell whether float32 would change whole times, or blur others by a tenth of an interval."""
    if not is_concrete(times):
        return False
    error, gaps = np.abs(times - times.astype(np.float32)).max(), np.diff(times)
    if error == 0 or np.all(times == np.round(times)):
        return bool(error)
    return bool(error > 0.1 * (np.median(gaps[gaps > 0]) if gaps.any() else 1))
