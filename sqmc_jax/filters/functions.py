"""The two usual filters, as functions."""

from collections.abc import Sequence

from jax import Array

from sqmc_jax.data.aliases import DataLike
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
    data: DataLike,
    n_particles: int,
    *,
    ess_threshold: float = 1.0,
    summary: Function | None = None,
    quantiles: Sequence[float] | None = None,
    history: bool = False,
    record: Recorder | None = None,
    state: FilterState | None = None,
) -> FilterResult:
    r"""Filter by sequential quasi-Monte Carlo.

    At each step it draws scrambled Sobol points, orders the particles along the Hilbert curve, and
    picks ancestors and moves them by those points. The product of the steps' mean weights,

    $$\hat L = \prod_t \frac{1}{N} \sum_n G_t(x_{t-1}^{a_n}, x_t^n),$$

    is an unbiased estimate of the likelihood. Outside `jit` it warns of a run that has gone wrong.

    Args:
        key: A JAX key, which picks the scramble of every step.
        model: Any model, or what `twisted`, `guided` or `auxiliary` made of one.
        data: A `Data`, the observations alone (an array, a pandas or Polars object, or a dict of
            series), a number of steps, or a `Panel`.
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

    References:
        Gerber and Chopin (2015), Sequential quasi Monte Carlo.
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
    data: DataLike,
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
    """Filter by plain sequential Monte Carlo, with independent uniforms.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        resampling: "multinomial", "stratified", "systematic", "residual", or "hilbert", which
            is stratified in SQMC's order.
        ess_threshold: As for `sqmc`.
        summary: As for `sqmc`.
        quantiles: As for `sqmc`.
        history: As for `sqmc`.
        record: As for `sqmc`.
        state: As for `sqmc`.

    Returns:
        A `FilterResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> smc(key, model, flow, 256).mean.shape
        (100,)

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation; Chopin and Papaspiliopoulos (2020), An introduction to sequential Monte Carlo.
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
