"""Drawing a series from a model: from its start, or on from a filter's last state."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import as_key, is_concrete, is_eager, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import is_saturated, vary_like
from sqmc_jax._support.weighted import invert
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.named import only_seen
from sqmc_jax.data.padding import cut, unless_padding
from sqmc_jax.data.series import without_observations
from sqmc_jax.data.steps import Step, step_at, unless_overflowing
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.cloud import coordinates
from sqmc_jax.filtering.preflight import Bound, Prepared, explaining
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.record import resume
from sqmc_jax.filtering.running import check_state
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import (
    FeynmanKac,
    Model,
    lower,
    start_of,
    with_whole_state,
)
from sqmc_jax.forms.individuals import shown_state
from sqmc_jax.forms.substeps import SubstepModel
from sqmc_jax.kernels.gather import take
from sqmc_jax.kernels.ordering import hilbert_order
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.panels.units import Unit
from sqmc_jax.results import FilterState


def emit(model: FeynmanKac, x: Any, key: Array, step: Step) -> tuple[Any, Any]:
    """Return what results show of a state, and an observation of it."""
    with explaining(step):
        observe = model._structure.observe
        y = None if observe is None else observe(model.params, x, key, step)
    return x if model.report is None else model.report(model.params, x), y


def check_drawn(model: FeynmanKac, observations: Any) -> None:
    """Warn if the model has observations, but none could be drawn."""
    if observations is None and model._structure.observe is not None:
        warn(
            "the observation's law has only a density, so the observations are None: give it "
            "`sample(key)`, or `from_uniform` and `dim`",
            UserWarning,
        )


def settled(model: FeynmanKac, x: Any) -> Any:
    """Return a particle as one whole state, where it would carry a Kalman filter."""
    return x if (linear := model._structure.linear) is None else linear.settled(x)


def draw_states(key: Array, prepared: Prepared, state: FilterState, n: int) -> Any:
    """Draw n particles of a state, on the last axis, stratified along the Hilbert curve."""
    cloud = resume(state, prepared, state._log_weights.shape[-1])
    order = hilbert_order(coordinates(prepared.model, cloud.particles))
    levels = (jnp.arange(n) + draw_uniforms(key, (n,))) / n
    return take(cloud.particles, order[invert(cloud.log_weights[order], levels)])


@compiled()
def _simulate(key: Array, bound: Bound, state: FilterState | None) -> tuple[Any, Any]:
    model: Any
    model, steps, *_ = prepared = bound.prepare()
    key = side_key(key, Purpose.SIMULATION)
    keys = jax.vmap(lambda t: jax.random.split(jax.random.fold_in(key, t)))(steps.t)

    start, step = start_of(model), step_at(steps, 0)

    def advance(x: Any, at: tuple[Array, Step]) -> tuple[Any, Any]:
        keys, step = at

        def move() -> Any:
            u = draw_uniforms(keys[0], (model.transition_dim,))
            return vary_like(model.transition(model.params, settled(model, x), u, step), x)

        x = move() if start or state else lax.cond(step.t > 0, move, lambda: x)
        return x, emit(model, x, keys[1], step)

    if state is not None:
        own = side_key(key, Purpose.SIMULATION)
        x = jax.tree.map(lambda x: x[..., 0], draw_states(own, prepared, state, 1))
    elif start:
        x = start(model.params, step)
    else:
        x = model.initial(model.params, draw_uniforms(keys[0, 0], (model.initial_dim,)), step)
    x = vary_like(x, (jax.random.key_data(key), model.params, steps))
    rows = lax.scan(
        unless_padding(advance, prepared.length), x, (jnp.arange(len(keys)), (keys, steps))
    )[1]
    states, observations = unless_overflowing(steps, rows)
    return states, only_seen(observations, bound.data.seen)


def _of_unit(key: Array, unit: Unit) -> tuple[Any, Any]:
    key, model, data, state = unit.key(key), unit.model, unit.data, unit.start
    if isinstance(model, SubstepModel):
        model = model.replace(construction="forward")
    form, clock = with_whole_state(model) if state is None else lower(model), None
    if form._structure.observe is None:  # its potentials have no say, and may need step.y
        form = form.replace(initial_log_potential=None, log_potential=None, log_lookahead=None)
    if state is not None:
        check_state(state)
        clock = state._clock
        if is_concrete(state) and (step := int(state._ledger.failed_at)) >= 0:
            raise ValueError(f"state comes from a run whose weights all vanished at step {step}")
    bound = bind(form, without_observations(data, form._structure.schedule.tied), clock)
    if is_eager() and is_concrete((key, bound, state)):
        states, observations = cut(_simulate(key, bound.padded(), state), len(bound.data))
    else:
        states, observations = _simulate(key, bound, state)
    check_drawn(bound.form, observations)
    is_lost = bound.form._structure.is_lost
    if (
        is_lost
        and bound.form.report in (None, shown_state)
        and is_concrete(states)
        and is_lost(jax.device_get(jax.tree.leaves(states)))
    ):
        warn("a rate was negative or NaN, or a count overflowed; from there on the counts are -1")
    counts = [x for x in jax.tree.leaves((states, observations)) if x.dtype == jnp.int32]
    if is_concrete(counts) and any(is_saturated(np.asarray(x)).any() for x in counts):  # type: ignore[arg-type]
        warn("a count overflowed, and stands at the greatest int32: count in larger units")
    return states, observations


def simulate(
    key: Array, model: Model, data: DataLike, *, state: FilterState | None = None
) -> tuple[PyTree, PyTree]:
    """Draw one series of states and observations.

    A diffusion's substeps are drawn an interval at a time, so memory grows with M + T.

    Args:
        key: A JAX key. The draws are independent of a filter's with the same key.
        model: Any model. A hand-written `FeynmanKac` gives its chain, and no observations.
        data: A number of steps, or a `Data` for its inputs and times. Its `y` is not used, but
            for the gaps in a column that an accumulator is tied to.
        state: The `state` of a filter's result. The series then follows that run's data, from one
            particle that is drawn by its weight.

    Returns:
        `(states, observations)`, with time on the first axis. For a dict of laws the observations
        are a dict.

    Example:
        >>> from sqmc_jax import models
        >>> states, returns = simulate(jax.random.key(0), models.stochastic_volatility(), 250)
        >>> returns.shape
        (250,)
    """
    dataset = as_dataset(data)
    return dataset.as_simulation(dataset.map(partial(_of_unit, as_key(key)), model, state))
