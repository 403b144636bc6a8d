"""The plots of comparisons between estimators."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sqmc_jax._support.aliases import Axes, Label, Times
from sqmc_jax.data.series import Data
from sqmc_jax.studies.axes import against_time, axes_or_new, one_series
from sqmc_jax.studies.compare import Comparison


def _rivals(comparison: Comparison) -> dict[str, np.ndarray]:
    return {name: gain for name, gain in comparison.gains.items() if name != comparison.baseline}


def gain_over_time(
    comparison: Comparison, *, times: Times | Data | None = None, ax: Axes = None
) -> Axes:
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
    ax = axes_or_new(ax)
    for name, gain in _rivals(comparison).items():
        against_time(ax, times, one_series("the estimators' result", gain), label=name, linewidth=1)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set(yscale="log", ylabel=f"gain over {comparison.baseline}")
    ax.legend()
    return ax


def gain_violins(comparisons: Mapping[Label, Comparison], *, ax: Axes = None) -> Axes:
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
    ax, handles = axes_or_new(ax), dict[str, Any]()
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
    ax, sizes = axes_or_new(ax), sorted(comparisons)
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
