"""The two usual filters, as functions."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from sqmc_jax.filtering.recorder import Recorder
from sqmc_jax.filters.filter import Filter
from sqmc_jax.forms.feynman_kac import Function, Model
from sqmc_jax.results import FilterResult, FilterState


def sqmc_filter(ess_threshold: float = 1.0) -> Filter:
    """Return the filter that `sqmc` runs."""
    return Filter("sobol", "hilbert", ess_threshold)


def smc_filter(resampling: str = "systematic", ess_threshold: float = 0.5) -> Filter:
    """Return the filter that `smc` runs."""
    filter = Filter("random", resampling, ess_threshold)
    if filter.ess_threshold == 0 and resampling != "systematic":
        raise ValueError("resampling has no effect with ess_threshold=0, which never resamples")
    return filter


def sqmc(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    ess_threshold: float = 1.0,
    summary: Function | None = None,
    quantiles: Sequence[float] | None = None,
    history: bool = False,
    record: Recorder | None = None,
    state: FilterState | None = None,
) -> FilterResult:
    """Filter by sequential quasi-Monte Carlo.

    Args:
        key: A JAX key, which picks the scramble of every step.
        model: A `StateSpaceModel`, `DiffusionModel` or `FeynmanKac`.
        data: A `Data`, the observations alone, a number of steps, or a `Panel`.
        n_particles: N. Any number is unbiased; powers of two are the most accurate.
        ess_threshold: Resample when the effective sample size is below this fraction of
            `n_particles`: 1 for every step, 0 for never. Try 0.5 if the model is chaotic.
        summary: A function of one particle, whose weighted mean is reported at each step.
        quantiles: Levels such as `(0.05, 0.95)`, whose quantiles are reported at each step. They
            take a sort of each component, but no history.
        history: Whether to keep every step's particles, which takes memory of order N T.
        record: A `Recorder`, for anything else that is to be kept of each step.
        state: The `state` of an earlier result, to go on from there. With the same key the
            two stretches give what one long run gives.

    Returns:
        A `FilterResult`. For a panel, each unit's under `by_unit`, and their `log_likelihood`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model = models.local_level(level_variance=1469.1, noise_variance=15099.0)
        >>> result = sqmc(jax.random.key(0), model, datasets.nile(), 4096)
        >>> round(float(result.log_likelihood), 1)
        -641.6
    """
    return sqmc_filter(ess_threshold)(
        key,
        model,
        data,
        n_particles,
        summary=summary,
        quantiles=quantiles,
        history=history,
        record=record,
        state=state,
    )


def smc(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    summary: Function | None = None,
    quantiles: Sequence[float] | None = None,
    history: bool = False,
    record: Recorder | None = None,
    state: FilterState | None = None,
) -> FilterResult:
    """Filter by plain sequential Monte Carlo. The other arguments are those of `sqmc`.

    Args:
        resampling: "multinomial", "stratified", "systematic", "residual", or "hilbert", which
            is stratified in SQMC's order.

    Returns:
        A `FilterResult`.
    """
    return smc_filter(resampling, ess_threshold)(
        key,
        model,
        data,
        n_particles,
        summary=summary,
        quantiles=quantiles,
        history=history,
        record=record,
        state=state,
    )
