"""The plot of a backtest."""

from typing import Any

import numpy as np
from scipy import stats

from sqmc_jax._support.aliases import Axes, Name
from sqmc_jax._support.checks import import_extra
from sqmc_jax.studies.backtest_result import COVERAGES, Backtest
from sqmc_jax.studies.path_plots import grid_of, label_times, on_axis


def draw_pit(ax: Any, pit: np.ndarray) -> None:
    """Draw a histogram of PITs, with limits that hold 95% of its bars if they are independent."""
    ax.hist(pit, np.linspace(0, 1, 11), edgecolor="white")
    for limit in stats.binom.interval(0.95, len(pit), 0.1):
        ax.axhline(limit, color="grey", linewidth=0.8)
    ax.set(xlabel="PIT", ylabel="steps")


def _new_axes(n_rows: int) -> Any:
    pyplot, size = import_extra("matplotlib.pyplot", "plots"), (9, 0.8 + 2.2 * n_rows)
    options = {"figsize": size, "layout": "constrained", "width_ratios": [3, 1], "sharex": "col"}
    return pyplot.subplots(n_rows, 2, **options)[1]


def backtest(result: Backtest, *, series: Name = None, ax: Axes = None) -> Axes:
    """Plot each horizon's 50% and 90% intervals over the data, and the histogram of its PITs.

    Beyond one step, forecasts from neighbouring origins share their errors, so the bars may stray
    further than the grey lines.

    Args:
        result: What `sqmc_jax.backtest` gives for one series.
        series: The column to show, if there are several; by default the first.
        ax: Where to draw: two axes for each horizon.

    Returns:
        The axes, as (horizons, 2).

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> backtest(sq.backtest(key, model, flow, 256, horizons=(1, 5), start=20)).shape
        (2, 2)
    """
    if not isinstance(result, Backtest):
        raise TypeError("result must be a Backtest; for a panel give result.by_unit[name]")
    names = list(result._columns or range(result._y.shape[1]))
    if series is not None and series not in names:
        raise ValueError(f"series must be among {names}, got {series!r}")
    column, n_rows = 0 if series is None else names.index(series), len(result.horizons)
    axes = np.reshape(grid_of(2 * n_rows, _new_axes(n_rows) if ax is None else ax), (n_rows, 2))
    times, y = on_axis(result._labels), result._y[:, column]
    name, shown = names[column] if result._columns else "y", slice(result.origins[0] - 1, None)
    for k, (horizon, (fan, histogram)) in enumerate(zip(result.horizons, axes, strict=True)):
        rows = result.origins - 1 + horizon
        law = {x: own[rows < len(y), k, column] for x, own in result._laws.items()}
        targets = times[rows[rows < len(y)]]
        for level, alpha in zip(COVERAGES[::-1], (0.2, 0.4), strict=True):
            style = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": f"{level}%"}
            fan.fill_between(targets, law[f"lower_{level}"], law[f"upper_{level}"], **style)
        fan.plot(targets, law["median"], color="C0", linewidth=1, label="median")
        size = 4 if len(targets) < 300 else 2
        fan.plot(times[shown], y[shown], ".", color="black", markersize=size, label="data")
        fan.set_ylabel(f"{name}, {horizon} ahead")
        label_times(fan, times)
        pit = result.pit[:, k, column]
        draw_pit(histogram, pit[~np.isnan(pit)])
    axes[0, 0].legend(fontsize="small", ncols=4)
    return axes
