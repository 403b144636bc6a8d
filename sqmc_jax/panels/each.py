"""The algorithms that take a panel's units one by one, and those that refuse a panel."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from sqmc_jax._support.checks import as_key, is_concrete, warn
from sqmc_jax._support.overloads import overload
from sqmc_jax.data.by_unit import check_has_units, is_by_unit, listed, stack
from sqmc_jax.data.padding import lengthened, room_for, with_padded_tables
from sqmc_jax.data.panel import Naming, Panel
from sqmc_jax.data.series import Data, as_data
from sqmc_jax.diagnostics import residuals
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.forecasting.forecaster import forecast
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.kalman import kalman_filter, kalman_smoother
from sqmc_jax.panels.results import PanelPosterior, PanelResult, Simulation, Units, total_of
from sqmc_jax.panels.stacks import PAID, check_events, codes_of, in_order, key_of, member
from sqmc_jax.simulation import simulate
from sqmc_jax.smoothing.conditional import conditional_smc
from sqmc_jax.smoothing.smoother import has_density_on, smooth


def for_each_unit(
    function: Callable[..., Any], key: Array, model: Model, panel: Panel
) -> PanelResult:
    """Gather `function(name, key, model, data)`, with each unit's own key, params and data."""
    key, model, found = as_key(key), in_order(model, panel.names), []
    with Naming() as naming:
        for k, name in enumerate(panel):
            with naming.unit(name):
                found.append(
                    function(name, key_of(key, codes_of(name)), member(model, k), panel[name])
                )
    terms = [x.log_likelihood for x in found if hasattr(x, "log_likelihood")]
    return PanelResult(Units(tuple(found), panel.names), total_of(stack(terms)) if terms else None)


def states_of(state: Any, panel: Panel) -> dict[Any, Any]:
    """Give each unit's state, or None for one that enters now. Others may have left the panel."""
    if state is None:
        return dict.fromkeys(panel)
    if not isinstance(state, Mapping):
        raise TypeError(f"state must be that of a panel's result, got {type(state).__name__}")
    if not any(name in state for name in panel):
        warn(f"state is of {listed(list(state))}, so the units {listed(panel.names)} start afresh")
    return {name: state.get(name) for name in panel}


def _with_gaps(model: Model, data: Data) -> Data:
    """Add gaps at a unit's end, up to one of a few lengths, so that units share programs.

    A hand-written form need not know what a gap is.
    """
    if model._lower()._structure.observe is None or not is_concrete(data):
        return data
    length = room_for(len(data), *PAID)
    longer: Any = with_padded_tables(lengthened(data, length))
    if data.y is not None:
        longer.y[len(data) :] = np.nan
    if data._index is not None:
        longer._index = data._index[np.minimum(np.arange(length), len(data) - 1)]
    return longer


def _first(tree: Any, count: int, axis: int = 0) -> Any:
    index = (*[slice(None)] * axis, slice(count))
    return jax.tree.map(lambda x: (np.asarray(x) if is_concrete(x) else x)[index], tree)


@overload(simulate, Panel)
def _simulate(key: Array, model: Model, data: Panel, *, state: Any = None) -> Simulation:
    states = states_of(state, data)
    if state is None:
        check_events(model, data)

    def one(name: Any, key: Array, model: Model, data: Data) -> Any:
        if states[name] is not None:  # its rows are first to be matched to that run's
            return simulate(key, model, data, state=states[name])
        return _first(simulate(key, model, _with_gaps(model, data)), len(data))

    both = zip(*for_each_unit(one, key, model, data).by_unit.values(), strict=True)
    return Simulation._make(Units(part, data.names) for part in both)


@overload(residuals, Panel)
def _residuals(key: Array, model: Model, data: Panel, n_particles: int, **options: Any) -> Any:
    def one(name: Any, key: Array, model: Model, data: Data) -> Any:
        return _first(
            residuals(key, model, _with_gaps(model, data), n_particles, **options), len(data)
        )

    return for_each_unit(one, key, model, data)


@overload(smooth, Panel)
def _smooth(
    key: Array, model: Model, data: Panel, n_particles: int, *, state: Any = None, **options: Any
) -> PanelResult:
    states = states_of(state, data)
    is_lagged = state or options.get("lag") is not None or options.get("method") == "lag"
    options |= {"method": options.get("method") or "lag"} if state else {}

    def one(name: Any, key: Array, model: Model, data: Data) -> Any:
        longer, count = _with_gaps(model, data), len(data)
        # A lag is chosen from the data, and its run must end where they do, so as to go on.
        if is_lagged or not has_density_on(Bound(lower(model), longer)):
            return smooth(key, model, data, n_particles, state=states[name], **options)
        found = smooth(key, model, longer, n_particles, **options)
        rows = {x: getattr(found, x) for x in ("mean", "variance", "quantiles", "n_distinct")}
        return dataclasses.replace(
            found,
            **_first(rows, count),
            lag_covariance=_first(found.lag_covariance, count - 1),
            paths=_first(found.paths, count, axis=1),
            state=found.state if len(longer) == count else None,
        )

    return for_each_unit(one, key, model, data)


def _change_for(name: Any, change: Callable[[Any], Any], params: Any) -> Any:
    """Change one unit's params, by a function that may give a value for each unit."""

    def own(leaf: Any) -> Any:
        return leaf._for("what change gives", (name,))[name] if is_by_unit(leaf) else leaf

    return jax.tree.map(own, change(params), is_leaf=is_by_unit)


@overload(forecast, Panel, Units, PanelPosterior)
def forecast_units(
    key: Array,
    model: Model,
    data: Any,
    *,
    state: Any = None,
    posterior: Any = None,
    change: Any = None,
    **options: Any,
) -> PanelResult:
    """Forecast each unit, over a panel's steps or the same ones for all."""
    if (state is None) == (posterior is None):
        raise TypeError("forecast needs one of state, from a filter, and posterior")
    starts = state if posterior is None else posteriors_of(posterior)
    if not isinstance(starts, Mapping):
        raise TypeError(f"state must be that of a panel's result, got {type(state).__name__}")
    panel = data if isinstance(data, Panel) else Panel(dict.fromkeys(starts, as_data(data)))
    argument = "state" if posterior is None else "posterior"

    def one(name: Any, key: Array, model: Model, data: Data) -> Any:
        own = partial(_change_for, name, change) if callable(change) else change
        return forecast(key, model, data, change=own, **{argument: starts[name]}, **options)

    check_has_units(argument, list(starts), panel.names)
    return for_each_unit(one, key, model, panel)


def posteriors_of(posterior: Any) -> Mapping[Any, Any]:
    """Return each unit's part of a panel's posterior."""
    if not isinstance(posterior, PanelPosterior):
        raise TypeError(
            f"posterior must be what pmmh gave for a panel, got {type(posterior).__name__}"
        )
    return posterior._by_unit()


def _exactly(function: Callable[..., Any]) -> None:
    @overload(function, Panel)
    def each(model: Model, data: Panel) -> PanelResult:
        return for_each_unit(lambda _, __, *args: function(*args), jax.random.key(0), model, data)


_exactly(kalman_filter)
_exactly(kalman_smoother)


@overload(conditional_smc, Panel)
def _refuse(*args: Any, **options: Any) -> NoReturn:
    raise TypeError(
        "conditional_smc draws the path of one series. A panel's units are independent given the "
        "params, so call it on each panel[name], with that unit's values"
    )
