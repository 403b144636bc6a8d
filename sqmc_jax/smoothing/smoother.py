"""Smoothing: the law of each state given all the data, from a filter's history."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax._support.numerics import is_float
from sqmc_jax._support.weighted import weighted_moments, weighted_quantiles
from sqmc_jax.data.frames import labelled, moment_columns, to_frame
from sqmc_jax.data.series import as_data
from sqmc_jax.filtering.cloud import move_particle_axis
from sqmc_jax.filtering.filters import FilterFunction, check_filter, sqmc
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.smoothing.backward import has_density, has_no_choice, shown
from sqmc_jax.smoothing.linear import smooth_along
from sqmc_jax.smoothing.marginal import marginal_weights
from sqmc_jax.smoothing.paths import (
    along,
    backward_sample,
    last_draws,
    lineages,
    metropolis_sample,
    path_moments,
)

_METHODS = "marginal", "grouped", "mcmc", "genealogy"
_MAX_MARGINAL = 2048  # particles, above which "grouped" is the quicker


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothingResult:
    """Smoothed moments by step, shaped like the state. They are NaN if the filter failed.

    Attributes:
        mean: The mean given all the data.
        variance: The variance of each component.
        lag_covariance: Each component's Cov(X_t, X_{t+1}), for T - 1 steps.
        paths: Sampled paths of shape (n_paths, T, ...), or None.
        log_likelihood: The filter's.
        failed_at: The filter's.
        method: The method that was used.
        quantiles: Those of each component, as (T, levels, ...), or None.
        levels: Their levels.
    """

    mean: Any
    variance: Any
    lag_covariance: Any
    paths: Any
    log_likelihood: Array
    failed_at: Array
    method: str = static()
    quantiles: Any = None
    levels: tuple[float, ...] | None = static(None)
    _labels: Any = static(())

    def to_frame(self, data: Any = None) -> Any:
        """Give a DataFrame with a row for each step, as `FilterResult.to_frame` does."""
        names = labelled(self.mean, self._labels)
        columns = moment_columns(self.mean, self.variance, self.quantiles, self.levels, names=names)
        return to_frame(columns, data, self.log_likelihood)


def _choose_method(prepared: Prepared, method: str | None, n: int) -> str:
    if has_density(prepared):
        return method or ("marginal" if n <= _MAX_MARGINAL else "grouped")
    if method not in (None, "genealogy"):
        raise ValueError(f"method={method!r} needs a transition density; use method='genealogy'")
    return "genealogy"


@compiled()
def _must_trace_ancestors(bound: Bound, history: Any) -> Array:
    model, steps, *_ = prepared = bound.prepare()
    if not has_density(prepared):
        return jnp.array(True)
    return has_no_choice(model, history, steps)


@compiled(3, 4, 5)
def _smooth(
    key: Array,
    bound: Bound,
    run: Any,
    method: str | None,
    n_paths: int | None,
    levels: tuple[float, ...] | None,
) -> SmoothingResult:
    model, steps, *_ = prepared = bound.prepare()
    history, (n_steps, n) = run.history, run.history.log_weights.shape
    method, particles = _choose_method(prepared, method, n), shown(model, history.particles, 2)
    if method in ("marginal", "grouped"):
        dealer = jax.random.fold_in(key, 2) if method == "grouped" else None
        log_weights, lag = marginal_weights(model, history, steps, dealer)
        sample, moments = particles, (*weighted_moments(particles, log_weights), lag)
        index = backward_sample(key, model, history, steps, n_paths) if n_paths else None
    elif method == "mcmc":
        index = metropolis_sample(key, model, history, steps, max(n, n_paths or 0))
        sample, log_weights = along(particles, index), jnp.zeros(index.shape[1])
        moments = path_moments(sample, log_weights)
    else:
        everyone = lineages(history, jnp.arange(n, dtype=jnp.int32))
        sample, log_weights = along(particles, everyone), history.log_weights[-1]
        if (linear := model._structure.linear) is None:
            moments = path_moments(sample, log_weights)
        else:
            z_key = jax.random.fold_in(key, 1)
            sample, moments = smooth_along(z_key, linear, prepared, sample[0], log_weights)
        particles = sample
        index = jnp.tile(last_draws(key, history, n_paths or 1), (n_steps, 1))
    paths = points = None
    if levels is not None:
        log_weights = jnp.broadcast_to(log_weights, (n_steps, log_weights.shape[-1]))
        points = weighted_quantiles(sample, log_weights, jnp.array(levels))
    if n_paths and index is not None:
        paths = move_particle_axis(along(particles, index[:, :n_paths]), 1, 0)

    def unless_failed(x: Array) -> Array:
        return jnp.where(run.failed_at < 0, x, jnp.nan if is_float(x) else -1).astype(x.dtype)

    mean, variance, lag, paths, points = jax.tree.map(unless_failed, (*moments, paths, points))
    labels = prepared.layout.labels if prepared.layout else ()
    return SmoothingResult(
        mean,
        variance,
        lag,
        paths,
        run.log_likelihood,
        run.failed_at,
        method,
        points,
        levels,
        labels,
    )


def smooth(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    *,
    method: str | None = None,
    n_paths: int | None = None,
    quantiles: Sequence[float] | None = None,
    filter: FilterFunction = sqmc,
) -> SmoothingResult:
    """Estimate the states given all the data. The first arguments are those of `sqmc`.

    Args:
        method: "marginal" is the most accurate and takes time of order N² T, in blocks of
            bounded memory. "grouped" is nearly as accurate and takes N T, as does "mcmc". All
            three need the transition's density. "genealogy" needs none, but early steps rest on
            few distinct ancestors. The default is "marginal" up to 2,048 particles and "grouped"
            above, or "genealogy" if there is no density or a component with no noise ties each
            particle to its parent.
        n_paths: How many whole paths to sample. With "marginal" and "grouped" they come from
            exact backward sampling, driven by Sobol points, at a cost of N T each.
        quantiles: Levels such as `(0.05, 0.95)`, whose quantiles are reported at each step.
        filter: `sqmc`, `smc`, or a `functools.partial` of one.

    Returns:
        A `SmoothingResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model, flow = models.local_level(), datasets.nile()
        >>> result = smooth(jax.random.key(0), model, flow, 256, n_paths=8)
        >>> result.paths.shape
        (8, 100)
    """
    check_filter(filter)
    if method is not None:
        checks.check_option("method", method, _METHODS)
    key, bound = checks.as_key(key), Bound(lower(model), as_data(data))
    if n_paths is not None:
        n_paths = checks.check_count("n_paths", n_paths, maximum=checks.MAX_PARTICLES)
        checks.check_storage("paths", 12 * n_paths * len(bound.data))
    levels = checks.check_levels(quantiles)
    whole = bound.form.replace(report=None)
    run = filter(key, whole, bound.data, n_particles, history=Genealogy())
    if method is None and checks.is_concrete(run) and run.failed_at < 0:
        method = "genealogy" if _must_trace_ancestors(bound, run.history) else None
    return _smooth(side_key(key, Purpose.SMOOTHING), bound, run, method, n_paths, levels)
