"""Keeping the columns of frames in one order, through all the stretches of a run.

A model sees a frame's row as a vector, so it knows a column by its place.
"""

import copy
import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import warn
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.covariates import Row, is_table
from sqmc_jax.data.series import Data

Names = tuple[Any, ...]


def _name(path: Any) -> str:
    return "inputs" + jax.tree_util.keystr(path)


def _parts(inputs: Any) -> dict[str, Any]:
    """Return each input by name, with a frame's columns together."""
    return {_name(at): x for at, x in jax.tree.leaves_with_path(inputs, is_leaf=_is_whole)}


def _is_whole(part: Any) -> bool:
    return is_table(part) or isinstance(part, Row)


def _values(part: Any) -> Any:
    return part.values if is_table(part) else part


def _columns_of(data: Data) -> dict[str, Names]:
    found = dict(data._notes.columns) | ({"y": data._columns} if data._columns else {})
    frames = {name: _values(part) for name, part in _parts(data.inputs).items()}
    return found | {name: tuple(x) for name, x in frames.items() if isinstance(x, Row)}


def _widths(data: Data) -> dict[str, int]:
    """Return the numbers that each input has in a row."""
    leaves = {name: jax.tree.leaves(_values(x)) for name, x in _parts(data.inputs).items()}
    return {name: sum(x.size // len(x) for x in own) for name, own in leaves.items()}


def with_columns(clock: Clock, data: Data) -> Clock:
    """Return the clock after a first stretch, remembering the columns that it had."""
    if clock.origin is None:
        return clock
    columns, widths = tuple(_columns_of(data).items()), tuple(_widths(data).items())
    return clock._replace(origin=dataclasses.replace(clock.origin, columns=columns, widths=widths))


def check_widths(data: Data, clock: Clock) -> None:
    """Refuse an input with more or fewer columns than the run had, as it might broadcast."""
    own = _widths(data)
    for name, width in clock.origin.widths if clock.origin else ():
        if own.get(name, width) != width:
            columns = dict(clock.origin.columns if clock.origin else ()).get(name)
            raise ValueError(
                f"{name} has {own[name]} column(s), but the run began with "
                f"{list(columns) if columns else width}: give it the same ones"
            )


def order_for(name: str, own: Names | None, wanted: Names | None) -> list[int] | None:
    """Return the places of the wanted columns among a frame's own, or None to take it as it is."""
    if own is None or wanted is None or own == wanted:
        return None
    # An input may have more columns than the model reads, but no observation is dropped.
    if len(wanted) == len(set(own) & set(wanted)) and (name != "y" or len(own) == len(wanted)):
        return [own.index(column) for column in wanted]
    message = f"{name} has the columns {list(own)}, but the run began with {list(wanted)}"
    if any(column in own and own.index(column) != k for k, column in enumerate(wanted)):
        raise ValueError(f"{message}: give it the same ones")
    if tuple(range(len(own))) not in (own, wanted):  # pandas' default columns are no labels
        warn(f"{message}, so they are matched by their place", UserWarning)
    return None


def matched(data: Data, clock: Clock) -> Data:
    """Return data with the columns of the run that it continues, in their order."""
    return _in_order(data, dict(clock.origin.columns if clock.origin else ()))


def arranged_like(data: Data, other: Data) -> Data:
    """Return a unit's frames the order of another's, if they are read by place."""
    own, parts = _columns_of(data), _parts(data.inputs)
    wanted = {
        name: columns
        for name, columns in _columns_of(other).items()
        if not isinstance(parts.get(name), Row) or set(own[name]) == set(columns)
        if name == "y" or not set(own.get(name, ())) > set(columns)
    }
    return _in_order(data, wanted)


def _in_order(data: Data, wanted: dict[str, Names]) -> Data:
    own = _columns_of(data)
    orders = {name: order_for(name, own[name], wanted.get(name)) for name in own}
    if not any(orders.values()):
        return data

    def turned(name: str, part: Any) -> Any:
        if (order := orders.get(name)) is None:
            return part
        if not _is_whole(part):
            return part[:, np.array(order)]
        row = Row((column, _values(part)[column]) for column in wanted[name])
        if not is_table(part):
            return row
        table = copy.copy(part)
        table.values = row
        return table

    data, now = copy.copy(data), {name: wanted[name] if orders[name] else own[name] for name in own}
    data.y, data.past = jax.tree.map(partial(turned, "y"), (data.y, data.past))
    data._columns = now.pop("y", None)
    data.inputs = jax.tree.map_with_path(
        lambda at, x: turned(_name(at), x), data.inputs, is_leaf=_is_whole
    )
    data._notes = data._notes._replace(columns=tuple(now.items()))
    return data._with_hints(columns=data._columns or data._known.columns)
