"""Independent series that share a model, and the long tables that people keep them in."""

import contextlib
import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.aliases import DataFrame, Label, Name, Observations
from sqmc_jax._support.checks import hold_warnings, warn
from sqmc_jax._support.compiling import Aside
from sqmc_jax.data.by_unit import ByUnit, Names, check_has_units, listed, plain_name
from sqmc_jax.data.columns import arranged_like
from sqmc_jax.data.conversion import to_floats, unwrap
from sqmc_jax.data.covariates import Row
from sqmc_jax.data.dates import to_dates
from sqmc_jax.data.series import Data, SeveralSeries, as_data


class Naming:
    """A context in which errors and warnings say which unit they are about.

    Units that get the same warning, but for its numbers, share one at the end.
    """

    def __enter__(self) -> "Naming":
        self._warnings: dict[str, tuple[str, type[Warning], dict[Any, None]]] = {}
        return self

    def __exit__(self, *_: Any) -> None:
        for message, category, (first, *others) in self._warnings.values():
            also = f" (and likewise {listed(others)})" * bool(others)
            warn(f"unit {first!r}{also}: {message}", category)

    @contextlib.contextmanager
    def unit(self, name: Any) -> Iterator[None]:
        """Take what happens in a block to be about one unit."""
        with hold_warnings() as held:
            try:
                yield
            except (TypeError, ValueError, KeyError) as error:
                if type(error) in (TypeError, ValueError):
                    raise type(error)(f"unit {name!r}: {error}") from error
                error.add_note(f"This is about the unit {name!r}.")
                raise
        for message, category in held:
            kind = re.sub(r"[^a-zA-Z]|nan|inf", "", message)
            self._warnings.setdefault(kind, (message, category, {}))[2][name] = None


def _column(frame: Any, argument: str, name: Any) -> Any:
    if name not in list(frame.columns):
        raise ValueError(f"{argument} names {name!r}, but the table has {list(frame.columns)}")
    return frame[name]


def _rows_of(column: Any, rows: np.ndarray) -> Any:
    return column.iloc[rows].reset_index(drop=True) if hasattr(column, "iloc") else column[rows]


def _rows_by_unit(column: Any) -> dict[Any, list[int]]:
    """Return the units in the order of their categories, or else sorted."""
    is_missing = column.isna() if hasattr(column, "isna") else column.is_null()
    rows: dict[Any, list[int]] = {}
    for row, (name, missing) in enumerate(zip(column.to_list(), is_missing.to_list(), strict=True)):
        if missing or name != name:
            raise ValueError(f"the table's row {row} has no unit")
        rows.setdefault(plain_name(name), []).append(row)
    order = getattr(column.dtype, "categories", None)
    if order is None or not hasattr(order, "to_list"):
        order = sorted(rows, key=lambda name: (isinstance(name, str), name))
    return {plain_name(name): rows[name] for name in order if name in rows}


