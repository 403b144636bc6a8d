"""Dates, durations and units of time, however NumPy, pandas, Polars or Python hold them."""

import contextlib
import datetime
import math
import re
import zoneinfo
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.conversion import unwrap

_FIXED_UNITS = ("W", "D", "h", "m", "s", "ms", "us", "ns")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")
_MONTHS = {"M": 1, "Q": 3, "Y": 12}


class Dates(NamedTuple):
    """Dates or durations. Those with a time zone are held in UTC, and by the wall clock."""

    values: np.ndarray
    wall_clock: np.ndarray
    zoned: bool
    periods: bool = False  # whether they are the starts of periods, such as months
    zone: Any = None


def is_iso_date(item: Any) -> bool:
    """Tell whether an item is text such as "2024-01" or "2024-01-31 12:00"."""
    return isinstance(item, str) and bool(_ISO.fullmatch(item.strip()))


def _from_text(name: str, item: Any) -> Any:
    if not isinstance(item, str):
        return item
    with contextlib.suppress(ValueError):
        if is_iso_date(text := item.strip()):
            return np.datetime64(text) if len(text) == 7 else datetime.datetime.fromisoformat(text)
    raise TypeError(
        f"{name} holds the text {item!r}. Give numbers, or dates as in '2024-01-31', or read them "
        "first with pd.to_datetime(..., format=...)"
    )


def _is_period(item: Any) -> bool:
    is_coarse = isinstance(item, np.datetime64) and np.datetime_data(item.dtype)[0] in ("Y", "M")
    return is_coarse or hasattr(item, "to_timestamp")


def _plain(item: Any) -> Any:
    if hasattr(item, "to_timestamp"):
        item = item.to_timestamp()
    for method in ("to_datetime64", "to_timedelta64"):
        if hasattr(item, method):
            return getattr(item, method)()
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    return np.datetime64(item) if isinstance(item, datetime.date) else item


def _as_dates(name: str, items: Any) -> np.ndarray | None:
    array = np.array([_plain(item) for item in items]) if isinstance(items, list) else items
    if array.dtype.kind not in "mM":
        return None
    if np.isnat(array).any():
        raise ValueError(f"{name} has a missing date")
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M", "W"):
        return array.astype("datetime64[D]")
    if np.datetime_data(array.dtype)[0] == "ns" and not np.any(array.astype(np.int64) % 1000):
        return array.astype(f"{array.dtype.kind}8[us]")  # nanoseconds span only 584 years
    return array


def read_dates(name: str, value: Any) -> Dates | None:
    """Return the dates or durations that `value` holds, or None if it holds none."""
    if not is_concrete(value):
        return None
    if hasattr(value, "to_series") and getattr(value, "width", 0) == 1:  # a Polars frame
        value = value.to_series()
    if getattr(getattr(value, "dtype", None), "time_zone", None):  # Polars would drop the zone
        clocks = (x.dt.replace_time_zone(None) for x in (value.dt.convert_time_zone("UTC"), value))
        zone: Any = zoneinfo.ZoneInfo(value.dtype.time_zone)
        return Dates._make([*(_as_dates(name, x.to_numpy()) for x in clocks), True, False, zone])
    array = np.array(value, object) if isinstance(value, datetime.date) else unwrap(name, value)
    if array.dtype.kind not in "OUT":
        dates = _as_dates(name, array)
        return (
            None
            if dates is None
            else Dates(dates, dates, False, any(map(_is_period, array.flat[:1])))
        )
    items = [_from_text(name, item) for item in array.ravel().tolist()]
    if any(map(is_iso_date, array.flat)) and any(x is None or x != x for x in items):
        raise ValueError(f"{name} has a missing date")
    zones = {getattr(x, "tzinfo", None) is not None for x in items if x is not None and x == x}
    if len(zones) > 1:
        raise ValueError(f"{name} mixes times that have a time zone with times that have none")
    if zones == {True}:
        if any(x is None or x != x for x in items):
            raise ValueError(f"{name} has a missing date")
        wall_clock = _as_dates(name, [x.replace(tzinfo=None) for x in items])
        utc = _as_dates(name, [x.astimezone(datetime.UTC).replace(tzinfo=None) for x in items])
    else:
        utc = wall_clock = _as_dates(name, items)
    if utc is None or wall_clock is None:
        return None
    shaped = utc.reshape(array.shape), wall_clock.reshape(array.shape)
    zone = items[0].tzinfo if zones == {True} else None
    return Dates(*shaped, zones == {True}, any(map(_is_period, items)), zone)


def to_dates(name: str, value: Any) -> np.ndarray | None:
    """Return NumPy dates or durations if `value` holds such, and otherwise None."""
    dates = read_dates(name, value)
    return None if dates is None else dates.values


def are_trading_days(dates: np.ndarray) -> bool:
    """Tell whether dates are daily but for weekends and holidays."""
    if dates.dtype.kind != "M":
        return False
    days = dates.astype("M8[D]")
    gaps = np.abs(np.diff(days).astype(int))
    return bool(gaps.min() == 1 and np.is_busday(days).all())


def to_duration(name: str, unit: Any) -> np.timedelta64:
    """Read a unit of time such as "D", "M" or a `timedelta`. Quarters and years become months."""
    if isinstance(unit, str) and unit in _MONTHS:
        return np.timedelta64(_MONTHS[unit], "M")
    if isinstance(unit, str) and unit in _FIXED_UNITS:
        return np.timedelta64(1, unit)  # type: ignore[call-overload]
    if isinstance(unit, datetime.timedelta | np.timedelta64):
        duration = _plain(unit)
        if duration > duration * 0:
            return duration.astype("m8[M]") if is_by_calendar(duration) else duration
    names = ", ".join(map(repr, [*reversed(_MONTHS), *_FIXED_UNITS]))
    raise ValueError(f"{name} must be {names} or a positive timedelta, got {unit!r}")


def is_by_calendar(duration: Any) -> bool:
    """Tell whether a duration is in months or years, whose lengths vary."""
    return np.datetime_data(duration.dtype)[0] in ("Y", "M")


def nanoseconds_in_a_tick(durations: Any) -> Fraction:
    """Return the length of what durations are counted in, as a number that cannot overflow."""
    unit, count = np.datetime_data(durations.dtype)
    return count * Fraction(np.timedelta64(1, unit) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]


def in_months(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the months since 1970, and for each date the days gone and left in its month."""
    month, day = dates.astype("M8[M]"), np.timedelta64(1, "D")
    gone = (dates - month.astype("M8[D]")) / day
    left = ((month + np.timedelta64(1, "M")).astype("M8[D]") - dates) / day
    return month.astype(np.int64) + gone / (gone + left), np.stack([gone, left], axis=-1)


def days_of(months: float) -> np.ndarray:
    """The days gone and left in the month of a date, from the months that `in_months` gave."""
    whole = math.floor(months + 1e-9)
    length = np.diff(np.array([whole, whole + 1], "M8[M]").astype("M8[D]")).astype(float)[0]
    gone = round((months - whole) * length, 6)
    return np.array([gone, length - gone])


def same_day_of_month(xp: Any, first: Any, second: Any) -> Any:
    """Tell from the days gone and left whether two dates are whole months apart.

    The last day of a short month stands for the days that it lacks.
    """
    ahead = first[..., 0] - second[..., 0]
    same_hour = abs(ahead - xp.round(ahead)) < 1e-5
    earlier_is_last = xp.where(ahead < 0, first[..., 1], second[..., 1]) <= 1
    return same_hour & ((xp.round(ahead) == 0) | earlier_is_last)
