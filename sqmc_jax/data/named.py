"""Observations whose columns have names, for a model that gives a law for each.

`y` stays one array. Names cannot be leaves of a pytree, and as a static part they would keep data
sets from being stacked. So each column carries a number made from its name.
"""

import zlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.conversion import check_values, to_floats, to_numbers
from sqmc_jax.data.labels import Aligner, check_order, labels_of

Names = tuple[Any, ...]


def entry_names(name: Any, shape: tuple[int, ...]) -> list[Any]:
    """Return the columns of a series of arrays, such as "cases[0]"."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


def _series_of(column: Any) -> str:
    return str(column).partition("[")[0] if str(column).endswith("]") else str(column)


def _code(name: Any) -> float:
    return float(zlib.crc32(str(name).encode()) % (2**24 - 1) + 1)  # which float32 can hold


@lru_cache(maxsize=64)
def codes_of(columns: Names) -> np.ndarray:
    """Return the numbers of some columns, and of the series that they are part of."""
    return np.array([[_code(x) for x in columns], [_code(_series_of(x)) for x in columns]])


def labelling(y: Any) -> Any:
    """Return what labels the rows: y itself, or the longest pandas object in a dict."""
    if not isinstance(y, Mapping):
        return y
    return max((x for x in y.values() if labels_of(x) is not None), key=len, default=None)


def as_table(y: Mapping[Any, Any], align: Aligner) -> tuple[Any, Names]:
    """Return a dict of series as one array, and its columns."""
    parts = {
        name: align.spread(f"y[{name!r}]", x, to_floats(f"y[{name!r}]", x)) for name, x in y.items()
    }
    lengths = {name: x.shape[:1] for name, x in parts.items()}
    if len(set(lengths.values())) != 1 or () in lengths.values():
        raise ValueError(
            f"y's series must have a row for each step, with NaN where missing; got {lengths}"
        )
    columns = tuple(x for name, part in parts.items() for x in entry_names(name, part.shape[1:]))
    rows = [x.reshape(len(x), int(np.prod(x.shape[1:]))) for x in parts.values()]
    return (np if is_concrete(rows) else jnp).concatenate(rows, axis=1), columns


def read_seen(seen: Any, n_steps: int, align: Aligner) -> dict[Any, Any]:
    """Read the masks that say in which rows each column would be seen."""
    if not isinstance(seen, Mapping):
        raise TypeError(f"seen must be a dict of masks by column, got {type(seen).__name__}")
    masks = {x: to_numbers(f"seen[{x!r}]", align(f"seen[{x!r}]", seen[x])) for x in seen}
    for name, mask in masks.items():
        if mask.shape != (n_steps,) or (is_concrete(mask) and not np.isin(mask, (0, 1)).all()):
            raise ValueError(f"seen[{name!r}] must be True or False for each of {n_steps} steps")
    return {name: mask.astype(bool) for name, mask in masks.items()}


def read_past(past: Any, y: Any, columns: Names | None) -> tuple[Any, Names | None]:
    """Read the observations before y. Return them with y's columns, and the names of those."""
    own = tuple(getattr(past, "columns", ())) or None
    check_order(labelled := labelling(past), None, "past")
    if isinstance(past, Mapping):
        past, own = as_table(past, Aligner(labelled, None))
    past = to_floats("past", past)
    check_values("past", past := past.reshape(past.shape or (1,)), allow_nan=False)
    if own and columns:
        if set(own) != set(columns):
            raise ValueError(f"past has the columns {list(own)}, but y has {list(columns)}")
        past = past[:, [own.index(x) for x in columns]]
    if y is None:
        return past, own
    if past.shape[1:] != y.shape[1:] and {past.shape[1:], y.shape[1:]} != {(), (1,)}:
        raise ValueError(
            f"past must have time on its first axis, and rows of shape {y.shape[1:]} as y has; got "
            f"shape {past.shape}"
        )
    return past.reshape(len(past), *y.shape[1:]), columns


def check_columns(given: Names | None, wanted: Sequence[Any], shape: tuple[int, ...]) -> None:
    """Refuse a y, with rows of this shape, whose columns are not just those that have laws."""
    if given is None:
        if len(wanted) > 1 or shape not in ((), (1,)):
            raise ValueError(
                f"observation gives laws for {list(wanted)}, but y's columns have no names: give a "
                "DataFrame, or a dict of series"
            )
        return
    ours, theirs = [*map(str, given)], [*map(str, wanted)]
    if extra := [x for x in ours if x not in theirs or ours.count(x) > 1]:
        raise ValueError(
            f"y has the column {extra[0]!r}, which has no law of its own among {theirs}"
        )
    if missing := [x for x in theirs if x not in ours]:
        raise ValueError(
            f"observation has a law for {missing[0]!r}, but y's columns are {ours}: add it, as NaN "
            "if it was never seen"
        )


def arranged(y: Array, codes: Any, wanted: Names) -> Array:
    """Return the wanted columns. One that is not there is infinite, which no law gives."""
    if y.ndim == 1 or len(wanted) == 1:
        return y.reshape(len(y), 1)
    found = codes[0][:, None] == codes_of(wanted)[0]
    return jnp.where(jnp.any(found, axis=0), y[:, jnp.argmax(found, axis=0)], jnp.inf)


def places_of(columns: Names | None, name: Any) -> list[int]:
    """Return the places of a series' columns."""
    return [k for k, x in enumerate(columns or ()) if str(name) in (str(x), _series_of(x))]


def is_seen(y: Any, codes: Any, columns: Names | None, name: Any) -> Array:
    """Tell in which rows anything of a series is observed."""
    there = ~jnp.isnan(y).reshape(len(y), -1)
    if columns is None and there.shape[1] == 1:
        return there[:, 0]
    if not places_of(columns, name):
        known = "have no names" if columns is None else f"are {list(columns)}"
        raise ValueError(f"accumulators names the column {name!r}, but y's columns {known}")
    return jnp.any(there & jnp.any(codes == _code(name), axis=0), axis=1)


def only_seen(observations: Any, seen: Mapping[Any, Any] | None) -> Any:
    """Return drawn observations, with time on the first axis, as NaN where they are not seen."""
    if not seen or observations is None:
        return observations

    def blanked(series: Array, mask: Any) -> Array:
        return jnp.where(jnp.reshape(mask, (-1, *(1,) * (series.ndim - 1))), series, jnp.nan)

    if not isinstance(observations, Mapping):
        if len(seen) > 1:
            raise ValueError(f"seen names {list(seen)}, but observation gives just one law")
        return jax.tree.map(blanked, observations, *seen.values())
    if unknown := [name for name in seen if name not in observations]:
        raise ValueError(f"seen names {unknown}, but observation has laws for {list(observations)}")
    return {name: blanked(x, seen[name]) if name in seen else x for name, x in observations.items()}
