"""Keeping the columns of frames in one order, through all the stretches of a run.

A model sees a frame's row as a vector, so it knows a column by its place.
"""

import copy
import dataclasses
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


def _columns_of(data: Data) -> dict[str, Names]:
    found = dict(data._notes.columns) | ({"y": data._columns} if data._columns else {})
    for path, part in jax.tree.leaves_with_path(data.inputs, is_leaf=is_table):
        if is_table(part) and isinstance(part.values, Row):
            found[_name(path)] = tuple(part.values)
    return found


def with_columns(clock: Clock, data: Data) -> Clock:
    """Give the clock after a first stretch, remembering the columns that it had."""
    if clock.origin is None or not (columns := tuple(_columns_of(data).items())):
        return clock
    return clock._replace(origin=dataclasses.replace(clock.origin, columns=columns))


def order_for(name: str, own: Names | None, wanted: Names | None) -> list[int] | None:
    """Give the places of the wanted columns among a frame's own, or None to take it as it is."""
    if own is None or wanted is None or own == wanted:
        return None
    if len(own) == len(wanted) == len(set(own) & set(wanted)):
        return [own.index(column) for column in wanted]
    message = f"{name} has the columns {list(own)}, but the run began with {list(wanted)}"
    if any(column in own and own.index(column) != k for k, column in enumerate(wanted)):
        raise ValueError(f"{message}: give it the same ones")
    if tuple(range(len(own))) not in (own, wanted):  # pandas' default columns are no labels
        warn(f"{message}, so they are matched by their place", UserWarning)
    return None


def matched(data: Data, clock: Clock) -> Data:
    """Give data with its columns in the order that the run which it continues had them."""
    own, wanted = _columns_of(data), dict(clock.origin.columns if clock.origin else ())
    orders = {name: order_for(name, own[name], wanted.get(name)) for name in own}
    if not any(orders.values()):
        return data

    def turned(name: str, part: Any) -> Any:
        if (order := orders.get(name)) is None:
            return part
        if not is_table(part):
            return part[:, np.array(order)]
        table = copy.copy(part)
        table.values = Row((column, part.values[column]) for column in wanted[name])
        return table

    data, now = copy.copy(data), {name: wanted[name] if orders[name] else own[name] for name in own}
    data.y, data._columns = turned("y", data.y), now.pop("y", None)
    data.inputs = jax.tree.map_with_path(
        lambda at, x: turned(_name(at), x), data.inputs, is_leaf=is_table
    )
    data._notes = data._notes._replace(columns=tuple(now.items()))
    return data._with_hints(columns=data._columns or data._known.columns)
