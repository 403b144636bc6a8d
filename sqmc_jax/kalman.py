"""The Kalman filter and smoother: exact references for linear Gaussian models.

They take the same `StateSpaceModel` as the particle filters. The matrices are read off its
distributions by differentiation, so they may vary with time and inputs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sqmc_jax._support.aliases import DataFrame, PyTree
from sqmc_jax._support.checks import is_concrete, is_eager, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import compensated_sum, matmul, prepend, vary_like
from sqmc_jax._support.printing import outline
from sqmc_jax._tracing.derivatives import with_safe_derivatives
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.frames import moment_columns, to_frame
from sqmc_jax.data.padding import cut, own_rows, padded, unless_padding
from sqmc_jax.data.series import Data, describe_row
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import with_params
from sqmc_jax.forms.gaussian import Gaussian, Linear, kalman_step, read_linear, smoothed, unobserved
from sqmc_jax.forms.state_space import StateSpaceModel
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.panels.units import Unit


class KalmanResult(NamedTuple):
    """Exact moments by step, from the filter or the smoother.

    Attributes:
        log_likelihood: The log-likelihood.
        log_increments: Each step's share of it.
        mean: Shaped like the state.
        variance: Of each component.
        covariance: The whole matrix, of shape (T, d, d), for the state flattened.
        lag_covariance: From the smoother, each component's Cov(X_t, X_{t+1}), for T - 1 steps.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> round(float(sq.kalman_filter(model, flow).log_likelihood), 2)
        -641.59
    """

    log_likelihood: Array
    log_increments: Array
    mean: PyTree
    variance: PyTree
    covariance: Array
    lag_covariance: PyTree

    def to_frame(self, data: DataLike | None = None) -> DataFrame:
        """Return a DataFrame with a row for each step, as `FilterResult.to_frame` does."""
        return to_frame(moment_columns(self.mean, self.variance), data, self.log_likelihood)

    def __repr__(self) -> str:
        return outline(self)


def _filter_step(
    model: StateSpaceModel, unravel: Callable[[Array], Any], last: Gaussian, step: Step, first: bool
) -> tuple[Gaussian, Array, Linear]:
    def read(p: Any, y: Any) -> tuple[Linear, Linear]:
        at = step._replace(y=y)

        def law_at(x: Array) -> Any:
            return model.initial(p, at) if first else model.transition(p, unravel(x), at)

        move = read_linear("Kalman", "initial" if first else "transition", law_at, last.mean)
        if y is None:
            return move, unobserved(len(move.mean))[0]
        seen = lambda x: model.observation(p, unravel(x), at)  # noqa: E731
        return move, read_linear("Kalman", "observation", seen, move.mean)

    y = unobserved(0)[1] if step.y is None else step.y.ravel()
    move, seen = with_safe_derivatives(read, model.params, step.y)
    return kalman_step(last, move, seen, y)


def _run(model: StateSpaceModel, data: Data, smooth: bool) -> KalmanResult:
    _, steps, state, *_ = Bound(model._lower(), data).prepare()
    zeros, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape), state))

    @jax.checkpoint  # a gradient would otherwise keep every projection of every step
    def forward(last: Gaussian, step: Step) -> tuple[Gaussian, Any]:
        law, log_increment, link = _filter_step(model, unravel, last, step, first=False)
        return law, ((law, log_increment), link)

    nothing = Gaussian(zeros, jnp.zeros((len(zeros), 0)))
    first = _filter_step(model, unravel, nothing, step_at(steps, 0), first=True)[:2]
    start = vary_like(first[0], (model.params, steps))
    later = step_at((steps.t, steps), slice(1, None))
    _, (rest, links) = lax.scan(unless_padding(forward, data._length), start, later)
    (laws, log_increments), lag = prepend(first, rest), None
    if smooth:
        if data._length is not None:  # a row of padding tells nothing of the noise before it
            factor = jnp.pad(
                links.factor, ((0, 0), (0, 0), (0, max(len(zeros) - links.factor.shape[2], 0)))
            )
            is_own = own_rows(data._length, len(data))[1:, None, None]
            links = links._replace(
                factor=jnp.where(is_own, factor, jnp.eye(factor.shape[1], factor.shape[2]))
            )
        laws, lag = smoothed(laws, links)
    covariance, shaped = matmul(laws.factor, laws.factor.mT), jax.vmap(unravel)
    mean, variance = shaped(laws.mean), shaped(jnp.diagonal(covariance, axis1=1, axis2=2))
    impossible = jnp.any(log_increments == -jnp.inf)
    total = jnp.where(impossible, -jnp.inf, compensated_sum(log_increments)[0])
    lag = None if lag is None else shaped(lag)
    return KalmanResult(total, log_increments, mean, variance, covariance, lag)


_compiled = compiled(2)(_run)


def _kalman(unit: Unit, smooth: bool) -> KalmanResult:
    model = unit.model
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"Kalman needs a StateSpaceModel, got {type(model).__name__}")
    form, data, *_ = bind(model, unit.data)
    if model.n_past:
        if data.y is None or (is_concrete(data.y) and data._known.has_gaps):
            raise ValueError("Kalman cannot draw the observations that n_past lacks: use sqmc")
        data = data._with_hints(has_gaps=False)
    model = with_params(model, form.params)
    if is_eager() and is_concrete((model, data)):
        found = _compiled(model, padded(data), smooth)
        lag = cut(found.lag_covariance, len(data) - 1)
        result = KalmanResult._make([found.log_likelihood, *cut(found[1:-1], len(data)), lag])
    else:
        result = _compiled(model, data, smooth)
    if (
        is_concrete(result)
        and (rows := np.flatnonzero(np.asarray(result.log_increments) == -np.inf)).size
    ):
        warn(f"the log-likelihood is -inf: the model cannot give {describe_row(data, rows[0])}")
    return result


def kalman_filter(model: StateSpaceModel, data: DataLike) -> KalmanResult:
    """Filter exactly.

    Args:
        model: Its three laws are Gaussian, with means that are linear in the state and
            covariances that do not depend on it. Those may be singular, and a plain value has no
            noise at all. Anything else is refused.
        data: As for `sqmc`, gaps included.

    Returns:
        A `KalmanResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> round(float(kalman_filter(models.local_level(), datasets.nile()).log_likelihood), 2)
        -641.59

    References:
        Kalman (1960), A new approach to linear filtering and prediction problems.
    """
    return as_dataset(data).map(partial(_kalman, smooth=False), model)


def kalman_smoother(model: StateSpaceModel, data: DataLike) -> KalmanResult:
    """Smooth exactly.

    Args:
        model: As for `kalman_filter`.
        data: As for `sqmc`.

    Returns:
        A `KalmanResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> round(float(kalman_smoother(models.local_level(), datasets.nile()).mean[-1]))
        798

    References:
        Rauch, Tung and Striebel (1965), Maximum likelihood estimates of linear dynamic systems.
    """
    return as_dataset(data).map(partial(_kalman, smooth=True), model)
