"""An observation of several series, each with a law of its own."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.numerics import unknown_number
from sqmc_jax.data.named import Names, entry_names
from sqmc_jax.dist.composite import Joint, is_law
from sqmc_jax.dist.support import shape_of


class SeriesLaws:
    """A dict of laws, or a `Joint`. A row of y has their columns by sorted name.

    Attributes:
        unknown: A stand-in for each series' value.
    """

    def __init__(self, parts: Mapping[Any, Any]) -> None:
        self.parts = dict(parts)
        if not parts:
            raise ValueError("observation gave a dict with no laws")
        self.shapes: dict[Any, tuple[int, ...]] = {}
        self.unknown: dict[Any, Any] = {}
        nan = unknown_number() if self.is_chained else None
        for name, law in self.given(self.unknown):
            self.shapes[name] = shape_of(law) or ()
            self.unknown[name] = None if nan is None else jnp.full(self.shapes[name], nan)

    @classmethod
    def of(cls, law: Any) -> "SeriesLaws | None":
        """Read what `observation` gave, unless it is one law."""
        parts = law._parts if isinstance(law, Joint) else law
        return cls(parts) if isinstance(parts, Mapping) else None

    def depends(self, name: Any) -> bool:
        """Tell whether a series' law is a function of the earlier ones."""
        return callable(self.parts[name]) and not is_law(self.parts[name])

    @property
    def is_chained(self) -> bool:
        """Whether any is."""
        return any(map(self.depends, self.parts))

    def given(self, values: Mapping[Any, Array]) -> Iterator[tuple[Any, Any]]:
        """Return each law in turn. The values of those before it must be there by then."""
        earlier: dict[Any, Array] = {}
        for name, part in self.parts.items():
            law = part(dict(earlier)) if self.depends(name) else part
            if not hasattr(law, "log_prob"):
                raise TypeError(
                    f"observation's entry {name!r} must be a distribution, got {type(law).__name__}"
                )
            yield name, law
            earlier[name] = values[name]

    @property
    def columns(self) -> Names:
        """The names of a row's numbers."""
        return tuple(x for name in sorted(self.parts) for x in entry_names(name, self.shapes[name]))

    def split(self, y: Array) -> dict[Any, Array]:
        """Return each series' part of the last axis."""
        found, begin = {}, 0
        for name in sorted(self.parts):
            end = begin + math.prod(self.shapes[name])
            found[name], begin = y[..., begin:end].reshape((*y.shape[:-1], *self.shapes[name])), end
        return found
