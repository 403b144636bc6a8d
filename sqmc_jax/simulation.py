"""Drawing from a model: whole series, and forecasts from a filter's last state."""

import dataclasses
from functools import partial
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support.checks import as_key
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import prepend, vary_like
from sqmc_jax._support.weighted import weighted_moments, weighted_quantiles
from sqmc_jax.data.series import Data, as_data, without_observations
from sqmc_jax.data.steps import Step, step_at, steps_of
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.filters import Filter, check_filter, check_state, sqmc
from sqmc_jax.filtering.preflight import prepare
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.screening import check_ranges
from sqmc_jax.forms.diffusion import DiffusionModel
from sqmc_jax.forms.feynman_kac import FeynmanKac, Model, lower
from sqmc_jax.results import FilterState, History


def _emit(model: FeynmanKac, x: Any, key: Array, step: Step) -> tuple[Any, Any]:
    """Give what results show of a state, and an observation of it."""
    y = None if model._observe is None else model._observe(model.params, x, key, step)
    return x if model.report is None else model.report(model.params, x), y


@compiled()
def _simulate(key: Array, model: Any, data: Data) -> tuple[Any, Any]:
    model, steps, _ = prepare(model, steps_of(data)[0])
    keys = jax.vmap(lambda t: jax.random.split(jax.random.fold_in(key, t)))(steps.t)

    def advance(x: Any, at: tuple[Array, Step]) -> tuple[Any, Any]:
        keys, step = at
        x = model.transition(model.params, x, draw_uniforms(keys[0], (model.transition_dim,)), step)
        return x, _emit(model, x, keys[1], step)

    step = step_at(steps, 0)
    x = model.initial(model.params, draw_uniforms(keys[0, 0], (model.initial_dim,)), step)
    x = vary_like(x, (jax.random.key_data(key), model.params, steps))
    _, rest = lax.scan(advance, x, (keys[1:], step_at(steps, slice(1, None))))
    first = _emit(model, x, keys[0, 1], step)
    return prepend(first, rest)


def simulate(key: Array, model: Model, data: Any) -> tuple[Any, Any]:
    """Draw one series of states and observations.

    A diffusion's substeps are drawn an interval at a time, so memory grows with M + T.

    Args:
        key: A JAX key. The draws are independent of a filter's with the same key.
        model: Any model. A hand-written `FeynmanKac` gives its chain, and no observations.
        data: A number of steps, or a `Data` for its inputs and times. Its `y` is not used.

    Returns:
        `(states, observations)`, with time on the first axis.

    Example:
        >>> from sqmc_jax import models
        >>> states, returns = simulate(jax.random.key(0), models.stochastic_volatility(), 250)
        >>> returns.shape
        (250,)
    """
    if isinstance(model, DiffusionModel):
        model = model.replace(construction="forward")
    form, data = lower(model), without_observations(as_data(data))
    model._check_data(data)
    check_ranges(form, data)
    return _simulate(side_key(as_key(key), Purpose.SIMULATION), form, data)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Forecast:
    """Predictive laws, with the steps ahead on the first axis.

    Attributes:
        mean: Of the state.
        variance: Of each component of the state.
        observation_mean: Of the observation; None for a hand-written `FeynmanKac`.
        observation_variance: Of each of its components.
        states: Draws of shape (steps, N, ...). They are a sample for each step, not paths.
        observations: One observation for each of them.
        log_weights: Their normalised log-weights, which are equal unless a particle was lost.
    """

    mean: Any
    variance: Any
    observation_mean: Any
    observation_variance: Any
    states: Any
    observations: Any
    log_weights: Array

    def quantiles(self, probs: ArrayLike) -> tuple[Any, Any]:
        """Give the quantiles of the states and of the observations, as (steps, len(probs), ...)."""
        return weighted_quantiles((self.states, self.observations), self.log_weights, probs)


@compiled()
def _observe_all(key: Array, model: FeynmanKac, steps: Step, history: History) -> Forecast:
    emit = jax.vmap(jax.vmap(partial(_emit, model), (0, 0, None)))
    draws = emit(history.particles, jax.random.split(key, history.log_weights.shape), steps)
    means, variances = weighted_moments(draws, history.log_weights)
    return Forecast(means[0], variances[0], means[1], variances[1], *draws, history.log_weights)


def forecast(
    key: Array, model: Model, data: Any, *, state: FilterState, filter: Filter = sqmc
) -> Forecast:
    """Predict the states and observations after a filter's last step.

    Args:
        key: A JAX key.
        model: The model that was filtered. A hand-written `FeynmanKac` gets `step.y = None`,
            and its potentials still apply.
        data: The number of steps ahead, or a `Data` with the future inputs and times.
        state: The `state` of the filter's result, which also sets the number of particles.
        filter: What moves the particles on.

    Returns:
        A `Forecast`.
    """
    check_state(state)
    check_filter(filter)
    form, data = lower(model), as_data(data)
    if data.y is not None:
        raise ValueError("a forecast takes no observations: give a number of steps as data or as y")
    n_particles = state._log_weights.shape[-1]
    run = filter(key, form.replace(report=None), data, n_particles, history=True, state=state)
    key = side_key(as_key(key), Purpose.FORECAST)
    return _observe_all(key, form, steps_of(data, state._clock)[0], run.history)
