"""Drawing from a model: whole series, and forecasts from a filter's last state."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support.checks import as_key, check_levels, is_concrete, warn
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax._support.numerics import vary_like
from sqmc_jax._support.weighted import weighted_moments, weighted_quantiles
from sqmc_jax._tracing.overflow import without_overflow
from sqmc_jax.data.clock import Origin
from sqmc_jax.data.columns import matched
from sqmc_jax.data.frames import joined, labelled, moment_columns, observation_names, to_frame
from sqmc_jax.data.named import only_seen
from sqmc_jax.data.series import Data, as_data, without_observations
from sqmc_jax.data.steps import Step, step_at, with_hints
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.filters import FilterFunction, check_filter, sqmc
from sqmc_jax.filtering.preflight import Bound, MissingDataError, explaining
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.running import check_state
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import (
    FeynmanKac,
    Function,
    Model,
    lower,
    start_of,
    with_whole_state,
)
from sqmc_jax.forms.heads import shown_state
from sqmc_jax.forms.observation import nan_if_lost
from sqmc_jax.forms.substeps import SubstepModel
from sqmc_jax.results import FilterState


def _emit(model: FeynmanKac, x: Any, key: Array, step: Step) -> tuple[Any, Any]:
    """Give what results show of a state, and an observation of it."""
    with explaining(step):
        observe = model._structure.observe
        y = None if observe is None else observe(model.params, x, key, step)
    return x if model.report is None else model.report(model.params, x), y


def _check_drawn(model: FeynmanKac, observations: Any) -> None:
    if observations is None and model._structure.observe is not None:
        warn(
            "the observation's law has only a density, so the observations are None: give it "
            "`sample(key)`, or `from_uniform` and `dim`",
            UserWarning,
        )


@compiled()
def _simulate(key: Array, bound: Bound) -> tuple[Any, Any]:
    model: Any
    model, steps, *_ = bound.prepare()
    keys = jax.vmap(lambda t: jax.random.split(jax.random.fold_in(key, t)))(steps.t)

    start, step = start_of(model), step_at(steps, 0)

    def advance(x: Any, at: tuple[Array, Step]) -> tuple[Any, Any]:
        keys, step = at

        def move() -> Any:
            u = draw_uniforms(keys[0], (model.transition_dim,))
            return vary_like(model.transition(model.params, x, u, step), x)

        x = move() if start else lax.cond(step.t > 0, move, lambda: x)
        return x, _emit(model, x, keys[1], step)

    if start:
        x = start(model.params, step)
    else:
        x = model.initial(model.params, draw_uniforms(keys[0, 0], (model.initial_dim,)), step)
    x = vary_like(x, (jax.random.key_data(key), model.params, steps))
    states, observations = lax.scan(advance, x, (keys, steps))[1]
    return states, only_seen(observations, bound.data.seen)


def simulate(key: Array, model: Model, data: Any) -> tuple[Any, Any]:
    """Draw one series of states and observations.

    A diffusion's substeps are drawn an interval at a time, so memory grows with M + T.

    Args:
        key: A JAX key. The draws are independent of a filter's with the same key.
        model: Any model. A hand-written `FeynmanKac` gives its chain, and no observations.
        data: A number of steps, or a `Data` for its inputs and times. Its `y` is not used, but
            for the gaps in a column that an accumulator is tied to.

    Returns:
        `(states, observations)`, with time on the first axis. For a dict of laws the observations
        are a dict.

    Example:
        >>> from sqmc_jax import models
        >>> states, returns = simulate(jax.random.key(0), models.stochastic_volatility(), 250)
        >>> returns.shape
        (250,)
    """
    if isinstance(model, SubstepModel):
        model = model.replace(construction="forward")
    form = with_whole_state(model)
    bound = bind(form, without_observations(as_data(data), form._structure.schedule.tied))
    states, observations = _simulate(side_key(as_key(key), Purpose.SIMULATION), bound)
    _check_drawn(bound.form, observations)
    is_lost = bound.form._structure.is_lost
    if (
        is_lost
        and bound.form.report in (None, shown_state)
        and is_concrete(states)
        and is_lost(jax.tree.leaves(states))
    ):
        warn("a rate was negative or NaN, or a count overflowed; from there on the counts are -1")
    return states, observations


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
    _labels: Any = static(())

    def quantiles(self, probs: ArrayLike) -> tuple[Any, Any]:
        """Give the quantiles of the states and of the observations, as (steps, len(probs), ...)."""
        return weighted_quantiles((self.states, self.observations), self.log_weights, probs)

    def to_frame(self, data: Any = None, *, quantiles: Sequence[float] | None = None) -> Any:
        """Give a DataFrame with a row for each step ahead, on the times of the future `data`.

        It has the state as `FilterResult.to_frame` does, and then "observation" likewise.
        """
        levels, seen = check_levels(quantiles), (self.observation_mean, self.observation_variance)
        points = (None, None) if levels is None else self.quantiles(np.array(levels))
        columns = moment_columns(
            self.mean, self.variance, points[0], levels, names=labelled(self.mean, self._labels)
        )
        names = observation_names(None, seen[0], "observation")
        columns = joined(
            columns.items(), moment_columns(*seen, points[1], levels, names=names).items()
        )
        return to_frame(columns, data, self.log_weights[..., 0, 0])


@compiled()
def _observe_all(key: Array, bound: Bound, history: Any) -> Forecast:
    emit = without_overflow(partial(_emit, bound.form), history.particles)
    emit, steps = jax.vmap(jax.vmap(emit, (0, 0, None))), bound.steps()[0]
    draws: tuple[Any, Any] = emit(
        history.particles, jax.random.split(key, history.log_weights.shape), steps
    )
    draws = draws[0], only_seen(draws[1], bound.data.seen)
    means, variances = weighted_moments(draws, history.log_weights)
    moments = means[0], variances[0], means[1], variances[1]
    origin = bound.clock and bound.clock.origin
    return Forecast(*moments, *draws, history.log_weights, origin.labels if origin else ())


@dataclasses.dataclass(frozen=True)
class _AtGap:
    """A log-potential that is zero where the missing observation makes it NaN."""

    log_potential: Function

    def __call__(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        value = self.log_potential(p, x_prev, x, step)
        return jnp.where(jnp.isnan(value), nan_if_lost(x), value)


def _across_gaps(form: FeynmanKac, data: Data, origin: Origin | None) -> tuple[FeynmanKac, Data]:
    """Give the model and the data for a forecast in which `step.y` is NaN."""
    gaps, potential = copy.copy(data), form.log_potential
    gaps.y = np.full((len(data), *((origin and origin.y_shape) or ())), np.nan)
    return form.replace(log_potential=potential and _AtGap(potential), log_lookahead=None), gaps


def forecast(
    key: Array, model: Model, data: Any, *, state: FilterState, filter: FilterFunction = sqmc
) -> Forecast:
    """Predict the states and observations after a filter's last step.

    Args:
        key: A JAX key.
        model: The model that was filtered. A hand-written `FeynmanKac` gets `step.y = None`,
            and its potentials still apply. If it cannot do without `step.y` it gets a gap, NaN,
            and a potential that is then NaN counts as 1.
        data: The number of steps ahead, or a `Data` with the future inputs and times.
        state: The `state` of the filter's result, which also sets the number of particles.
        filter: What moves the particles on.

    Returns:
        A `Forecast`.
    """
    check_state(state)
    check_filter(filter)
    form, data = lower(without_proposal(model)), as_data(data)
    if data.y is not None:
        raise ValueError("a forecast takes no observations: give a number of steps as data or as y")
    data, n_particles = matched(data, state._clock), state._log_weights.shape[-1]

    def predict(form: FeynmanKac, data: Data) -> Forecast:
        run = filter(key, form.replace(report=None), data, n_particles, history=True, state=state)
        hinted = with_hints(data, state._clock, form._structure.schedule)
        observe_key = side_key(as_key(key), Purpose.FORECAST)
        return _observe_all(observe_key, Bound(form, hinted, state._clock), run.history)

    try:
        ahead = predict(form, data)
    except MissingDataError as error:
        if form._structure.observe is not None or "y" not in error.fields:
            raise
        ahead = predict(*_across_gaps(form, data, state._clock.origin))
        if is_concrete(ahead) and np.all(ahead.log_weights[0] == -np.inf):
            raise ValueError(
                "the model's transition needs step.y, which a forecast lacks: let it move without "
                "one where step.y is NaN, or forecast with a model that does"
            ) from error
    _check_drawn(form, ahead.observations)
    return ahead
