"""A parameter of which each unit of a panel has its own."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import is_concrete
from sqmc_jax.data.conversion import to_numbers

Names = tuple[Any, ...]


def plain_name(name: Any) -> Any:
    """Return a NumPy number or string as Python's own."""
    return name.item() if isinstance(name, np.number | np.str_ | np.bool_) else name


def listed(names: Sequence[Any]) -> str:
    """Return some names for a message."""
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5:,} more" * (len(names) > 5))


def check_has_units(what: str, given: Sequence[Any], names: Names) -> None:
    """Refuse something by unit that lacks one of the panel's. It may have others too."""
    theirs = set(given)
    if missing := [name for name in names if name not in theirs]:
        raise ValueError(
            f"{what} has nothing for the panel's unit {listed(missing)}: it names {listed(given)}"
        )


def stack(arrays: Sequence[Any]) -> Any:
    """Stack arrays, on the host if they are known."""
    return (np if is_concrete(arrays) else jnp).stack(arrays)


def _as_array(value: Any) -> Any:
    is_whole = isinstance(value, int) and not isinstance(value, bool)
    return to_numbers("a ByUnit", float(value) if is_whole else value)


@jax.tree_util.register_pytree_node_class
class ByUnit:
    """An entry of `params` that differs between the units of a panel. It is a pytree.

    The model's functions see one unit's value. In results it has the panel's names, and any axes of
    draws or steps come before that of the units.

    Args:
        value: One for all units, or a dict or a pandas Series by name.

    Attributes:
        names: Those of the units, or None if it has one value for all.
        values: An array with the units in that order.

    Example:
        >>> float(ByUnit({"Leeds": 0.1, "York": 0.2})["York"])
        0.2
    """

    names: Names | None
    values: PyTree
    _ndim: int  # of one unit's value

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def __init__(self, value: PyTree) -> None:
        if isinstance(value, ByUnit):
            vars(self).update(vars(value))
            return
        if not (isinstance(value, Mapping) or hasattr(value, "iloc")):
            self.names, self.values = None, _as_array(value)
            self._ndim = self.values.ndim
            return
        pairs = list(value.iterrows() if hasattr(value, "iterrows") else value.items())
        self.names, parts = tuple(plain_name(x) for x, _ in pairs), [_as_array(x) for _, x in pairs]
        if len(set(self.names)) < len(pairs):
            twice = [name for name in set(self.names) if self.names.count(name) > 1]
            raise ValueError(f"a ByUnit has more than one value for {listed(twice)}")
        if len(shapes := {part.shape for part in parts}) != 1:
            raise ValueError(f"a ByUnit needs values of one shape, got {sorted(shapes)}")
        self.values, self._ndim = stack(parts), parts[0].ndim

    @classmethod
    def _of(cls, names: Names | None, ndim: int, values: Any) -> "ByUnit":
        found = object.__new__(cls)
        found.names, found._ndim, found.values = names, ndim, values
        return found

    def _at(self, place: Any) -> Any:
        return self.values[(..., place, *[slice(None)] * self._ndim)][()]

    def _for(self, what: str, names: Names) -> "ByUnit":
        """Return a value for each of these units, in their order."""
        if self.names == names:
            return self
        if self.names is None:
            return self._of(names, self._ndim, stack([self.values])[np.zeros(len(names), int)])
        check_has_units(what, self.names, names)
        places = {name: place for place, name in enumerate(self.names)}
        return self._of(names, self._ndim, self._at(np.array([places[x] for x in names])))

    def __getitem__(self, name: Any) -> Any:
        if self.names is None:
            return self.values[()]
        if name not in self.names:
            raise KeyError(f"there is no unit {name!r} among {listed(self.names)}")
        return self._at(self.names.index(name))

    def keys(self) -> Names:
        """Return the names, so that `dict` takes it."""
        return self.names or ()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys())

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __repr__(self) -> str:
        if self.names is None or np.ndim(self.values) != 1 or not is_concrete(self.values):
            return f"ByUnit({self.values!r})"
        pairs = (
            f"{x!r}: {value:.6g}" for x, value in zip(self.names[:5], self.values, strict=False)
        )
        return "ByUnit({" + ", ".join(pairs) + ", ..." * (len(self.names) > 5) + "})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Names | None, int]]:
        return (self.values,), (self.names, self._ndim)

    @classmethod
    def tree_unflatten(cls, static: tuple[Names | None, int], leaves: tuple[Any]) -> "ByUnit":
        return cls._of(*static, leaves[0])


def is_by_unit(value: Any) -> bool:
    """Tell whether a part of the params is a `ByUnit`."""
    return isinstance(value, ByUnit)
