"""The Kalman filter and smoother: exact references for linear Gaussian models.

They take the same `StateSpaceModel` as the particle filters. The matrices are read off its
distributions by differentiation, so they may vary with time and inputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import compensated_sum, matmul, prepend
from sqmc_jax._tracing.dependence import depends_on
from sqmc_jax.data.series import Data, as_data
from sqmc_jax.data.steps import Step, step_at, steps_of
from sqmc_jax.dist import MultivariateNormal, Normal
from sqmc_jax.dist.multivariate import observed_block
from sqmc_jax.filtering.preflight import check_ranges, prepare
from sqmc_jax.forms.feynman_kac import lower, with_params
from sqmc_jax.forms.state_space import StateSpaceModel


class KalmanResult(NamedTuple):
    """Exact moments by step, from the filter or the smoother.

    Attributes:
        log_likelihood: The log-likelihood.
        log_increments: Each step's share of it.
        mean: Shaped like the state.
        variance: Of each component.
        covariance: The whole matrix, of shape (T, d, d).
        lag_covariance: From the smoother, each component's Cov(X_t, X_{t+1}), for T - 1 steps.
    """

    log_likelihood: Array
    log_increments: Array
    mean: Array
    variance: Array
    covariance: Array
    lag_covariance: Array | None


class _Gaussian(NamedTuple):
    mean: Array
    covariance: Array


def _gaussian(name: str, law: Any) -> _Gaussian:
    if type(law) is Normal:
        mean, scale = (jnp.broadcast_to(x, law.shape).ravel() for x in (law.loc, law.scale))
        return _Gaussian(mean, jnp.diag(scale**2))
    if type(law) is MultivariateNormal:
        return _Gaussian(
            jnp.broadcast_to(law.loc, law.shape), matmul(law.scale_tril, law.scale_tril.T)
        )
    raise TypeError(
        f"Kalman needs {name} to be Normal or MultivariateNormal, got {type(law).__name__}"
    )


def _linear(name: str, law_at: Callable[[Array], Any], x: Array) -> tuple[Array, _Gaussian]:
    """Give the slope of a law's mean, and the law at `x`. Refuse one that is not linear."""

    def constants(x: Array) -> tuple[Array, Array]:
        slope = jax.jacfwd(lambda x: _gaussian(name, law_at(x)).mean)(x)
        return slope, _gaussian(name, law_at(x)).covariance

    if depends_on(constants, x):
        raise ValueError(f"Kalman needs {name} to be linear in the state, with a fixed covariance")
    return constants(x)[0], _gaussian(name, law_at(x))


def _sandwich(outer: Array, inner: Array) -> Array:
    return matmul(matmul(outer, inner), outer.T)


def _update(prior: _Gaussian, slope: Array, noise: _Gaussian, y: Array) -> tuple[_Gaussian, Array]:
    observed = ~jnp.isnan(y)
    slope, surprise = jnp.where(observed[:, None], slope, 0), jnp.where(observed, y - noise.mean, 0)
    noise_covariance = observed_block(noise.covariance, observed)
    spread = _sandwich(slope, prior.covariance) + noise_covariance
    gain = jnp.linalg.solve(spread, matmul(slope, prior.covariance)).T
    kept = jnp.eye(len(prior.mean)) - matmul(gain, slope)
    covariance = _sandwich(kept, prior.covariance) + _sandwich(gain, noise_covariance)  # Joseph
    law = MultivariateNormal(0.0, scale_tril=jnp.linalg.cholesky(spread))
    posterior = _Gaussian(prior.mean + matmul(gain, surprise), covariance)
    return posterior, law._marginal_log_prob(surprise, observed)


def _run(model: StateSpaceModel, data: Data, smooth: bool) -> KalmanResult:
    p = model.params
    _, steps, state = prepare(model._lower(), steps_of(data)[0])

    def observe(prior: _Gaussian, step: Step) -> tuple[_Gaussian, Array]:
        if step.y is None:
            return prior, jnp.zeros(())
        law_at = lambda x: model.observation(p, x.reshape(state.shape), step)  # noqa: E731
        return _update(prior, *_linear("observation", law_at, prior.mean), step.y.ravel())

    def forward(last: _Gaussian, step: Step) -> tuple[_Gaussian, Any]:
        law_at = lambda x: model.transition(p, x.reshape(state.shape), step)  # noqa: E731
        slope, (mean, noise) = _linear("transition", law_at, last.mean)
        prior = _Gaussian(mean, _sandwich(slope, last.covariance) + noise)
        posterior, log_increment = observe(prior, step)
        return posterior, ((posterior, log_increment), (last, slope, prior))

    def backward(later: _Gaussian, at: Any) -> tuple[_Gaussian, Any]:
        filtered, slope, prior = at
        gain = jnp.linalg.solve(prior.covariance, matmul(slope, filtered.covariance)).T
        smoothed = _Gaussian(
            filtered.mean + matmul(gain, later.mean - prior.mean),
            filtered.covariance + _sandwich(gain, later.covariance - prior.covariance),
        )
        return smoothed, (smoothed, jnp.diag(matmul(gain, later.covariance)))

    start = step_at(steps, 0)
    first = observe(_gaussian("initial", model.initial(p, start)), start)
    last, (rest, links) = lax.scan(forward, first[0], step_at(steps, slice(1, None)))
    laws, log_increments = prepend(first, rest)
    lag_covariance = None
    if smooth:
        _, (earlier, lag_covariance) = lax.scan(backward, last, links, reverse=True)
        laws = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
        lag_covariance = lag_covariance.reshape(len(data) - 1, *state.shape)
    variance = jnp.diagonal(laws.covariance, axis1=1, axis2=2)
    mean, variance = (x.reshape(len(data), *state.shape) for x in (laws.mean, variance))
    total = compensated_sum(log_increments)[0]
    return KalmanResult(total, log_increments, mean, variance, laws.covariance, lag_covariance)


_compiled = compiled(2)(_run)


def _kalman(model: StateSpaceModel, data: Any, smooth: bool) -> KalmanResult:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"Kalman needs a StateSpaceModel, got {type(model).__name__}")
    form, data = lower(model), as_data(data)
    check_ranges(form, data)
    return _compiled(with_params(model, form.params), data, smooth)


def kalman_filter(model: StateSpaceModel, data: Any) -> KalmanResult:
    """Filter exactly.

    Args:
        model: Its three laws are `Normal` or `MultivariateNormal`, with means that are linear
            in the state and covariances that do not depend on it. Anything else is refused.
        data: As for `sqmc`, gaps included.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> round(float(kalman_filter(models.local_level(), datasets.nile()).log_likelihood), 2)
        -641.59
    """
    return _kalman(model, data, smooth=False)


def kalman_smoother(model: StateSpaceModel, data: Any) -> KalmanResult:
    """Smooth exactly, by Rauch, Tung and Striebel's recursion. See `kalman_filter`."""
    return _kalman(model, data, smooth=True)
