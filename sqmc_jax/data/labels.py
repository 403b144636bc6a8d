"""Matching labelled series to the observations by their pandas labels."""

import sys
from typing import Any

import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax.data.dates import Dates, are_trading_days, is_iso_date, read_dates, to_dates


def labels_of(value: Any) -> Any:
    """Return the index of a pandas Series or DataFrame, and None for anything else."""
    return value.index if hasattr(value, "iloc") else None


def is_dated(index: Any) -> bool:
    if index.inferred_type == "string":
        return all(map(is_iso_date, index))
    return index.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")


def is_default(index: Any) -> bool:
    return index.inferred_type == "integer" and np.array_equal(index, np.arange(len(index)))


def periods_of(index: Any) -> Any:
    """Return labels as periods if they are such, as "2024-01" is, and otherwise None."""
    is_months = index.inferred_type == "string" and all(len(x.strip()) == 7 for x in index)
    if index.inferred_type != "period" and not is_months:
        return None
    return sys.modules["pandas"].PeriodIndex(index, freq="M" if is_months else None)


def _check_spans(name: str, own: Any, wanted: Any) -> None:
    """Refuse to let a row stand for a longer or shorter period that starts with it."""
    ours, theirs = periods_of(own), periods_of(wanted)
    if theirs is None:
        return
    if ours is None:
        dates = sys.modules["pandas"].to_datetime(own.unique())
        covering = dates.tz_localize(None).to_period(theirs.freq)
        if not covering[covering.duplicated()].isin(theirs).any():
            return
    else:
        first = ours[0].start_time.to_period(theirs.freq)
        if (first.start_time, first.end_time) == (ours[0].start_time, ours[0].end_time):
            return
    raise ValueError(
        f"{name} has labels such as {own[0]}, but the observations have periods such as "
        f"{theirs[0]}: resample it to those first, as by its sum or its mean"
    )


def _places(name: str, own: Any, wanted: Any) -> np.ndarray:
    """Return the place in `own` of each label, or -1."""
    if is_dated(own) and is_dated(wanted):
        _check_spans(name, own, wanted)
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
    """Return the dates that label a pandas object's rows, if they are all there."""
    labels = labels_of(value)
    if labels is None or len(labels) < 2 or not is_dated(labels):
        return None
    try:
        return read_dates("the labels", labels)
    except (TypeError, ValueError):  # labels need not be good times
        return None


def has_gaps(y: Any) -> bool:
    """Tell whether y's dates are unevenly spaced, other than as months or trading days are."""
    if (dates := _dates_of(y)) is None or are_trading_days(dates.wall_clock):
        return False
    gaps = np.abs(np.diff(dates.values))
    return bool(gaps.max() > 1.5 * gaps.min())


def is_years(labels: Any) -> bool:
    return (
        labels.inferred_type in ("integer", "floating")
        and 1000 <= labels.min() <= labels.max() < 3000
    )


def _ranks_in_time(labels: Any, times: Any) -> np.ndarray | None:
    """Rank labels that are no dates, if they seem to tell the time.

    Whole numbers with no name may be those of rows, and weeks may start again in each year.
    """
    if len(labels) < 2 or not labels.is_unique:
        return None
    first = labels.get_level_values(0)
    if first.inferred_type not in ("integer", "floating"):
        return None
    ranks = np.argsort(labels.argsort())
    is_turned = np.sum(np.diff(ranks) != 1) == 1 and len(ranks) > 2
    is_named = first.name is not None or first.inferred_type == "floating"
    is_time = is_named and times is None and labels.nlevels == 1 and not is_turned
    return ranks if is_years(first) or is_time else None


def check_order(y: Any, times: Any, name: str = "y") -> None:
    """Speak of a series whose own labels show that it is not in the order of time."""
    labels = labels_of(y)
    if labels is None or labels_of(times) is not None:  # those were matched by label
        return
    dates, advice = _dates_of(y), f"sort it first, as by {name}.sort_index()"
    if (own := _ranks_in_time(labels, times) if dates is None else dates.values) is None:
        return
    if not (back := np.flatnonzero(own[1:] < own[:-1])).size:
        return
    given = None if times is None or dates is None else to_dates("times", times)
    if given is not None and given.dtype.kind == own.dtype.kind:
        if np.array_equal(given.ravel(), own):
            return  # the times are refused for going back
        if np.array_equal(given.ravel(), np.sort(own)):
            raise ValueError(
                f"{name} has the dates of times as its index, but in another order: {advice}"
            )
    warn(
        f"{name}'s labels go back in time at row {back[0] + 1}, but its rows are read in their "
        f"order: {advice}, or pass {name}.to_numpy() if that order is meant"
    )


