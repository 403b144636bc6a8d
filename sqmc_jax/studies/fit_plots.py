"""The plots of a fit and of a profile."""

import numpy as np

from sqmc_jax._support.aliases import Axes
from sqmc_jax.data.frames import components
from sqmc_jax.inference.fitting.result import FitResult, Profile
from sqmc_jax.studies.axes import axes_or_new


def fit_trace(result: FitResult, name: str | None = None, *, ax: Axes = None) -> Axes:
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
    courses, ax = components(result.trace, 2), axes_or_new(ax)
    if name is not None and name not in courses:
        raise ValueError(f"name must be one of {list(courses)}, got {name!r}")
    objective, best = np.asarray(result.objective), int(result.best_start)
    for k, line in enumerate(objective - objective[best, -1] if name is None else courses[name]):
        ax.plot(line, color="C0" if k == best else "grey", linewidth=1.5 if k == best else 0.8)
    if name is None:
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="step", ylabel=name or "objective, less the last")
    return ax


def searches(result: FitResult, name: str | None = None, *, ax: Axes = None) -> Axes:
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
    table, ax = result.searches, axes_or_new(ax)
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


def profile(result: Profile, *, ax: Axes = None) -> Axes:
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
    ax, values = axes_or_new(ax), result.values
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
