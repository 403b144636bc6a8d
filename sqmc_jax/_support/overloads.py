"""Functions to which a higher layer may add another way, for arguments of its own types."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_ways: dict[Any, dict[type, Callable[..., Any]]] = {}


def overloadable(function: Function) -> Function:
    """Let `overload` add ways. It is `singledispatch` on whichever argument has a type with one."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        kinds = (
            kind for x in (*args, *options.values()) for kind in type(x).__mro__ if kind in ways
        )
        return ways.get(next(kinds, object), function)(*args, **options)

    ways = _ways[call] = {}
    return cast(Function, call)


def overload(function: Callable[..., Any], *kinds: type) -> Callable[[Function], Function]:
    """Give the decorated function the calls that have an argument of one of these types."""

    def register(way: Function) -> Function:
        _ways[function].update(dict.fromkeys(kinds, way))
        return way

    return register
