"""Matching labelled series to the observations by their pandas labels."""

import sys
from typing import Any

import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax.data.dates import Dates, is_iso_date, read_dates, to_dates


def labels_of(value: Any) -> Any:
    """Give the index of a pandas Series or DataFrame, and None for anything else."""
    return value.index if hasattr(value, "iloc") else None


def _is_dated(index: Any) -> bool:
    if index.inferred_type == "string":
        return all(map(is_iso_date, index))
    return index.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")


def _is_default(index: Any) -> bool:
    return index.inferred_type == "integer" and np.array_equal(index, np.arange(len(index)))


def _places(name: str, own: Any, wanted: Any) -> np.ndarray:
    """Give the place in `own` of each label, or -1."""
    if _is_dated(own) and _is_dated(wanted):
        ours, theirs = read_dates(name, own), read_dates("the labels", wanted)
        assert ours is not None and theirs is not None
        if ours.zoned != theirs.zoned:
            raise ValueError(f"only one of {name} and the observations' labels has a time zone")
        own, wanted = (sys.modules["pandas"].Index(dates.values) for dates in (ours, theirs))
    if own.equals(wanted):
        return np.arange(len(own))
    if own.is_unique:
        return own.get_indexer(wanted)
    if own.isin(wanted).any():
        raise ValueError(f"{name} repeats a label, so it must have just the observations' labels")
    return np.full(len(wanted), -1)


def _dates_of(value: Any) -> Dates | None:
    """Give the dates that label a pandas object's rows, if they are all there."""
    labels = labels_of(value)
    if labels is None or len(labels) < 2 or not _is_dated(labels):
        return None
    try:
        return read_dates("the labels", labels)
    except (TypeError, ValueError):  # labels need not be good times
        return None


def has_gaps(y: Any) -> bool:
    """Tell whether y's dates are unevenly spaced, other than as months or trading days are."""
    if (dates := _dates_of(y)) is None:
        return False
    gaps = np.abs(np.diff(dates.wall_clock))
    is_daily = dates.values.dtype.kind == "M" and gaps.min() == np.timedelta64(1, "D")
    if is_daily and np.is_busday(dates.wall_clock.astype("M8[D]")).all():
        return False
    gaps = np.abs(np.diff(dates.values))
    return bool(gaps.max() > 1.5 * gaps.min())


def _is_years(labels: Any) -> bool:
    return (
        labels.inferred_type in ("integer", "floating")
        and 1000 <= labels.min() <= labels.max() < 3000
    )


def check_order(y: Any, times: Any) -> None:
    """Speak of observations whose own labels show that they are not in the order of time."""
    labels = labels_of(y)
    if labels is None or labels_of(times) is not None:  # those were matched by label
        return
    dates, advice = _dates_of(y), "sort it first, as by y.sort_index()"
    if dates is None and not (
        len(labels) > 1 and _is_years(labels) and labels.is_monotonic_decreasing
    ):
        return
    own = np.asarray(labels) if dates is None else dates.values
    if not (back := np.flatnonzero(own[1:] < own[:-1])).size:
        return
    given = None if times is None or dates is None else to_dates("times", times)
    if given is not None and given.dtype.kind == own.dtype.kind:
        if np.array_equal(given.ravel(), own):
            return  # the times are refused for going back
        if np.array_equal(given.ravel(), np.sort(own)):
            raise ValueError(
                f"y has the dates of times as its index, but in another order: {advice}"
            )
    warn(
        f"y's labels go back in time at row {back[0] + 1}, but its rows are read in their order: "
        f"{advice}, or pass y.to_numpy() if that order is meant"
    )


class Aligner:
    """Puts each labelled series in the order of the observations.

    Their labels are those of `y`, or failing that of `times`. A series on dates is matched to the
    dates in `times` if those labels are not dates.

    Attributes:
        columns: By name, those of each frame that it has seen.
    """

    def __init__(self, y: Any, times: Any) -> None:
        self._labels, self._times, self._first = labels_of(y), times, None
        self.columns: dict[str, tuple[Any, ...]] = {}
        if self._labels is None:
            self._labels = labels_of(times)
        elif labels_of(times) is not None:
            self._times = self("times", times, by_times=False)

    @property
    def times(self) -> Any:
        """The times, in the order of the observations."""
        return self._times

    @property
    def index(self) -> Any:
        """What labels the rows of a table: the observations' labels, or else their dates."""
        own = self._labels
        if own is not None and (self._times is None or not _is_default(own)):
            return own
        if self._times is None or (dates := read_dates("times", self._times)) is None:
            return None
        labels = self._time_labels() if "pandas" in sys.modules else None
        return dates.values.ravel() if labels is None or not _is_dated(labels) else labels

    def _time_labels(self) -> Any:
        if self._times is None or not is_concrete(self._times) or np.ndim(self._times) != 1:
            return None
        values = self._times.to_list() if hasattr(self._times, "to_list") else self._times
        values = values if isinstance(values, list) else np.asarray(values)
        return sys.modules["pandas"].Index(values)

    def _check_order(self, name: str, own: Any) -> None:
        """With no labels to go by, series are read in order, so they must agree on it."""
        first = self._first = own if self._first is None else self._first
        if len(own) == len(first) and not own.equals(first) and own.isin(first).all():
            raise ValueError(
                f"{name} has the labels of another input in another order, and y has none to go "
                "by: give y or times as a pandas object"
            )

    def __call__(self, name: str, value: Any, *, by_times: bool = True) -> Any:
        own, wanted = labels_of(value), self._labels
        if hasattr(value, "columns") and by_times:
            self.columns[name] = tuple(value.columns)
        if own is None or (wanted is not None and own.equals(wanted)):
            return value
        times = self._time_labels() if by_times else None
        if times is not None and _is_dated(own) and _is_dated(times):
            wanted = wanted if wanted is not None and _is_dated(wanted) else times
        elif (
            wanted is None and times is not None and not _is_default(own) and times.isin(own).all()
        ):
            wanted = times
        if wanted is None:
            self._check_order(name, own)
            return value
        places = _places(name, own, wanted)
        if (places >= 0).all():
            return value.iloc[places]
        if (places < 0).all() and (_is_default(own) or _is_default(wanted)):
            return value  # one side was never labelled, so only the order can be meant
        raise ValueError(
            f"{name} has no row for the label {wanted[np.argmax(places < 0)]!r} of the "
            "observations; to match by position, pass its .to_numpy()"
        )
