"""Plots, which need Matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from sqmc_jax._support.aliases import Axes, Result, Times
from sqmc_jax._support.checks import check_count, check_option
from sqmc_jax.data.series import Data
from sqmc_jax.diagnostics import Residuals
from sqmc_jax.qmc import hilbert_decode
from sqmc_jax.results import FilterResult
from sqmc_jax.studies.axes import against_time, axes_or_new, one_series
from sqmc_jax.studies.backtest_plots import backtest, draw_pit
from sqmc_jax.studies.drawn_plots import forecast, simulations
from sqmc_jax.studies.fit_plots import fit_trace, profile, searches
from sqmc_jax.studies.gain_plots import gain_over_time, gain_violins, variance_against_n
from sqmc_jax.studies.pair_plots import posterior
from sqmc_jax.studies.panel_plots import panel

__all__ = [
    "backtest",
    "ess",
    "fit_trace",
    "forecast",
    "gain_over_time",
    "gain_violins",
    "hilbert_curve",
    "mean_band",
    "panel",
    "posterior",
    "profile",
    "residuals",
    "searches",
    "simulations",
    "variance_against_n",
]


def mean_band(
    result: Result,
    *,
    component: str | int | None = None,
    times: Times | Data | None = None,
    label: str | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot a filter's or smoother's mean, with a band.

    That lies between its outermost quantiles if it has some, and else two sds to either side.

    Args:
        result: Anything with `mean` and `variance` by step.
        component: For a vector state an index, and for a dict a key.
        times: The horizontal coordinates, or the `Data`; the steps by default.
        label: For the legend.
        ax: Where to draw.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import datasets, models, sqmc
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> result = sqmc(key, model, flow, 256)
        >>> mean_band(result).get_ylabel()
        'state, mean ± 2 sd'
    """
    pick: Callable[[Any], Any] = lambda x: x  # noqa: E731
    if component is not None:
        pick = lambda x: x[component] if isinstance(x, Mapping) else x[..., component]  # noqa: E731
    mean = one_series("the mean of the chosen `component`", pick(result.mean))
    levels, ax, name = getattr(result, "levels", None) or (), axes_or_new(ax), "state"
    if len(levels) > 1:
        low, high = np.asarray(pick(result.quantiles)).T[[np.argmin(levels), np.argmax(levels)]]
        band = f"mean and {max(levels) - min(levels):.0%} interval"
    else:
        width, band = 2 * np.sqrt(np.asarray(pick(result.variance))), "mean ± 2 sd"
        low, high = mean - width, mean + width
    x, line = against_time(ax, times, mean, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel(f"{component if isinstance(component, str) else name}, {band}")
    return ax


def ess(
    result: FilterResult,
    *,
    times: Times | Data | None = None,
    label: str | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot a filter's effective sample size at each step.

    Args:
        result: A `FilterResult`.
        times: The horizontal coordinates, or the `Data`; the steps by default.
        label: For the legend.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import datasets, models, sqmc
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> result = sqmc(key, model, flow, 256)
        >>> ess(result).get_ylabel()
        'effective sample size'
    """
    ax = axes_or_new(ax)
    against_time(ax, times, one_series("ess", result.ess), label=label, linewidth=1)
    ax.set(ylabel="effective sample size", ylim=(0, 1.05 * len(result.state.weights)))
    return ax


def residuals(
    result: Residuals,
    *,
    kind: str = "series",
    component: str | int | None = None,
    times: Times | Data | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot residuals, with grey lines for what a true model would keep within 95% of the time.

    Args:
        result: What `sqmc_jax.residuals` gives.
        kind: "series" for the standardized residuals by step, "pit" for a histogram of the PIT
            values, or "acf" for the standardized residuals' autocorrelations.
        component: For vector observations an index, and for named ones a name.
        times: The horizontal coordinates of a series; the steps by default.
        ax: Where to draw.

    Returns:
        The axes.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> residuals(sq.residuals(key, model, flow, 1024), kind="pit").get_xlabel()
        'PIT'
    """
    check_option("kind", kind, ("series", "pit", "acf"))
    scores = result.standardized
    if component is not None:
        scores = scores[component] if isinstance(scores, Mapping) else scores[:, component]
    scores, ax = one_series("the residuals of the chosen `component`", scores), axes_or_new(ax)
    seen, limits = np.isfinite(scores), stats.norm.interval(0.95)
    if kind == "series":
        against_time(ax, times, scores, marker=".", linewidth=0)
        ax.set_ylabel("standardized residual")
    elif kind == "pit":
        draw_pit(ax, stats.norm.cdf(scores[~np.isnan(scores)]))
        return ax
    else:
        centred = np.where(seen, scores - scores[seen].mean(), 0)
        lags = np.arange(1, min(20, len(scores) // 2) + 1)
        ax.bar(lags, [centred[k:] @ centred[:-k] / (centred @ centred) for k in lags], 0.4)
        limits = np.array(limits) / np.sqrt(seen.sum())
        ax.set(xlabel="lag", ylabel="autocorrelation")
    for limit in limits:
        ax.axhline(limit, color="grey", linewidth=0.8)
    return ax


def hilbert_curve(n_bits: int = 4, *, ax: Axes = None) -> Axes:
    """Plot the Hilbert curve through the unit square, on a grid of 2**n_bits cells a side.

    Args:
        n_bits: Those of each coordinate.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> len(hilbert_curve(2).lines[0].get_xdata())
        16
    """
    n_bits, ax = check_count("n_bits", n_bits, maximum=10), axes_or_new(ax)
    cells = np.asarray(hilbert_decode(np.arange(4**n_bits)[:, None], 2, n_bits))
    ax.plot(*((cells + 0.5) / 2**n_bits).T, linewidth=1)
    ax.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    return ax
