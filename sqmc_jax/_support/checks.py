"""Checks of arguments, and the limits on sizes."""

import contextlib
import contextvars
import importlib
import inspect
import operator
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_PARTICLES = 2**26
MAX_POINT_DIM = 21_201  # the length of Joe and Kuo's table of Sobol direction numbers
MAX_POINT_ENTRIES = 2**31
MAX_STORED_BYTES = 2**35

_collector: contextvars.ContextVar[tuple[Any, dict[str, Array]] | None] = contextvars.ContextVar(
    "range checks", default=None
)
_held: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("warnings", default=None)


def is_concrete(tree: Any) -> bool:
    """Tell whether the values of all leaves are known, that is, none is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Tell whether this call is inside no transformation, such as `jit`, `vmap` or `grad`."""
    with jax.core.eval_context():
        outermost = jax.extend.core.get_opaque_trace_state()
    return bool(jax.extend.core.get_opaque_trace_state() == outermost)


def check_count(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as a Python integer, or raise an error that names it."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} sets an array's size, so it cannot be traced: close over it, or mark it "
            "static in jax.jit"
        )
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    if maximum is not None and count > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {count:,}")
    return count


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    """Raise an error that lists the options unless `value` is one of them."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a Python boolean, or raise an error that names it."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_levels(quantiles: Any) -> tuple[float, ...] | None:
    """Return the levels of some quantiles as Python numbers, or None if none are asked for."""
    if quantiles is None:
        return None
    levels = np.atleast_1d(quantiles) if is_concrete(quantiles) else np.array([])
    if levels.ndim != 1 or not levels.size or levels.dtype.kind not in "fiu":
        raise TypeError(f"quantiles must be known levels such as (0.05, 0.95), got {quantiles!r}")
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"quantiles must lie between 0 and 1, got {quantiles}")
    return tuple(map(float, levels))


def check_storage(name: str, n_bytes: int) -> None:
    """Refuse an output that is too large to be meant, before it is allocated."""
    if n_bytes > MAX_STORED_BYTES:
        raise ValueError(
            f"{name} would take {n_bytes / 2**30:,.0f} GiB, above the limit of "
            f"{MAX_STORED_BYTES // 2**30} GiB: use fewer particles or a shorter stretch of data"
        )


def check_point_set(n_points: int, dim: int) -> None:
    """Refuse a set of uniforms past the limits, before it is allocated."""
    check_count("the point dimension (uniforms per draw)", dim, minimum=0, maximum=MAX_POINT_DIM)
    if n_points * dim > MAX_POINT_ENTRIES:
        raise ValueError(
            f"n_particles times the point dimension must be at most {MAX_POINT_ENTRIES:,}, got "
            f"{n_points:,} x {dim:,}"
        )


def import_extra(module: str, extra: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module}: install it, or run pip install ".[{extra}]" in the checkout'
        ) from error


def as_key(key: Any) -> Array:
    """Return one typed key, from an old-style or a new-style one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == jnp.uint32 and key.ndim >= 1:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX key such as jax.random.key(0), got {type(key).__name__}"
        )
    if key.shape != ():
        raise ValueError(f"key must be one key, got {key.shape}: use jax.vmap for a batch")
    return key


def forbid(message: str, is_wrong: Callable[..., Any], *values: Any) -> None:
    """Raise `ValueError` if `is_wrong(xp, *values)` holds anywhere; `xp` is an array module.

    Traced values cannot be judged now. Inside `collect_faults` their verdict is recorded,
    and elsewhere they pass.
    """
    if is_concrete(values):
        if np.any(is_wrong(np, *map(np.asarray, values))):
            raise ValueError(f"{message}, got {', '.join(str(value) for value in values)}")
    else:
        note(message, lambda: is_wrong(jnp, *map(jnp.asarray, values)))


def note(name: str, verdict: Callable[[], Any], *, by_row: bool = False) -> None:
    """Inside `collect_faults`, record whether a verdict holds anywhere, or in each row."""
    if (collector := _collector.get()) is not None:
        trace, faults = collector
        if trace == jax.extend.core.get_opaque_trace_state():
            found = jnp.asarray(verdict())
            axes = tuple(range(by_row, found.ndim))
            faults[name] = faults.get(name, False) | jnp.any(found, axes)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn, pointing at the user's own line."""
    if (held := _held.get()) is not None:
        return held.append((message, category))
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("sqmc_jax", "jax"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextlib.contextmanager
def hold_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather the messages of `warn`, with their categories, in place of giving them."""
    token = _held.set(held := list[Any]())
    try:
        yield held
    finally:
        _held.reset(token)


@contextlib.contextmanager
def collect_faults() -> Iterator[dict[str, Array]]:
    """Gather the verdicts of `note`, and of `forbid` on traced values, by message."""
    faults: dict[str, Array] = {}
    token = _collector.set((jax.extend.core.get_opaque_trace_state(), faults))
    try:
        yield faults
    finally:
        _collector.reset(token)
