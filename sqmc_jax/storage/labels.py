"""The labels of steps and of units, as JSON: dates, time zones and pandas' indexes."""

import datetime
import sys
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from sqmc_jax._support.checks import import_extra

Node = Any  # JSON


def _zone_of(zone: Any) -> Node:
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    return name or "/".join(getattr(zone, "_filename", "UTC").split("zoneinfo/")[-1:])


def _zone_from(node: Node) -> Any:
    if isinstance(node, float):
        return datetime.timezone(datetime.timedelta(seconds=node))
    return node and zoneinfo.ZoneInfo(node)


def _index_of(index: Any, encode: Callable[[Any], Node]) -> list[Node]:
    kind, step = type(index).__name__, getattr(index, "freqstr", None)
    if kind == "DatetimeIndex":
        values, extra = (
            np.asarray(index.tz_convert(None) if index.tz else index),
            _zone_of(index.tz),
        )
    elif kind == "PeriodIndex":
        values, extra = index.asi8, None
    else:
        is_plain = isinstance(index.dtype, np.dtype) and index.dtype != object
        values, extra = np.asarray(index) if is_plain else index.tolist(), None
    return [kind, encode(values), encode(list(index.names)), step, extra]


def _index_from(parts: list[Node], decode: Callable[[Node], Any]) -> Any:
    pandas, (kind, values, names, step, extra) = import_extra("pandas", "plots"), parts
    values, names = decode(values), decode(names)
    if kind == "MultiIndex":
        return pandas.MultiIndex.from_tuples(values, names=names)
    if kind == "PeriodIndex":
        return pandas.PeriodIndex.from_ordinals(values, freq=step, name=names[0])
    index = pandas.Index(values, name=names[0], tupleize_cols=False)
    if extra is not None:
        index = index.tz_localize("UTC").tz_convert(_zone_from(extra))
    try:
        return type(index)(index, freq=step) if step else index
    except ValueError:  # another version of pandas has other names for its frequencies
        return index


def label_of(value: Any, encode: Callable[[Any], Node]) -> dict[str, Node] | None:
    """Return the node for a label, or None if the value is none."""
    if pandas := sys.modules.get("pandas"):
        if isinstance(value, pandas.Index):
            return {"index": _index_of(value, encode)}
        if isinstance(value, pandas.Timestamp | pandas.Period | pandas.Timedelta):
            return {"entry": _index_of(pandas.Index([value]), encode)}
    if isinstance(value, datetime.tzinfo):
        return {"zone": _zone_of(value)}
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return None


READERS: dict[str, Callable[[Node, Callable[[Node], Any]], Any]] = {
    "index": _index_from,
    "entry": lambda parts, decode: _index_from(parts, decode)[0],
    "zone": lambda node, _: _zone_from(node),
    "datetime": lambda text, _: datetime.datetime.fromisoformat(text),
    "date": lambda text, _: datetime.date.fromisoformat(text),
}
