"""The plots of forecasts and of simulations, for one series or a panel."""

from collections.abc import Sequence
from typing import Any

import jax

from sqmc_jax._support.aliases import Axes, Name
from sqmc_jax._support.checks import check_count
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.panel import Panel
from sqmc_jax.data.series import as_data
from sqmc_jax.forecasting.result import Forecast
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.panels.results import PanelResult
from sqmc_jax.simulation import simulate
from sqmc_jax.studies.panel_plots import small_plots
from sqmc_jax.studies.path_plots import LEVELS, N_PATHS, draw_forecast, draw_simulations


def _refuse_units(units: Any) -> None:
    if units is not None:
        raise TypeError("units chooses among those of a panel, but this is one series")


def forecast(
    result: Forecast | PanelResult,
    data: DataLike | None = None,
    *,
    series: str | Sequence[str] | None = None,
    levels: Sequence[float] = LEVELS,
    n_paths: int = N_PATHS,
    units: Sequence[Name] | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot the data, and a forecast's median, bands and a few paths, with axes for each series.

    Args:
        result: What `sqmc_jax.forecast` gives.
        data: The data that it follows. They may run on into the forecast, if that has its times.
        series: Names of observed series or of the state's components; all observed ones by default.
            For a panel it is one name, and each unit has its axes.
        levels: Those of the central bands.
        n_paths: How many to draw.
        units: The names of a panel's units to show; by default the first twelve.
        ax: Where to draw: one axes for each series.

    Returns:
        The axes, or an array of them.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> ahead = sq.forecast(key, model, 10, state=sq.sqmc(key, model, flow, 256).state)
        >>> forecast(ahead, flow).get_ylabel()
        'y'
    """
    if isinstance(result, PanelResult):
        return small_plots(data, result.by_unit, series, units, ax, levels=levels, n_paths=n_paths)
    _refuse_units(units)
    return draw_forecast(result, data, series, ax, levels, n_paths)


def simulations(
    key: jax.Array,
    model: Model,
    data: DataLike,
    *,
    series: str | Sequence[str] | None = None,
    n_paths: int = 20,
    units: Sequence[Name] | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot series that are simulated from a model beside the data, with axes for each series.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        series: Names of observed series or of the state's components; all observed ones by default.
        n_paths: How many to draw.
        units: The names of a panel's units to show; by default the first twelve.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, or an array of them.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> simulations(key, model, flow).get_ylabel()
        'y'
    """
    keys = jax.random.split(key, check_count("n_paths", n_paths))
    draws: list[Any] = [simulate(own, model, data) for own in keys]
    if isinstance(data, Panel):
        draws = [x.by_unit for x in draws]
        return small_plots(data, {x: [own[x] for own in draws] for x in data}, series, units, ax)
    _refuse_units(units)
    return draw_simulations(draws, as_data(data), series, ax)
