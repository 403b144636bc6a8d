"""Data as people hold it, turned into plain arrays.

pandas and Polars objects are recognised by their methods, so neither is imported.
"""

import datetime
import decimal
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete


def _is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy")


def _unwrap(name: str, value: Any) -> np.ndarray:
    if _is_table(value):
        value = value.to_numpy()
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return np.asarray(value)
        return np.where(np.ma.getmaskarray(value), None, np.asarray(value, object))  # type: ignore[call-overload]
    if isinstance(value, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in value):
        value = [_unwrap(name, item).tolist() for item in value]
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length; pad them with NaN") from error


def _number(name: str, item: Any) -> Any:
    if item is None or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, numbers.Integral | np.bool_):
        return item
    if isinstance(item, numbers.Real | decimal.Decimal):
        return float(item)
    raise TypeError(f"{name} must hold real numbers, but it has {item!r}")


def to_numbers(name: str, value: Any) -> Any:
    """Give a numeric array in native byte order, with NaN for whatever is missing."""
    if not is_concrete(value):
        return jnp.asarray(value)
    array = _unwrap(name, value)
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
    """Give a floating-point array: in double precision if its values are known."""
    array = to_numbers(name, value)
    return array.astype(np.float64 if is_concrete(array) else jnp.result_type(float))


def to_series(name: str, value: Any, length: int | None) -> Any:
    """Give a pytree of arrays, reading a list or tuple as one array if it runs over time."""

    def runs_over_time(node: Any) -> bool:
        if type(node) not in (list, tuple):
            return _is_table(node)
        if not any(isinstance(item, list | tuple | dict) or np.ndim(item) for item in node):
            return True
        are_series = all(isinstance(i, dict) or np.shape(i)[:1] == (length,) for i in node)
        return len(node) == length and not (are_series and type(node) is tuple)

    return jax.tree.map(lambda leaf: to_numbers(name, leaf), value, is_leaf=runs_over_time)


def _instant(item: Any) -> Any:
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(item, "to_datetime64"):
        return item.to_datetime64()
    if hasattr(item, "to_timestamp"):
        return item.to_timestamp().to_datetime64()
    return np.datetime64(item) if isinstance(item, datetime.date) else item


def to_dates(name: str, value: Any) -> np.ndarray | None:
    """Give NumPy dates or durations if `value` holds such, and otherwise None."""
    if not is_concrete(value):
        return None
    array = _unwrap(name, value)
    if array.dtype == object:
        items = [
            np.timedelta64(item) if isinstance(item, datetime.timedelta) else _instant(item)
            for item in array.flat
        ]
        array = np.array(items).reshape(array.shape)
    if array.dtype.kind not in "mM":
        return None
    if np.isnat(array).any():
        raise ValueError(f"{name} has a missing date")
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        return array.astype("datetime64[D]")
    return array


def to_duration(name: str, unit: Any) -> np.timedelta64:
    """Read a unit of time such as "D", "h", "s" or a `timedelta`."""
    if isinstance(unit, str) and unit in ("W", "D", "h", "m", "s", "ms", "us", "ns"):
        return np.timedelta64(1, unit)  # type: ignore[call-overload]
    if isinstance(unit, datetime.timedelta | np.timedelta64):
        duration = np.timedelta64(unit)
        if duration > duration * 0:
            return duration
    raise ValueError(
        f"{name} must be 'W', 'D', 'h', 'm', 's', 'ms', 'us', 'ns' or a positive timedelta, got "
        f"{unit!r}"
    )


def check_values(name: str, array: Any, *, allow_nan: bool) -> None:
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
        raise ValueError(f"{name} is {what}{f' at step {where[0]}' if where else ''}{hint}")
