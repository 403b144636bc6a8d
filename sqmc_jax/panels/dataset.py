"""A user's data, as an object that applies an algorithm for one series to all of it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from jax import Array

from sqmc_jax._support.checks import as_key, warn
from sqmc_jax.data.by_unit import check_has_units, listed, stack
from sqmc_jax.data.panel import Naming, Panel
from sqmc_jax.data.series import Data, as_data
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.running import run
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.panels.filtering import filter_panel
from sqmc_jax.panels.results import PanelPosterior, PanelResult, Simulation, Units, total_of
from sqmc_jax.panels.stacks import bind_panel, check_events, in_order, map_bound, member
from sqmc_jax.panels.units import PanelUnit, Unit


class Dataset(Protocol):
    """One series or several. What it returns for several is by unit."""

    def filter(self, scan: Scan, key: Array, model: Model, state: Any) -> Any:
        """Run a filter, from the start or from the `state` of a result."""

    def map(self, work: Callable[[Unit], Any], model: Model, state: Any = None) -> Any:
        """Call a function on each series in turn."""

    def map_bound(self, work: Callable[[Bound], Any], model: Model, n_particles: int) -> Any:
        """Compute a compiled function, which costs as so many particles do, for all as a batch."""

    def as_simulation(self, drawn: Any) -> Any:
        """Turn what `map` made of `(states, observations)` into such a pair."""


class OneSeries(NamedTuple):
    """A lone series."""

    data: Data

    def filter(self, scan: Scan, key: Array, model: Model, state: Any) -> Any:
        return run(scan, key, model, self.data, state)

    def map(self, work: Callable[[Unit], Any], model: Model, state: Any = None) -> Any:
        return work(Unit(model, self.data, state))

    def map_bound(self, work: Callable[[Bound], Any], model: Model, n_particles: int) -> Any:
        return work(bind(model, self.data))

    def as_simulation(self, drawn: Any) -> Any:
        return drawn


class ManySeries(NamedTuple):
    """A panel."""

    panel: Panel

    def filter(self, scan: Scan, key: Array, model: Model, state: Any) -> PanelResult:
        if state is None:
            return filter_panel(scan, key, model, self.panel)
        own = as_key(key)
        return self.map(lambda x: run(scan, x.key(own), x.model, x.data, x.start), model, state)

    def _starts(self, state: Any) -> dict[Any, Any]:
        """Return each unit's state, or None for one that enters now. Others may have left."""
        names = self.panel.names
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be that of a panel's result, got {type(state).__name__}")
        if not any(name in state for name in names):
            warn(f"state is of {listed(list(state))}, so the units {listed(names)} start afresh")
        return {name: state.get(name) for name in names}

    def map(self, work: Callable[[Unit], Any], model: Model, state: Any = None) -> PanelResult:
        panel, found = self.panel, []
        if state is None:
            check_events(model, panel)
        starts = dict.fromkeys(panel) if state is None else self._starts(state)
        model = in_order(model, panel.names)
        with Naming() as naming:
            for k, name in enumerate(panel):
                with naming.unit(name):
                    found.append(work(PanelUnit(member(model, k), panel[name], starts[name], name)))
        terms = [x.log_likelihood for x in found if hasattr(x, "log_likelihood")]
        total = total_of(stack(terms)) if terms else None
        return PanelResult(Units(tuple(found), panel.names), total)

    def map_bound(self, work: Callable[[Bound], Any], model: Model, n_particles: int) -> Units:
        return map_bound(work, *bind_panel(model, self.panel), n_particles)

    def as_simulation(self, drawn: PanelResult) -> Simulation:
        both = zip(*drawn.by_unit.values(), strict=True)
        return Simulation._make(Units(part, self.panel.names) for part in both)


def as_dataset(data: Any) -> Dataset:
    """Read whatever a user gives as data."""
    return ManySeries(data) if isinstance(data, Panel) else OneSeries(as_data(data))


def dataset_after(argument: str, start: Any, data: Any) -> tuple[Dataset, Any]:
    """Read the steps that follow a `start`, and return that as the `state` for `map`.

    After a panel, one series of steps serves for every unit. The `argument` names the start.
    """
    if not isinstance(start, Units | PanelPosterior) and not isinstance(data, Panel):
        return OneSeries(as_data(data)), start
    if argument == "posterior":
        if not isinstance(start, PanelPosterior):
            raise TypeError(
                "posterior must be what posterior or pmmh gave for a panel, got "
                f"{type(start).__name__}"
            )
        start = start._by_unit()
    if not isinstance(start, Mapping):
        raise TypeError(f"state must be that of a panel's result, got {type(start).__name__}")
    panel = data if isinstance(data, Panel) else Panel(dict.fromkeys(start, as_data(data)))
    check_has_units(argument, list(start), panel.names)
    return ManySeries(panel), start
