"""Plots that set drawn series beside the data: forecasts and simulations."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import check_count, check_levels, import_extra
from sqmc_jax._support.weighted import weighted_quantiles
from sqmc_jax.data.frames import components, index_of, labelled, observation_names
from sqmc_jax.data.series import Data, as_data

LEVELS, N_PATHS = (0.5, 0.9), 5  # the usual bands of a forecast, and its paths
_MOST_ROWS = 4  # of plots in one column


def grid_of(count: int, ax: Any, n_columns: int | None = None) -> list[Any]:
    """Return so many axes: the user's, or those of a new figure."""
    if ax is not None:
        if len(axes := list(np.ravel(ax))) < count:
            raise ValueError(f"there are {count} plots to draw, but ax has {len(axes)} axes")
        return axes[:count]
    n_columns = n_columns or -(-count // _MOST_ROWS)
    n_rows = -(-count // n_columns)
    size = 4.5 + 2.5 * n_columns, 1.3 + (2.2 if n_columns < 3 else 1.5) * n_rows
    pyplot = import_extra("matplotlib.pyplot", "plots")
    axes = pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)[1]
    for spare in axes.ravel()[count:]:
        spare.remove()
    return list(axes.ravel()[:count])


def on_axis(labels: Any) -> np.ndarray:
    """Return labels as Matplotlib can place them."""
    labels = labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
    return np.asarray(labels.tz_localize(None) if getattr(labels, "tz", None) else labels)


def times_of(data: Data) -> np.ndarray:
    """Return the places of the steps on the horizontal axis."""
    labels = index_of(data)
    return np.arange(len(data)) if labels is None else on_axis(labels)


def _following(data: Data | None, count: int) -> np.ndarray:
    """Return places for steps that keep the data's last spacing."""
    if data is None:
        return np.arange(1, count + 1)
    labels, times = index_of(data), times_of(data)
    if step := getattr(labels, "freq", None) or getattr(labels, "inferred_freq", None):
        dates = import_extra("pandas", "plots").date_range(times[-1], periods=count + 1, freq=step)
        return on_axis(dates[1:])
    if times.dtype.kind in "OU":
        return np.array([f"+{k + 1}" for k in range(count)])
    return times[-1] + np.arange(1, count + 1) * (times[-1] - times[-2] if len(times) > 1 else 1)


def by_series(observations: Any, data: Data | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return by name the series of some draws, as (steps, draws), and those of the data."""
    first = jax.tree.map(lambda x: x[:, 0], observations)
    names = [
        str(x) or "y" for x in observation_names(None if data is None else data._columns, first)
    ]
    drawn = dict(zip(names, components(observations, 2).values(), strict=False))
    if data is None or data.y is None:
        return drawn, {}
    columns = np.asarray(data.y).reshape(len(data), -1).T
    return drawn, dict(zip(map(str, data._columns or names), columns, strict=False))


def chosen(series: Any, known: dict[str, Any], usual: Sequence[str]) -> list[str]:
    """Check the names of the series to draw."""
    names = list(usual) if series is None else [series] if isinstance(series, str) else series
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"series must be among {list(known)}, got {unknown}")
    return list(names)


def draw_lines(ax: Any, times: np.ndarray, values: np.ndarray, label: str, **style: Any) -> None:
    """Draw a line for each column, across the rows in which the series is not seen."""
    seen = ~np.isnan(values).all(axis=1)
    for line in ax.plot(times[seen], values[seen], **style)[:1]:
        line.set_label(label)


def label_times(ax: Any, times: np.ndarray, most: int = 8) -> None:
    """Return an axis of dates a few short labels, and one of whole numbers no others."""
    if times.dtype.kind in "iuf" and np.all(times % 1 == 0):
        ax.locator_params("x", integer=True)
    elif times.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plots")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=most))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=most > 5))


def _finish(axes: list[Any], names: list[str], times: np.ndarray) -> Any:
    spans = np.array([ax.get_xlim() for ax in axes])
    for ax, name in zip(axes, names, strict=True):
        ax.set(ylabel=name, xlim=(spans.min(), spans.max()))
        label_times(ax, times)
    axes[0].legend(fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


def draw_forecast(
    result: Any, data: Any, series: Any, ax: Any, levels: Sequence[float], n_paths: int
) -> Any:
    """Plot one series' forecast, as `plots.forecast` describes."""
    data, n_paths = (
        None if data is None else as_data(data),
        check_count("n_paths", n_paths, minimum=0),
    )
    if np.ndim(result.log_weights) != 2:
        raise ValueError("result must be one forecast, not a batch of them")
    drawn, seen = by_series(result.observations, data)
    states = components(result.states, 2)
    names = labelled(result.mean, result._labels) or [x or "state" for x in states]
    known = dict(zip(names, states.values(), strict=True)) | drawn
    names = chosen(series, known, list(drawn or known))
    own = result._times and result._times.value
    times = _following(data, len(result.log_weights)) if own is None else on_axis(own)
    bands, axes = sorted(check_levels(levels) or (), reverse=True), grid_of(len(names), ax)
    probs = np.array([0.5, *(0.5 + side * x / 2 for x in bands for side in (-1, 1))])
    alive = np.flatnonzero(np.asarray(result.log_weights)[-1] > -np.inf)
    alive = alive[:: max(len(alive) // max(n_paths, 1), 1)][
        :n_paths
    ]  # a chain's draws come in runs
    for name, own_ax in zip(names, axes, strict=True):
        if name in seen and data is not None:
            own_ax.plot(
                times_of(data), seen[name], ".", color="black", markersize=4, label="data", zorder=3
            )
        points = np.asarray(weighted_quantiles(known[name], result.log_weights, probs))
        rows = ~np.isnan(points[:, 0])
        for k, level in enumerate(bands):
            low, high = points[rows, 1 + 2 * k : 3 + 2 * k].T
            style = {
                "color": "C0",
                "alpha": 0.2 + 0.15 * k,
                "linewidth": 0,
                "label": f"{level:.0%}",
            }
            own_ax.fill_between(times[rows], low, high, **style)
        draw_lines(own_ax, times, known[name][:, alive], "paths", color="C1", linewidth=0.6)
        draw_lines(own_ax, times, points[:, :1], "median", color="C0")
    return _finish(axes, names, times)


def draw_simulations(draws: list[Any], data: Data, series: Any, ax: Any) -> Any:
    """Plot some draws of one series' `(states, observations)` beside its data."""
    states, drawn = jax.tree.map(lambda *x: np.stack(x, 1), *draws)
    drawn, seen = by_series(drawn, data)
    known = {name or "state": x for name, x in components(states, 2).items()} | drawn
    names, times = chosen(series, known, list(drawn or known)), times_of(data)
    for name, own in zip(names, axes := grid_of(len(names), ax), strict=True):
        draw_lines(own, times, known[name], "simulated", color="C0", alpha=0.35, linewidth=0.8)
        if name in seen:
            own.plot(times, seen[name], ".", color="black", markersize=5, label="data")
    return _finish(axes, names, times)
