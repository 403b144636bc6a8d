"""What the algorithms give for a panel: each unit's own result, and long tables."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.aliases import DataFrame
from sqmc_jax._support.checks import import_extra, is_concrete
from sqmc_jax._support.compiling import static
from sqmc_jax._support.numerics import compensated_sum
from sqmc_jax._support.printing import outline
from sqmc_jax.data.by_unit import Names, listed
from sqmc_jax.data.following import remembering
from sqmc_jax.data.frames import components, joined, observation_names, to_frame
from sqmc_jax.data.panel import Panel


class Place(NamedTuple):
    """Where a unit is among stacks: which one, its row there, and its number of steps."""

    stack: int
    row: int
    length: int


def _whole(part: Any, length: int) -> Any:
    return part


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Units(Mapping[Any, Any]):
    """Something for each unit, by name and in the panel's order. It is a pytree.

    Given `_places`, its parts are stacks, from which a unit's own is cut when it is asked for.
    """

    _parts: tuple[Any, ...]
    names: Names = static()
    _places: tuple[Place, ...] | None = static(None)
    _cut: Callable[[Any, int], Any] = static(_whole)

    @cached_property
    def _order(self) -> dict[Any, int]:
        return {name: k for k, name in enumerate(self.names)}

    def __getitem__(self, name: Any) -> Any:
        if name not in self._order:
            raise KeyError(f"there is no unit {name!r} among {listed(self.names)}")
        if self._places is None:
            return self._parts[self._order[name]]
        stack, row, length = self._places[self._order[name]]
        # Any axes of a batch of results come before that of the units.
        rows, part = self._parts[stack]
        before = (slice(None),) * (np.ndim(rows) - 1)
        return self._cut(jax.tree.map(lambda x: x[(*before, row)], part), length)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<by unit: {listed(self.names)}>"

    def to_frame(self, panel: Panel | None = None) -> Any:
        """Return series by step as one long DataFrame."""

        def table(series: Any, data: Any) -> Any:
            names = observation_names(data and data._columns, series, "x" * (np.ndim(series) > 1))
            columns = zip(names, components(series, 1).values(), strict=True)
            return to_frame({name or "value": x for name, x in columns}, data, None)

        return long_table(self, panel, table)


class PanelPosterior(abc.ABC):
    """Draws of a panel's parameters, from which each unit can be forecast."""

    @abc.abstractmethod
    def _by_unit(self) -> Mapping[Any, Any]:
        """Return each unit's part of it, with the draws in one order."""


def with_labels(clock: Any, data: Any) -> Any:
    """Add to each unit's clock what labels its steps. That of one series has them already."""
    if not isinstance(data, Panel):
        return clock
    return Units(tuple(remembering(clock[name], data[name], None) for name in data), data.names)


def total_of(terms: Any) -> Array:
    """Sum the units' log-likelihoods, with no loss of digits."""
    if is_concrete(terms):
        return jnp.asarray(np.sum(terms, dtype=float), float)
    finite = jnp.isfinite(terms)
    return compensated_sum(jnp.where(finite, terms, 0))[0] + jnp.sum(jnp.where(finite, 0, terms))


def long_table(units: Mapping[Any, Any], panel: Any, table: Callable[[Any, Any], Any]) -> Any:
    """Return the units' own tables as one, indexed by unit and by time."""
    if panel is not None and not isinstance(panel, Panel):
        raise TypeError(f"to_frame takes the Panel of these results, got {type(panel).__name__}")
    if panel is not None and (missing := [x for x in units if x not in panel.names]):
        raise ValueError(f"the result has the unit {listed(missing)}, which is not in this panel")
    tables = [table(units[name], panel and panel[name]) for name in units]
    headings = list((panel or Panel)._headings)
    return import_extra("pandas", "plots").concat(tables, keys=list(units), names=headings)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class PanelResult:
    """The outcome of an algorithm on a panel.

    Attributes:
        by_unit: By name, what the algorithm gives for one series.
        log_likelihood: The sum over the units, if the algorithm gives one.
        state: That of each unit, or None. Pass it as `state` to go on, or to forecast.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> result = sq.sqmc(key, model, sq.Panel({"early": flow[:60], "late": flow[60:]}), 256)
        >>> result.by_unit["late"].mean.shape
        (40,)
    """

    by_unit: Units
    log_likelihood: Array | None = None

    @property
    def state(self) -> Units | None:
        if not all(hasattr(x, "state") for x in self.by_unit.values()):
            return None
        return Units(tuple(x.state for x in self.by_unit.values()), self.by_unit.names)

    def to_frame(self, panel: Panel | None = None, **options: Any) -> DataFrame:
        """One long DataFrame, indexed by unit and by time. Options are those for one unit."""
        return long_table(self.by_unit, panel, lambda own, data: own.to_frame(data, **options))

    def score(self, panel: Panel) -> DataFrame:
        """Judge each unit's forecast, as `Forecast.score` does, in one long DataFrame."""
        if not all(hasattr(x, "score") for x in self.by_unit.values()):
            raise TypeError("score needs what forecast gave")
        tables = {name: x.score(panel[name]) for name, x in self.by_unit.items()}
        return import_extra("pandas", "plots").concat(tables, names=["unit"])

    def __repr__(self) -> str:
        return outline(self)


class Simulation(NamedTuple):
    """The states and the observations of a simulated panel, each by unit."""

    states: Units
    observations: Units

    @property
    def by_unit(self) -> Units:
        """By name, `(states, observations)`."""
        return Units(tuple(zip(*(x.values() for x in self), strict=True)), self.states.names)

    def to_frame(self, panel: Panel | None = None) -> Any:
        """Return one long DataFrame, with a column for each component of both."""

        def table(own: Any, data: Any) -> Any:
            states = {
                f"state{x}" if x[:1] in "[0123456789" else x: v
                for x, v in components(own[0], 1).items()
            }
            names = observation_names(data and data._columns, own[1], "observation")
            seen = zip(names, components(own[1], 1).values(), strict=True)
            return to_frame(joined(seen, states.items()), data, None)

        return long_table(self.by_unit, panel, table)
