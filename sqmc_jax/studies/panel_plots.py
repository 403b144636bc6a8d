"""A small plot for each unit of a panel."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.aliases import Axes, Name, Result
from sqmc_jax.data.frames import components, observation_names
from sqmc_jax.data.panel import Panel
from sqmc_jax.data.series import Data
from sqmc_jax.diagnostics import Residuals
from sqmc_jax.forecasting.result import Forecast
from sqmc_jax.studies.path_plots import (
    LEVELS,
    N_PATHS,
    by_series,
    chosen,
    draw_forecast,
    draw_lines,
    grid_of,
    label_times,
    times_of,
)

_MOST_UNITS, _COLUMNS, _TICKS = 12, 3, 4


def _one(series: str | None, known: dict[str, Any]) -> tuple[str, Any]:
    name = chosen(series, known, list(known)[:1])[0]
    return name, known[name]


def _draw_data(ax: Any, data: Data, series: str | None) -> str:
    columns = np.asarray(data.y).reshape(len(data), -1)
    names = observation_names(data._columns, data.y)
    name, y = _one(series, {str(x) or "y": y for x, y in zip(names, columns.T, strict=True)})
    ax.plot(times_of(data), y, ".", color="black", markersize=3, zorder=3)
    return name


@singledispatch
def _draw(result: Any, data: Data, series: str | None, ax: Any, **options: Any) -> str:
    """Draw one unit, and give the name of what is shown. By default a state's mean ± 2 sd."""
    means, variances = (components(x, 1) for x in (result.mean, result.variance))
    name, (mean, variance) = _one(series, {x or "state": (means[x], variances[x]) for x in means})
    times, width = times_of(data), 2 * np.sqrt(variance)
    ax.plot(times, mean)
    ax.fill_between(times, mean - width, mean + width, alpha=0.2, linewidth=0)
    return f"{name}, mean ± 2 sd"


@_draw.register
def _draw_alone(result: None, data: Data, series: str | None, ax: Any) -> str:
    return _draw_data(ax, data, series)


@_draw.register
def _draw_residuals(result: Residuals, data: Data, series: str | None, ax: Any) -> str:
    names = observation_names(data._columns, result.standardized)
    columns = zip(names, components(result.standardized, 1).values(), strict=True)
    name, scores = _one(series, {str(x) or "y": own for x, own in columns})
    ax.plot(times_of(data), scores, ".", markersize=3)
    ax.axhspan(-1.96, 1.96, color="grey", alpha=0.15, linewidth=0)
    return f"{name}, standardized residual"


@_draw.register
def _draw_forecast(
    result: Forecast,
    data: Any,
    series: str | None,
    ax: Any,
    levels: Sequence[float] = LEVELS,
    n_paths: int = N_PATHS,
) -> str:
    series = series or next(iter(by_series(result.observations, data)[0]), None)
    draw_forecast(result, data, series, ax, levels, n_paths)
    ax.get_legend().remove()
    return str(ax.get_ylabel())


@_draw.register
def _draw_simulated(result: list, data: Data, series: str | None, ax: Any) -> str:
    """These are some draws of `(states, observations)`."""
    states, observations = jax.tree.map(lambda *x: np.stack(x, 1), *result)
    drawn, seen = by_series(observations, data)
    name, paths = _one(series, drawn | {x or "state": v for x, v in components(states, 2).items()})
    draw_lines(ax, times_of(data), paths, "", color="C0", alpha=0.35, linewidth=0.8)
    return _draw_data(ax, data, name) if name in seen else name


def small_plots(
    data: Any, results: Any, series: Any, units: Any, ax: Any, **options: Any
) -> np.ndarray:
    """Draw some units' data, or their results, each on axes of its own."""
    if not isinstance(series, str | None):
        raise TypeError(f"for a panel series must be one name, got {series!r}")
    names = list(data or results)[:_MOST_UNITS] if units is None else list(units)
    axes = grid_of(len(names), ax, min(len(names), _COLUMNS))
    for name, own in zip(names, axes, strict=True):
        shown = _draw(results and results[name], data and data[name], series, own, **options)
        own.set(ylabel="")
        own.set_title(str(name), fontsize="medium")
        if data:
            label_times(own, times_of(data[name]), _TICKS)
    axes[0].figure.supylabel(shown, fontsize="medium")
    return np.array(axes)


def panel(
    data: Panel,
    result: Result = None,
    *,
    series: str | None = None,
    units: Sequence[Name] | None = None,
    ax: Axes = None,
) -> np.ndarray:
    """Plot a panel's data, or a result for it, with small axes for each unit.

    Args:
        data: The panel.
        result: What a filter, `smooth`, `residuals`, `forecast` or `simulate` gave for it.
        series: The name of the observed series or the state's component; by default the first.
        units: The names of those to show; by default the first twelve.
        ax: Where to draw: one axes for each unit.

    Returns:
        An array of axes.

    Example:
        >>> panel(Panel({"a": [1.0, 2.0], "b": [3.0, 1.0, 2.0]})).size
        2
    """
    if not isinstance(data, Panel):
        raise TypeError(f"data must be a Panel, got {type(data).__name__}")
    return small_plots(data, result and result.by_unit, series, units, ax)


@_draw.register
def _draw_one_simulated(result: tuple, data: Data, series: str | None, ax: Any) -> str:
    return _draw_simulated([result], data, series, ax)