class Aligner:
    """Puts each labelled series in the order of the observations.

    Their labels are those of `y`, or failing that of `times`. A series on dates is matched to the
    dates in `times` if those labels are not dates.

    Attributes:
        columns: By name, those of each frame that it has seen.
        unmatched: The labels of the first series that had no others to be matched to.
    """

    def __init__(self, y: Any, times: Any) -> None:
        self._labels, self._times, self.unmatched = labels_of(y), times, None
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
        if own is not None and (self._times is None or not is_default(own)):
            return own
        if self._times is None or (dates := read_dates("times", self._times)) is None:
            return None
        labels = self._time_labels() if "pandas" in sys.modules else None
        return dates.values.ravel() if labels is None or not is_dated(labels) else labels

    def _time_labels(self) -> Any:
        if self._times is None or not is_concrete(self._times) or np.ndim(self._times) != 1:
            return None
        values = self._times.to_list() if hasattr(self._times, "to_list") else self._times
        values = values if isinstance(values, list) else np.asarray(values)
        return sys.modules["pandas"].Index(values)

    def _check_order(self, name: str, value: Any) -> None:
        """With no labels to go by, series are read in order, so they must agree on it."""
        own, first = labels_of(value), self.unmatched
        if first is None:
            self.unmatched = own
            return check_order(value, None, name) if self._times is None else None
        if len(own) == len(first) and not own.equals(first) and own.isin(first).all():
            raise ValueError(
                f"{name} has the labels of another input in another order, and y has none to go "
                "by: give y or times as a pandas object"
            )
        if is_default(first):
            self.unmatched = own
        elif is_dated(own) and is_dated(first) and (_places(name, own, first) < 0).any():
            warn(
                f"{name} starts at {own[0]} and another input at {first[0]}. Their dates differ, "
                "but y has none to go by, so they are read row by row: give y or times dates too"
            )

    def spread(self, name: str, value: Any, rows: np.ndarray) -> np.ndarray:
        """Return the rows of a series of observations on the labels, with NaN where it has none."""
        own, wanted = labels_of(value), self._labels
        if own is None or own.equals(wanted):
            return rows
        places = _places(name, own, wanted)
        if (places < 0).all() and (is_default(own) or is_default(wanted)):
            return rows
        if is_default(own) and len(own) < len(wanted):  # it was never labelled, and is too short
            return rows
        if len(lost := np.delete(np.arange(len(own)), places[places >= 0])):
            raise ValueError(
                f"{name} has a row for {own[lost[0]]}, but the longest series has none: put them "
                "on one index, as by pd.DataFrame(y)"
            )
        return np.where(places < 0, np.nan, rows[places].T).T

    def __call__(self, name: str, value: Any, *, by_times: bool = True) -> Any:
        own, wanted = labels_of(value), self._labels
        if hasattr(value, "columns") and by_times:
            self.columns[name] = tuple(value.columns)
        if own is None or (wanted is not None and own.equals(wanted)):
            return value
        times = self._time_labels() if by_times else None
        if times is not None and is_dated(own) and is_dated(times):
            wanted = wanted if wanted is not None and is_dated(wanted) else times
        elif wanted is None and times is not None and not is_default(own) and times.isin(own).all():
            wanted = times
        if wanted is None:
            self._check_order(name, value)
            return value
        places = _places(name, own, wanted)
        if (places >= 0).all():
            return value.iloc[places]
        if (places < 0).all() and (is_default(own) or is_default(wanted)):
            return value  # one side was never labelled, so only the order can be meant
        raise ValueError(
            f"{name} has no row for the label {wanted[np.argmax(places < 0)]!r} of the "
            "observations; to match by position, pass its .to_numpy()"
        )
