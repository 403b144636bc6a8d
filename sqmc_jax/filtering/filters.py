"""The public filters: each checks its arguments and calls the one scan."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.checks import warn
from sqmc_jax.filtering.randomness import check_key
from sqmc_jax.filtering.scan import run
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filtering.settings import Settings
from sqmc_jax.forms.feynman_kac import Function, Model, check_model
from sqmc_jax.resampling.schemes import SCHEMES
from sqmc_jax.results import FilterResult, FilterState

Filter = Callable[..., FilterResult]


def check_state(state: Any) -> None:
    """Refuse anything but the `state` of a result."""
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must be the `state` of a filter's result, got {type(state).__name__}"
        )


def _filter(
    key: Any, model: Model, data: Any, state: Any, settings: Settings, quantiles: Any
) -> FilterResult:
    key = check_key(key)
    n = checks.check_count("n_particles", settings.n_particles, maximum=checks.MAX_PARTICLES)
    history = checks.check_flag("history", settings.history)
    if settings.summary is not None and not callable(settings.summary):
        raise TypeError(f"summary must be a function of the state, got {settings.summary!r}")
    if state is not None:
        check_state(state)
    bound = bind(model, data, None if state is None else state._clock)
    settings = settings._replace(
        n_particles=n, history=history, quantiles=checks.check_levels(quantiles)
    )
    result = run(key, bound, state, settings)
    if checks.is_concrete(result.n_invalid) and (counts := np.asarray(result.n_invalid)).any():
        warn(
            f"{counts.sum():,} particles had a NaN or infinite potential and got weight zero, "
            f"first at step {np.flatnonzero(counts)[0]}; see `n_invalid`"
        )
    if checks.is_concrete(result.n_invalid):
        bound.form._check_result(result)
    return result


def _check_threshold(ess_threshold: Any) -> float:
    if not checks.is_concrete(ess_threshold) or not isinstance(ess_threshold, numbers.Real | Array):
        raise TypeError(f"ess_threshold must be a number that is not traced, got {ess_threshold!r}")
    if not 0 <= float(ess_threshold) <= 1:
        raise ValueError(f"ess_threshold is a fraction between 0 and 1, got {ess_threshold}")
    return float(ess_threshold)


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
    state: FilterState | None = None,
) -> FilterResult:
    """Filter by sequential quasi-Monte Carlo.

    Args:
        key: A JAX key, which picks the scramble of every step.
        model: A `StateSpaceModel`, `DiffusionModel` or `FeynmanKac`.
        data: A `Data`, the observations alone, or a number of steps.
        n_particles: N. Any number is unbiased; powers of two are the most accurate.
        ess_threshold: Resample when the effective sample size is below this fraction of
            `n_particles`: 1 for every step, 0 for never. Try 0.5 if the model is chaotic.
        summary: A function of one particle, whose weighted mean is reported at each step.
        quantiles: Levels such as `(0.05, 0.95)`, whose quantiles are reported at each step. They
            take a sort of each component, but no history.
        history: Whether to keep every step's particles, which takes memory of order N T.
        state: The `state` of an earlier result, to go on from there. With the same key the
            two stretches give what one long run gives.

    Returns:
        A `FilterResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model = models.local_level(level_variance=1469.1, noise_variance=15099.0)
        >>> result = sqmc(jax.random.key(0), model, datasets.nile(), 4096)
        >>> round(float(result.log_likelihood), 1)
        -641.6
    """
    settings = Settings(
        n_particles, True, "hilbert", _check_threshold(ess_threshold), summary, history
    )
    return _filter(key, model, data, state, settings, quantiles)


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
    state: FilterState | None = None,
) -> FilterResult:
    """Filter by plain sequential Monte Carlo. The other arguments are those of `sqmc`.

    Args:
        resampling: "multinomial", "stratified", "systematic", "residual", or "hilbert", which
            is stratified in SQMC's order.

    Returns:
        A `FilterResult`.
    """
    checks.check_option("resampling", resampling, SCHEMES)
    ess_threshold = _check_threshold(ess_threshold)
    if ess_threshold == 0 and resampling != "systematic":
        raise ValueError("resampling has no effect with ess_threshold=0, which never resamples")
    settings = Settings(n_particles, False, resampling, ess_threshold, summary, history)
    return _filter(key, model, data, state, settings, quantiles)


def check_filter(filter: Any) -> None:
    """Refuse a `filter` argument that cannot be called."""
    if not callable(filter):
        raise TypeError(f"filter must be sqmc, smc or a functools.partial of one, got {filter!r}")


def log_likelihood(
    key: Array, model: Model, data: Any, n_particles: int, *, filter: Filter = sqmc
) -> Array:
    """Estimate the log-likelihood.

    Its exponential is unbiased, so it can drive particle MCMC, given a new key for every
    proposal. Its `jax.grad` in the model's params is a consistent estimate of the score.

    Args:
        filter: `sqmc`, `smc`, or a `functools.partial` of one that sets its options. The other
            arguments are those of `sqmc`.

    Returns:
        A scalar, which is -inf if all weights vanish.
    """
    check_filter(filter)
    check_model(model)
    return filter(key, model._for_likelihood(), data, n_particles).log_likelihood
