"""The model and the data that each result was made from, for as long as the result lives.

They are kept beside the results and not in them, as a result must pickle whatever its model holds.
"""

import contextlib
import weakref
from typing import Any, TypeVar

from sqmc_jax._support.checks import is_eager

Result = TypeVar("Result")
_sources: dict[int, tuple[Any, Any]] = {}


def made_from(result: Result, model: Any, data: Any) -> Result:
    """Note a result's source, and return it."""
    if is_eager():
        with contextlib.suppress(TypeError):  # a named tuple takes no weak reference
            weakref.finalize(result, _sources.pop, id(result), None)
            _sources[id(result)] = model, data
    return result


def source_of(result: Any) -> tuple[Any, Any] | None:
    """Return the model and the data of a result, if they are known."""
    return _sources.get(id(result))
