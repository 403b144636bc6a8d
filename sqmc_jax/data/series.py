"""Observations, inputs and times, checked and held together as one `Data`."""

import copy
import dataclasses
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from sqmc_jax._support.aliases import Name, Numbers, Observations, PyTree, Time, Times
from sqmc_jax._support.checks import check_count, is_concrete
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax.data.clock import Columns, split_time
from sqmc_jax.data.conversion import check_values, describe_step, is_coarse, to_floats, to_series
from sqmc_jax.data.covariates import is_table, on_clock
from sqmc_jax.data.labels import Aligner, check_order, has_gaps
from sqmc_jax.data.named import as_table, codes_of, is_seen, labelling, read_past, read_seen
from sqmc_jax.data.times import Scale, check_intervals, is_coarse_clock, read_times

_NOT_A_PANEL = "this takes one series and not a Panel: give it one unit, as panel[name]"


def _check_length(name: str, array: Any, n_steps: int) -> None:
    if array.shape[:1] != (n_steps,):
        raise ValueError(
            f"{name} must have length {n_steps} on its first axis, one for each step; got shape "
            f"{array.shape}"
        )


def series_in(inputs: Any) -> list[Any]:
    """Return the inputs that have a row for each step, which a `Covariates` has not."""
    return [x for x in jax.tree.leaves(inputs, is_leaf=is_table) if not is_table(x)]


def _count_steps(y: Any, inputs: Any, times: Any) -> int:
    if y is not None:
        if y.ndim == 0:
            raise ValueError("y must have time on its first axis, but it is a single number")
        if y.size == 0:
            raise ValueError(f"y is empty (shape {y.shape}): the data needs at least one step")
        return len(y)
    if times is not None:
        return check_count("the length of times", len(times))
    leaves = series_in(to_series("inputs", inputs, None, is_whole=is_table))
    if not leaves or leaves[0].ndim == 0:
        raise ValueError("the data is empty: give y, a number of steps, inputs or times")
    return check_count("the length of inputs", len(leaves[0]))


