"""The public filters, and what stands behind a `filter` argument."""

import contextvars
import dataclasses
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax.filtering.ancestors import Ordering, Resampler, Resampling
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.randomness import Points, random_points, sobol_points
from sqmc_jax.filtering.record import Estimates, Recording
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.forms.feynman_kac import Function, Model
from sqmc_jax.kernels.resampling import SCHEMES
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.results import FilterResult, FilterState

FilterFunction = Callable[..., FilterResult]  # `sqmc`, `smc`, or whatever is called as they are


def _run(scan: Scan, key: Array, model: Model, data: Any, state: Any) -> FilterResult:
    return as_dataset(data).filter(scan, key, model, state)


# What those two do with the `Scan` that their arguments spell.
_use: contextvars.ContextVar[FilterFunction] = contextvars.ContextVar("use", default=_run)


def _filter(
    n: Any, points: Callable[..., Points], resampler: Resampler, recording: Recording
) -> Scan:
    n = checks.check_count("n_particles", n, maximum=checks.MAX_PARTICLES)
    return Scan(n, points, resampler, recording)


def _recorder(summary: Any, quantiles: Any, history: Any) -> Recording:
    if isinstance(history, Recording):  # an algorithm's own, which a user's wrapper passes on
        return history
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function of the state, got {summary!r}")
    return Estimates(summary, checks.check_levels(quantiles), checks.check_flag("history", history))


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
        data: A `Data`, the observations alone, a number of steps, or a `Panel`.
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
        A `FilterResult`. For a panel, each unit's under `by_unit`, and their `log_likelihood`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model = models.local_level(level_variance=1469.1, noise_variance=15099.0)
        >>> result = sqmc(jax.random.key(0), model, datasets.nile(), 4096)
        >>> round(float(result.log_likelihood), 1)
        -641.6
    """
    resampler = Ordering(_check_threshold(ess_threshold))
    filter = _filter(n_particles, sobol_points, resampler, _recorder(summary, quantiles, history))
    return _use.get()(filter, key, model, data, state)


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
    resampler = Resampling(resampling, ess_threshold)
    filter = _filter(n_particles, random_points, resampler, _recorder(summary, quantiles, history))
    return _use.get()(filter, key, model, data, state)


def check_filter(filter: Any) -> None:
    """Refuse a `filter` argument that cannot be called."""
    if not callable(filter):
        raise TypeError(f"filter must be sqmc, smc or a functools.partial of one, got {filter!r}")


def for_likelihood(function: FilterFunction) -> FilterFunction:
    """Give a filter function that records nothing, if it is ours. Another is left as it is."""
    is_ours = (function.func if type(function) is partial else function) in (sqmc, smc)
    return partial(function, history=Recording()) if is_ours else function


class _Spelt(Exception):
    """Ends a call of `sqmc` or `smc` once its `Scan` is known."""


def _spelt_by(function: FilterFunction, model: Model, data: Any, n: int) -> tuple[Any, ...]:
    """Give the `Scan` and the model with which a function calls `sqmc` or `smc`, or nothing."""

    def stop(filter: Scan, key: Array, given: Model, *_: Any) -> Any:
        raise _Spelt(filter, given)

    token = _use.set(stop)
    try:
        with jax.disable_jit():  # or a compiled wrapper would not call them at all
            function(jax.random.key(0), model, data, n)
    except _Spelt as spelt:
        return spelt.args
    finally:
        _use.reset(token)
    return ()


def filter_behind(function: FilterFunction, model: Model, data: Any, n_particles: int) -> Scan:
    """Give the `Scan` that a function would run, with the model's proposal and no recording."""
    spelt = _spelt_by(function, model, data, n_particles)
    if not spelt or proposal_of(spelt[1]) != (proposal := proposal_of(model)):
        raise TypeError(
            f"here filter must call sqmc or smc on the model as it is, got {function!r}"
        )
    return dataclasses.replace(spelt[0], recording=Recording(), proposal=proposal)


def points_behind(
    function: FilterFunction, model: Model, data: Any, n: int
) -> Callable[..., Points]:
    """Give the kind of points that a function would filter with."""
    spelt = _spelt_by(function, model, data, n)
    return spelt[0].points if spelt else sobol_points


def spelling_of(function: FilterFunction, model: Model, data: Any, n: int) -> str:
    """Give the options that a function would filter with, in words that never change."""
    if not (spelt := _spelt_by(function, model, data, n)):
        return "the user's own"
    own, is_quasi = spelt[0], spelt[0].points is sobol_points
    return (
        f"{'sqmc' if is_quasi else 'smc'}, {own.n_particles}, {dataclasses.astuple(own.resampler)}"
    )


def log_likelihood(
    key: Array, model: Model, data: Any, n_particles: int, *, filter: FilterFunction = sqmc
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
    if proposal_of(model).looks_ahead:  # otherwise the program of a plain call serves this one too
        filter = for_likelihood(filter)
    return filter(key, model, data, n_particles).log_likelihood
