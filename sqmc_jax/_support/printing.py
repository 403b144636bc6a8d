"""Results that print on one screen."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import is_concrete

_MOST_ROWS, _WIDTH = 30, 100
_MOST_NUMBERS = 6  # of an array that is shown in full


def abridged(rows: Sequence[str], where: str) -> list[str]:
    """Leave out the middle of a long table, and say where all of it is."""
    if len(rows) <= _MOST_ROWS:
        return list(rows)
    kept = _MOST_ROWS // 2 - 1
    return [*rows[:kept], f"... {len(rows) - 2 * kept:,} more; see {where}", *rows[-kept:]]


class _Text(str):
    def __repr__(self) -> str:
        return self


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) or hasattr(value, "_fields")


def _brief(value: Any) -> _Text:
    if _is_record(value) and not isinstance(value, Mapping):
        return _Text(f"<{type(value).__name__}>")
    if not isinstance(value, jax.Array | np.ndarray | np.number | float):
        return _Text(repr(value))
    if np.size(value) > _MOST_NUMBERS or np.ndim(value) > 1 or not is_concrete(value):
        return _Text(f"<array of shape {np.shape(value)}>")
    numbers = ", ".join(f"{x:.7g}" for x in np.ravel(value).tolist())
    return _Text(f"[{numbers}]" if np.ndim(value) else numbers)


def outline(result: Any) -> str:
    """A line for each public field: a few numbers as they are, and otherwise their shapes."""
    names = getattr(result, "_fields", None) or [x.name for x in dataclasses.fields(result)]
    lines = [type(result).__name__]
    for name in names:
        if not name.startswith("_") and (value := getattr(result, name)) is not None:
            own = jax.tree.map(_brief, value, is_leaf=_is_record)
            line = " ".join(f"{name}: {own!r}".split())
            lines.append("  " + (line if len(line) < _WIDTH - 2 else line[: _WIDTH - 6] + " ..."))
    return "\n".join(lines)
