"""A posterior, by pairs of its parameters."""

from collections.abc import Sequence

import numpy as np

from sqmc_jax._support.aliases import Axes
from sqmc_jax._support.checks import import_extra
from sqmc_jax.data.frames import components
from sqmc_jax.forecasting.starts import as_draws
from sqmc_jax.inference.mcmc.result import PMMHResult
from sqmc_jax.inference.posterior.result import Posterior
from sqmc_jax.inference.sequential.sampler import SMC2Result

_N_DRAWS, _N_DOTS, _MOST_NAMES = 4000, 800, 6


def _span(x: np.ndarray) -> tuple[float, float]:
    """Return limits that leave room for the prior, but none beyond a bound at zero or one."""
    low, high = np.quantile(x, [0.002, 0.998])
    margin = 0.3 * (high - low) or 1e-6
    lowest, highest = (0 if x.min() >= 0 else -np.inf), (1 if x.max() <= 1 else np.inf)
    return max(low - margin, lowest), min(high + margin, highest)


def posterior(
    result: Posterior | PMMHResult | SMC2Result,
    *,
    names: Sequence[str] | None = None,
    ax: Axes = None,
) -> np.ndarray:
    """Plot each parameter's histogram and each pair's draws, with the prior's in grey behind.

    Args:
        result: What `sqmc_jax.posterior`, `pmmh` or `smc2` gives. The prior is shown for a
            `Posterior` that began there.
        names: Those of the numbers to show, such as "beta[0]"; by default the first six.
        ax: Where to draw: a square array of axes.

    Returns:
        A square array of axes.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> prior = {"level_variance": sq.dist.LogNormal(7.0, 1.0)}
        >>> posterior(sq.posterior(key, model, flow, prior=prior, progress=False)).shape
        (1, 1)
    """
    draws = components(as_draws(result)._parameters(_N_DRAWS), 1)
    prior = components(getattr(result, "_prior_samples", None), 1)
    names = (
        list(draws)[:_MOST_NAMES]
        if names is None
        else [names]
        if isinstance(names, str)
        else list(names)
    )
    if unknown := [name for name in names if name not in draws]:
        raise ValueError(f"names must be among {list(draws)}, got {unknown}")
    if ax is None:
        size = (1.5 + 1.5 * len(names),) * 2
        options = {"figsize": size, "layout": "constrained", "squeeze": False, "sharex": "col"}
        ax = import_extra("matplotlib.pyplot", "plots").subplots(len(names), len(names), **options)[
            1
        ]
    axes, spans = np.reshape(ax, (len(names),) * 2), {x: _span(draws[x]) for x in names}
    for (i, j), own in np.ndenumerate(axes):
        down, across = names[i], names[j]
        if j > i:
            own.set_visible(False)
            continue
        for sample, label, colour in [(prior, "prior", "0.7"), (draws, "posterior", "C0")]:
            if sample and i == j:
                edges = np.linspace(*spans[down], 31 if sample is draws else 9)
                heights = np.histogram(sample[down], edges)[0] / len(sample[down]) / np.diff(edges)
                own.stairs(heights, edges, fill=True, color=colour, alpha=0.7, label=label)
            elif sample:
                own.plot(
                    sample[across][:_N_DOTS],
                    sample[down][:_N_DOTS],
                    ".",
                    color=colour,
                    markersize=2,
                    alpha=0.5,
                )
        own.set(
            xlim=spans[across], xlabel=across * (i == len(names) - 1), ylabel=down * (0 == j < i)
        )
        own.set(yticks=[]) if i == j else own.set(ylim=spans[down])
        own.tick_params(labelleft=j == 0, labelsize="small")
        own.locator_params(axis="x" if i == j else "both", nbins=4)
    if prior:
        axes[0, 0].figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right")
    return axes