@jax.tree_util.register_pytree_node_class
class Panel(SeveralSeries):
    """Independent series that share a model. Give it to an algorithm in place of the data.

    Args:
        units: By name, a `Data` or whatever that takes for `y`. Each has its own length, times and
            inputs.

    Attributes:
        names: Those of the units, in their order.

    Example:
        >>> panel = Panel({"Leeds": [3, 5, 4], "York": [2, None]})
        >>> len(panel), len(panel["York"])
        (2, 2)

    References:
        Bretó, Ionides and King (2020), Panel data analysis via mechanistic models.
    """

    names: Names
    _headings: tuple[Any, Any] = ("unit", "time")  # of a long table's index

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def __init__(self, units: Mapping[Label, Data | Observations]) -> None:
        if not isinstance(units, Mapping):
            raise TypeError(
                f"a Panel takes a dict of series by name, got {type(units).__name__}; for a long "
                "table use Panel.from_frame"
            )
        self.names, found = tuple(map(plain_name, units)), list[Data]()
        if not units or len({*map(str, self.names)}) < len(units):
            raise ValueError(
                f"a Panel needs units with different names, got [{listed(self.names)}]"
            )
        with Naming() as naming:
            for name, series in zip(self.names, units.values(), strict=True):
                with naming.unit(name):
                    data = as_data(series)
                    found.append(arranged_like(data, (found or [data])[0]))
        self._units = dict(zip(self.names, found, strict=True))

    @classmethod
    def from_frame(
        cls,
        frame: DataFrame,
        unit: Name,
        y: Name | list[Name],
        time: Name = None,
        inputs: Name | list[Name] = (),
        **keywords: Any,
    ) -> "Panel":
        """Read a long pandas or Polars table, whose rows may be in any order.

        Args:
            frame: It has a row for each unit and time.
            unit: The column of names. The units are sorted by it, or follow its categories.
            y: The column of observations, a list of columns, or None for no observations.
            time: The column of times. With none, each unit's rows are taken in their order.
            inputs: A list of columns, which the model reads as `step.inputs[name]`. One column that
                is not in a list is `step.inputs` itself.
            **keywords: Those of `Data`. `start_time` may be a dict or a Series by unit.
        """
        if not hasattr(frame, "columns"):
            raise TypeError(f"frame must be a pandas or Polars table, got {type(frame).__name__}")
        if {unit, time} & {*getattr(getattr(frame, "index", None), "names", ())} - {None}:
            frame = frame.reset_index(
                [x for x in frame.index.names if x not in [*frame.columns, None]]
            )
        by_unit = _rows_by_unit(_column(frame, "unit", unit))
        times = None if time is None else _column(frame, "time", time)
        dates = None if times is None else to_dates("time", times)
        order = np.arange(len(frame)) if times is None else dates
        order = to_floats("time", times) if order is None else order

        def read(argument: str, names: Any, kind: type) -> Any:
            if not isinstance(names, list | tuple):
                return None if names is None else unwrap(argument, _column(frame, argument, names))
            return kind((x, unwrap(argument, _column(frame, argument, x))) for x in names) or None

        values, known = read("y", y, dict), read("inputs", inputs, Row)
        # Readings at one time are sorted too, so that the order of the rows never matters.
        ties = [to_floats("y", x) for x in jax.tree.leaves(values)]
        starts = keywords.pop("start_time", None)
        if isinstance(starts, Mapping | ByUnit) or hasattr(starts, "iloc"):
            check_has_units("start_time", list(starts := dict(starts)), tuple(by_unit))
        else:
            starts = dict.fromkeys(by_unit, starts)

        def pick(series: Any, rows: np.ndarray) -> Any:
            if isinstance(series, dict):
                return type(series)((name, x[rows]) for name, x in series.items())
            return None if series is None else series[rows]

        units = {}
        with Naming() as naming:
            for name, own in by_unit.items():
                rows = np.array(own)[np.lexsort([x[own] for x in (*ties, order)])]
                at = None if times is None else _rows_of(times, rows)
                seen = len(rows) if values is None else pick(values, rows)
                with naming.unit(name):
                    units[name] = Data(seen, pick(known, rows), at, starts[name], **keywords)
        panel = cls(units)
        panel._headings = unit, "time" if time is None else time
        return panel

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __getitem__(self, name: Any) -> Data:
        if name not in self._units:
            raise KeyError(f"there is no unit {name!r} among {listed(self.names)}")
        data = copy.copy(self._units[name])
        data._notes = data._notes._replace(is_unit=True)
        return data

    def __repr__(self) -> str:
        lengths: Sequence[int] = sorted({len(data) for data in self._units.values()})
        steps = " to ".join(map(str, dict.fromkeys([lengths[0], lengths[-1]])))
        return f"Panel({len(self)} units of {steps} steps: {listed(self.names)})"

    def tree_flatten(self) -> tuple[list[Data], tuple[Names, Aside]]:
        return list(self._units.values()), (self.names, Aside(self._headings))

    @classmethod
    def tree_unflatten(cls, static: tuple[Names, Aside], units: Any) -> "Panel":
        panel = object.__new__(cls)
        panel.names, panel._headings = static[0], static[1].value
        panel._units = dict(zip(panel.names, units, strict=True))
        return panel
