"""Plots, which need Matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from sqmc_jax._support.checks import check_count, check_option, import_extra
from sqmc_jax.data.aliases import Axes
from sqmc_jax.data.frames import components
from sqmc_jax.data.series import Data
from sqmc_jax.qmc import hilbert_decode
from sqmc_jax.studies.backtest_plots import backtest, draw_pit
from sqmc_jax.studies.compare import Comparison
from sqmc_jax.studies.drawn_plots import forecast, simulations
from sqmc_jax.studies.pair_plots import posterior
from sqmc_jax.studies.panel_plots import panel
from sqmc_jax.studies.path_plots import label_times, times_of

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


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plots")
    return pyplot.subplots(figsize=(7, 3.5), layout="constrained")[1]


def _series(name: str, values: Any) -> np.ndarray:
    if not hasattr(values, "shape") or values.ndim != 1:
        found = getattr(values, "shape", type(values).__name__)
        raise ValueError(f"{name} must be one number for each step, got {found}")
    return np.asarray(values)


def _against_time(ax: Any, times: Any, values: np.ndarray, **style: Any) -> tuple[Any, Any]:
    x = (
        np.arange(len(values))
        if times is None
        else times_of(times)
        if isinstance(times, Data)
        else np.asarray(times)
    )
    line = ax.plot(x, values, **style)[0]
    ax.set_xlabel("step" if times is None else "time")
    if x.dtype.kind == "M":
        label_times(ax, x)
    return x, line


def _rivals(comparison: Comparison) -> dict[str, np.ndarray]:
    return {name: gain for name, gain in comparison.gains.items() if name != comparison.baseline}


def mean_band(
    result: Any,
    *,
    component: Any = None,
    times: Any = None,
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
    mean = _series("the mean of the chosen `component`", pick(result.mean))
    levels, ax, name = getattr(result, "levels", None) or (), _axes(ax), "state"
    if len(levels) > 1:
        low, high = np.asarray(pick(result.quantiles)).T[[np.argmin(levels), np.argmax(levels)]]
        band = f"mean and {max(levels) - min(levels):.0%} interval"
    else:
        width, band = 2 * np.sqrt(np.asarray(pick(result.variance))), "mean ± 2 sd"
        low, high = mean - width, mean + width
    x, line = _against_time(ax, times, mean, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel(f"{component if isinstance(component, str) else name}, {band}")
    return ax


def ess(result: Any, *, times: Any = None, label: str | None = None, ax: Axes = None) -> Axes:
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
    ax = _axes(ax)
    _against_time(ax, times, _series("ess", result.ess), label=label, linewidth=1)
    ax.set(ylabel="effective sample size", ylim=(0, 1.05 * len(result.state.weights)))
    return ax


def fit_trace(result: Any, name: str | None = None, *, ax: Axes = None) -> Axes:
    """Plot each start's course in a fit: that of the objective, or of one of the result's `names`.

    The objective is shown as its distance from the final one, on a scale that is a log beyond 1.

    Args:
        result: A `FitResult`.
        name: One of its `names`; by default the objective.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import datasets, fit, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> fitted = fit(key, model, flow, 64, bounds={"noise_variance": (0, None)})
        >>> fit_trace(fitted).get_xlabel()
        'step'
    """
    courses, ax = components(result.trace, 2), _axes(ax)
    if name is not None and name not in courses:
        raise ValueError(f"name must be one of {list(courses)}, got {name!r}")
    objective, best = np.asarray(result.objective), int(result.best_start)
    for k, line in enumerate(objective - objective[best, -1] if name is None else courses[name]):
        ax.plot(line, color="C0" if k == best else "grey", linewidth=1.5 if k == best else 0.8)
    if name is None:
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="step", ylabel=name or "objective, less the last")
    return ax


def searches(result: Any, name: str | None = None, *, ax: Axes = None) -> Axes:
    """Plot how high each start of a fit ended: by rank, or against one of the result's `names`.

    Each is shown as its distance from the best, on a scale that is a log beyond 1. Several
    starts at one value suggest that it is the maximum.

    Args:
        result: A `FitResult`.
        name: One of its `names`; by default the starts go by rank.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import datasets, fit, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> fitted = fit(key, model, flow, 64, bounds={"noise_variance": (0, None)})
        >>> searches(fitted).get_xlabel()
        'start, by rank'
    """
    table, ax = result.searches, _axes(ax)
    if name is not None and name not in result.names:
        raise ValueError(f"name must be one of {result.names}, got {name!r}")
    values = table["log_likelihood"] - float(result.log_likelihood)
    places = values.rank(method="first", ascending=False) if name is None else table[name]
    for why, rows in table.groupby("stopped").groups.items():
        ax.plot(places[rows], values[rows], "o", label=why)
    if name is None:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel=name or "start, by rank", ylabel="log-likelihood, less the best")
    ax.legend()
    return ax


def profile(result: Any, *, ax: Axes = None) -> Axes:
    """Plot a profile with two Monte Carlo errors either way, its cutoff and its interval.

    Args:
        result: A `Profile`.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> bounds = {"noise_variance": (0, None)}
        >>> found = sq.profile(key, model, flow, 64, "noise_variance", bounds=bounds)
        >>> profile(found).get_xlabel()
        'noise_variance'
    """
    ax, values = _axes(ax), result.values
    ax.errorbar(values, result.log_likelihood, 2 * result.log_likelihood_error, marker="o")
    ax.axhline(result.cutoff, color="grey", linewidth=0.8, label=f"{result.level:.0%} interval")
    for end in result.interval:
        if values.min() <= end <= values.max():
            ax.axvline(end, color="grey", linewidth=0.8, linestyle="--")
    if 0 < 10 * values.min() < values.max():
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter("")  # Matplotlib's labels would run into each other
        if values.max() < 1000 * values.min():
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
            ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    ax.legend()
    return ax


def residuals(
    result: Any, *, kind: str = "series", component: Any = None, times: Any = None, ax: Axes = None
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
    scores, ax = _series("the residuals of the chosen `component`", scores), _axes(ax)
    seen, limits = np.isfinite(scores), stats.norm.interval(0.95)
    if kind == "series":
        _against_time(ax, times, scores, marker=".", linewidth=0)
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


def gain_over_time(comparison: Comparison, *, times: Any = None, ax: Axes = None) -> Axes:
    """Plot the gain at each step, for estimators that return one number a step.

    Args:
        comparison: What `compare` gave.
        times: The horizontal coordinates, or the `Data`; the steps by default.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import compare
        >>> estimators = {
        ...     "normal": lambda key: jax.random.normal(key, (5,)),
        ...     "uniform": lambda key: jax.random.uniform(key, (5,)),
        ... }
        >>> found = compare(jax.random.key(0), estimators, progress=False)
        >>> gain_over_time(found).get_ylabel()
        'gain over normal'
    """
    ax = _axes(ax)
    for name, gain in _rivals(comparison).items():
        _against_time(ax, times, _series("the estimators' result", gain), label=name, linewidth=1)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set(yscale="log", ylabel=f"gain over {comparison.baseline}")
    ax.legend()
    return ax


def gain_violins(comparisons: Mapping[Any, Comparison], *, ax: Axes = None) -> Axes:
    """Plot how each estimator's gain spreads over components, for each labelled comparison.

    Args:
        comparisons: What `compare` gave, by label.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import compare
        >>> estimators = {
        ...     "normal": lambda key: jax.random.normal(key, (5,)),
        ...     "uniform": lambda key: jax.random.uniform(key, (5,)),
        ... }
        >>> found = compare(jax.random.key(0), estimators, progress=False)
        >>> gain_violins({"five": found}).get_ylabel()
        'log10 gain over normal'
    """
    ax, handles = _axes(ax), dict[str, Any]()
    for place, comparison in enumerate(comparisons.values()):
        rivals = _rivals(comparison)
        width = 0.8 / len(rivals)
        for k, (name, gain) in enumerate(rivals.items()):
            values = np.log10(gain[np.isfinite(gain) & (gain > 0)])
            parts = ax.violinplot(
                [values],
                [place + (k + 0.5) * width - 0.4],
                widths=width,
                showmedians=True,
                showextrema=False,
            )
            handles[name] = parts["bodies"][0]
            handles[name].set(facecolor=f"C{k}", alpha=0.6)
            parts["cmedians"].set_color("black")
        ax.set_ylabel(f"log10 gain over {comparison.baseline}")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set_xticks(range(len(comparisons)), [str(label) for label in comparisons])
    ax.legend(handles.values(), handles.keys())
    return ax


def variance_against_n(comparisons: Mapping[int, Comparison], *, ax: Axes = None) -> Axes:
    """Plot each estimator's error against N, with its fitted slope, from comparisons by N.

    Args:
        comparisons: What `compare` gave, by N.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from sqmc_jax import compare
        >>> def study(n):
        ...     estimators = {"mean": lambda key: jax.random.uniform(key, (n,)).mean()}
        ...     return compare(jax.random.key(0), estimators, progress=False)
        >>> variance_against_n({n: study(n) for n in (4, 64)}).get_xlabel()
        'particles'
    """
    if len(comparisons) < 2:
        raise ValueError("comparisons needs at least two values of N")
    ax, sizes = _axes(ax), sorted(comparisons)
    first = comparisons[sizes[0]]
    for name in first.rows:
        value, low, high = np.array([comparisons[n].rows[name].error for n in sizes]).T
        slope = np.polyfit(np.log(sizes), np.log(value), 1)[0]
        ax.errorbar(
            sizes,
            value,
            [value - low, high - value],
            marker="o",
            label=f"{name}, slope {slope:.1f}",
        )
    ax.set_xscale("log", base=2)
    ax.set(yscale="log", xlabel="particles", ylabel=first.measure)
    ax.legend()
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
    n_bits, ax = check_count("n_bits", n_bits, maximum=10), _axes(ax)
    cells = np.asarray(hilbert_decode(np.arange(4**n_bits)[:, None], 2, n_bits))
    ax.plot(*((cells + 0.5) / 2**n_bits).T, linewidth=1)
    ax.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    return ax