class Notes(NamedTuple):
    """How the data were given, for the checks before a run.

    Attributes:
        start_given: Whether `start_time` was; None if that is not known.
        periods: Whether the times were periods.
        unread_gaps: Whether y had unevenly spaced dates, which were not passed as times.
        columns: Those of each frame among the inputs.
        is_unit: Whether it is one of a panel's, which may enter after an event.
        labels: Those of the inputs, if the rows have none of their own.
    """

    start_given: bool | None = None
    periods: bool = False
    unread_gaps: bool = False
    columns: Columns = ()
    is_unit: bool = False
    labels: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Hints:
    """What a model may need to know of its data as it is traced. Few do.

    They are equal but for `has_gaps`, so that data sets can be stacked and share a user's `jit`.
    Ours tell them apart.
    A program that meets data which its hints do not fit gives a likelihood of zero.

    Attributes:
        columns: Those of y.
        first: The length of the first interval.
        longest: That of the longest other.
        has_gaps: Whether a model with `n_past` would meet a missing observation; None if unknown.
    """

    columns: tuple[Any, ...] | None = None
    first: float | None = None
    longest: float = 0.0
    has_gaps: bool | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hints) and self.has_gaps == other.has_gaps

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Data:
    """A series to filter. It is a pytree, so it passes through `jit` and `vmap`.

    Args:
        y: Observations with time on the first axis: an array, a list, a pandas or Polars
            object, or a dict of series by name.
            NaN, None, `pd.NA` and masked entries are missing. They reach the model as
            floats. An integer stands for that many steps with no observations, and None for
            as many as `inputs` or `times` has.
        inputs: Any pytree of known series, with time on the first axis. pandas objects are
            matched to the observations by label. A `Covariates` has times of its own.
        times: Numbers, dates or durations that never go back; by default 1, 2, ..., T.
            Intervals are taken in double precision.
        start_time: Where the first interval starts. The default is 0, or for dates one
            `time_unit` before the first.
        time_unit: For dates, the model's unit of time: "Y", "Q" or "M", which follow the
            calendar; "W", "D", "h", "m", "s", ...; or a `timedelta`. `step.time` counts it from
            1970, or for durations from zero.
        seen: With no y, as for a simulation or a forecast: by column, the rows in which it would
            be seen. By default it is in all. The others are drawn as NaN.
        past: For a model with `n_past`, the observations before the first, oldest first. They are
            given as y is, and none may be missing.

    Example:
        >>> Data([0.3, None, 0.1], times=[0.5, 1.0, 3.0]).dt.tolist()
        [0.5, 0.5, 2.0]
    """

    # The first time, the last and, after format 2, the start, as `split_time` writes them. It is
    # None for the default times.
    _ends: Any
    # Pickles of format 1 have none of these.
    _days: Any = None  # see `Reading`
    _scale: Scale | None = None
    _coarse: tuple[str, ...] = ()  # the fields of a step that float32 would blur
    # The labels of the steps and of the columns of y. These and the notes do not pass `jit`.
    _index: Any = None
    _columns: tuple[Any, ...] | None = None
    _notes: Notes = Notes()
    # Nor have those of format 2 these.
    _codes: Any = None  # of the columns of y; see `named.py`
    _hints: Hints | None = None
    seen: dict[Name, PyTree] | None = None
    _length: Any = None  # if it is padded, the rows that are its own
    _exact: Any  # every time, split on the last axis, unless they are the default ones
    past: PyTree = None  # nor have those of format 3 this

    @standard_promotion
    def __init__(
        self,
        y: Observations | None,
        inputs: PyTree = None,
        times: Times | None = None,
        start_time: Time = None,
        *,
        time_unit: str | Time = None,
        seen: Mapping[Name, Numbers] | None = None,
        past: Observations | None = None,
    ) -> None:
        align = Aligner(labelled := labelling(y), times)
        times, columns = align.times, tuple(getattr(y, "columns", ()))
        check_order(labelled, times)
        if isinstance(y, Mapping):
            y, columns = as_table(y, align)
        if isinstance(y, numbers.Integral):
            self.y, n_steps = None, check_count("data (a number of steps)", y)
        else:
            self.y = None if y is None else to_floats("y", y)
            n_steps = _count_steps(self.y, inputs, times)
        self._index, self._columns = align.index, columns or None
        if self.y is not None:
            check_values("y", self.y, allow_nan=True, labels=self._index)
        reading = read_times(times, 0.0 if start_time is None else start_time, time_unit, n_steps)
        self.times, self.dt, start, self._scale, self._days, periods = reading
        check_intervals(reading)

        def checked(leaf: Any) -> Any:
            if is_table(leaf):
                return on_clock(leaf, None if times is None else self.times, self._scale or Scale())
            _check_length("inputs", leaf, n_steps)
            check_values("inputs", leaf, allow_nan=False, labels=self._index)
            return leaf

        inputs = to_series("inputs", inputs, n_steps, align, is_table)
        self.inputs = jax.tree.map(checked, inputs, is_leaf=is_table)
        ends = self.times[0], self.times[-1], start
        self._ends = None if times is None else tuple(map(split_time, ends))
        self._exact = None if times is None else split_time(self.times).T
        coarse = {
            "y": self.y is not None and is_coarse(self.y),
            "inputs": any(map(is_coarse, series_in(self.inputs))),
            "time": times is not None and is_coarse_clock(self.times),
        }
        self._coarse = tuple(name for name, blurred in coarse.items() if blurred)
        if self.y is not None and self.y.ndim == 2:
            self._codes = codes_of(columns) if columns else np.zeros((2, self.y.shape[1]))
        if past is not None:
            self.past, self._columns = read_past(past, self.y, self._columns)
        if seen is not None and self.y is not None:
            raise ValueError("seen has no effect beside y, in which NaN marks what was not seen")
        self.seen = None if seen is None else read_seen(seen, n_steps, align)
        is_default = start_time is None or (
            self._scale.is_dated and isinstance(start_time, numbers.Real)
        )
        gaps = times is None and has_gaps(labelled)
        self._notes = Notes(
            not is_default, periods, gaps, tuple(align.columns.items()), labels=align.unmatched
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_exact" not in state:  # up to format 3
            exact = np.moveaxis(split_time(np.asarray(self.times, float)), 0, -1)
            self._exact = None if self._ends is None else exact

    def __len__(self) -> int:
        return int(self.dt.shape[-1])

    def __repr__(self) -> str:
        return f"Data({len(self)} steps, y of shape {getattr(self.y, 'shape', None)})"

    @property
    def _known(self) -> Hints:
        """What is known of it even when it is traced."""
        if self._hints is not None or not isinstance(self.dt, np.ndarray):
            return self._hints or Hints(self._columns)
        y = None if self.past is None else self.y
        gaps = bool(np.isnan(y).any()) if isinstance(y, np.ndarray) else None
        return Hints(self._columns, float(self.dt[0]), float(self.dt[1:].max(initial=0)), gaps)

    def _with_hints(self, **hints: Any) -> "Data":
        """Return a copy with some other hints."""
        other = copy.copy(self)
        other._hints = dataclasses.replace(self._known, **hints)
        return other

    @property
    def _named(self) -> Any:
        """The numbers that stand for the names of y's columns."""
        return self._codes if self._columns is None else codes_of(self._columns)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        leaves = self.y, self.inputs, self.times, self.dt, self._ends, self._days
        later = self._named, self.seen, self._length, self._exact, self.past
        return (*leaves, *later), (self._scale, self._coarse, self._known)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Data":
        data = object.__new__(cls)
        data.y, data.inputs, data.times, data.dt, data._ends, data._days = leaves[:6]
        data._codes, data.seen, data._length, data._exact, data.past = leaves[6:]
        data._scale, data._coarse, data._hints = static
        return data


class SeveralSeries:
    """The base of `Panel`, by which it is refused where one series is asked for."""


def as_data(data: Any, refusal: str = _NOT_A_PANEL) -> Data:
    """Read whatever a user gives where one series is asked for."""
    if isinstance(data, SeveralSeries):
        raise TypeError(refusal)
    series = data.values() if isinstance(data, Mapping) else data if isinstance(data, list) else ()
    if any(isinstance(x, Data) for x in series):
        raise TypeError("several series make a panel: give Panel({name: data, ...})")
    if not isinstance(data, Data):
        return Data(data)
    if not jax.tree_util.all_leaves([data]):
        return data
    plain = object.__new__(Data)  # for a subclass, which is no pytree
    vars(plain).update(vars(data))
    return plain


def own_length(data: Data) -> Any:
    """Return the number of steps, without any padding. It may be traced."""
    return len(data) if data._length is None else data._length


def start_time_of(data: Data) -> float:
    """Return the known time at which a first stretch starts."""
    starts = [np.sum(np.asarray(x, float)) for x in (data._ends or ())[2:]]
    return float(starts[0] if starts else np.asarray(data.times)[0] - np.asarray(data.dt)[0])


def seen_in(data: Data, column: Any) -> Any:
    """Tell in which rows a column is observed or, with no observations, would be."""
    if data.y is None:
        return (data.seen or {}).get(column, np.ones(len(data), bool))
    return is_seen(data.y, data._named, data._known.columns, column)


def without_observations(data: Data, kept: Collection[Any] = ()) -> Data:
    """Return the same steps with nothing observed, but with the gaps of some columns as `seen`."""
    blank = copy.copy(data)
    if data.y is not None and kept:
        blank.seen = {column: seen_in(data, column) for column in kept}
    blank.y, blank._coarse = None, tuple(name for name in data._coarse if name != "y")
    return blank


def describe_row(data: Data, row: int) -> str:
    """Name a row as the user knows it, with its observation if that is known."""
    place = describe_step(data._index, row, "row")
    if data.y is None or not is_concrete(data.y):
        return place
    return f"{place}, where y is {np.array2string(np.asarray(data.y)[row], threshold=8)}"


def telling_leaves(data: Data) -> list[Any]:
    """Return the arrays that tell a data set from others. They are the same in every format."""
    ends = data._ends and data._ends[:2]
    series = data.y, data.inputs, data.times, data.dt
    return jax.tree.leaves((*series, ends, data._days, data.seen, data.past))
