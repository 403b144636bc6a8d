"""Data as people hold it, turned into plain arrays.

pandas and Polars objects are recognised by their methods, so neither is imported.
"""

import decimal
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete


def _is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy")


def unwrap(name: str, value: Any) -> np.ndarray:
    """Return a NumPy array, of objects if need be."""
    if _is_table(value):
        value = value.to_numpy()
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return np.asarray(value)
        return np.where(np.ma.getmaskarray(value), None, np.asarray(value, object))  # type: ignore[call-overload]
    if isinstance(value, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in value):
        value = [unwrap(name, item).tolist() for item in value]
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length; pad them with NaN") from error


def _number(name: str, item: Any) -> Any:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, np.timedelta64):  # NumPy counts it among the integers
        raise TypeError(f"{name} must hold real numbers, but it has the duration {item}")
    if isinstance(item, numbers.Integral | np.bool_):
        return item
    if isinstance(item, numbers.Real | decimal.Decimal):
        return float(item)
    raise TypeError(f"{name} must hold real numbers, but it has {item!r}")


def _check_columns(name: str, value: Any) -> None:
    """Refuse a Polars frame's dates, which it would turn into numbers beside other columns."""
    for column, dtype in value.schema.items() if hasattr(value, "get_columns") else ():
        if dtype.is_temporal():
            raise TypeError(
                f"{name} must hold real numbers, but its column {column!r} holds {dtype}: drop it, "
                "or pass it as times"
            )


def to_numbers(name: str, value: Any) -> Any:
    """Return a numeric array in native byte order, with NaN for whatever is missing."""
    if not is_concrete(value):
        return jnp.asarray(value)
    _check_columns(name, value)
    array = unwrap(name, value)
    if array.dtype == object:
        array = np.array([_number(name, item) for item in array.flat]).reshape(array.shape)
    if array.dtype == object or jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(np.float64)
    if array.dtype.kind not in "biu":
        found = "text" if array.dtype.kind in "UST" else str(array.dtype)
        raise TypeError(f"{name} must hold real numbers, not {found}")
    fits = array.size == 0 or (int(array.min()) >= -(2**31) and int(array.max()) < 2**31)
    return array.astype(bool if array.dtype == bool else np.int32 if fits else np.float64)


def to_floats(name: str, value: Any) -> Any:
    """Return a floating-point array: in double precision if its values are known."""
    array = to_numbers(name, value)
    return array.astype(np.float64 if is_concrete(array) else jnp.result_type(float))


def _shape(node: Any) -> tuple[int, ...] | None:
    """Return the shape of nested lists as one array, or None if they cannot be one."""
    if type(node) not in (list, tuple):
        is_array = hasattr(node, "shape") or node is None or jax.tree_util.all_leaves([node])
        return tuple(getattr(node, "shape", ())) if is_array else None
    shapes = set(map(_shape, node)) or {()}
    return None if len(shapes) > 1 or (shape := shapes.pop()) is None else (len(node), *shape)


def to_series(
    name: str,
    value: Any,
    length: int | None,
    align: Callable[[str, Any], Any] = lambda _, x: x,
    is_whole: Callable[[Any], bool] = lambda _: False,
) -> Any:
    """Return a pytree of arrays, reading a list or tuple as one array if it runs over time.

    `align` gets each leaf, with its name, before it is converted. What `is_whole` is left as it is.
    """

    def runs_over_time(node: Any) -> bool:
        if type(node) not in (list, tuple):
            return _is_table(node) or is_whole(node)
        shape = _shape(node)
        if shape is None:  # ragged rows are an error, but a list may hold series of any shapes
            return len(node) == length and all(
                type(row) is list and len(row) != length and _shape(row) == (len(row),)
                for row in node
            )
        are_series = shape[1:2] == (length,) and (type(node) is tuple or _is_table(node[0]))
        return len(shape) == 1 or (len(node) == length and not are_series)

    def convert(path: Any, leaf: Any) -> Any:
        if is_whole(leaf):
            return leaf
        return to_numbers(name, align(name + jax.tree_util.keystr(path), leaf))

    return jax.tree.map_with_path(convert, value, is_leaf=runs_over_time)


def is_coarse(array: Any) -> bool:
    """Tell whether float32 would blur how a known series changes from step to step."""
    if not is_concrete(array) or array.dtype.kind != "f" or array.ndim == 0 or len(array) < 2:
        return False
    columns = array.reshape(len(array), -1)
    sizes = np.fmax.reduce(np.abs(columns), axis=0, initial=0)
    rounding = np.finfo(np.float32).eps * sizes
    spans = np.fmax.reduce(columns, axis=0) - np.fmin.reduce(columns, axis=0)
    for k in np.flatnonzero((spans > 0) & (spans < 30 * len(array) * rounding)):
        column = columns[~np.isnan(columns[:, k]), k]
        changes = np.abs(np.diff(column))
        counts = sizes[k] <= 2**24 and np.all(column == np.round(column))
        noise = spans[k] < 1e-13 * sizes[k]  # a constant, but for double precision's rounding
        if not counts and not noise and np.mean(changes[changes > 0]) < 30 * rounding[k]:
            return True
    return False


def describe_step(labels: Any, place: int, word: str) -> str:
    """Return the number of a row, with its label if that says more."""
    own = str(place if labels is None or place >= len(labels) else labels[place])
    return f"{word} {place}" + f" ({own.removesuffix(' 00:00:00')})" * (own != str(place))


def check_values(name: str, array: Any, *, allow_nan: bool, labels: Any = None) -> None:
    """Refuse known values that are infinite in the working precision, or missing."""
    if not is_concrete(array):
        return
    with np.errstate(over="ignore"):
        cast = np.asarray(array, jax.dtypes.canonicalize_dtype(float))
    wrong = np.isinf(cast) if allow_nan else ~np.isfinite(cast)
    if wrong.any():
        where = tuple(np.argwhere(wrong)[0])
        what = "NaN or missing" if np.isnan(cast[where]) else f"infinite in {cast.dtype}"
        hint = "; mark a missing observation with NaN" if allow_nan else ""
        place = f" at {describe_step(labels, where[0], 'step')}" if where else ""
        raise ValueError(f"{name} is {what}{place}{hint}")
