"""Dicts as fields of a model, which are static and so must be hashable."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from sqmc_jax._support.contents import hashable


class Frozen(Mapping[str, Any]):
    """Things by name that cannot change."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._flows = dict(items)  # as pickles name it

    def __getitem__(self, name: str) -> Any:
        return self._flows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._flows)

    def __len__(self) -> int:
        return len(self._flows)

    def __hash__(self) -> int:
        return hash(tuple((name, hashable(x)) for name, x in self.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self._flows)


def frozen(field: str, given: Any, what: str, is_right: Callable[[Any], bool]) -> Frozen:
    """Check a dict that a user gave, in which each name is to have `what`."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"{field} must be a dict with {what} for each name, got {given!r}")
    for name, value in given.items():
        if not isinstance(name, str) or not is_right(value):
            raise TypeError(f"{field}[{name!r}] must be {what}, got {type(value).__name__}")
    return Frozen(given)
