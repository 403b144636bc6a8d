"""What is checked and worked out before a run: ranges, shapes, types and sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_point_set, check_storage, collect_faults, is_concrete
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import blank_floats
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.series import Data
from sqmc_jax.data.steps import Step, step_at, steps_of
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function


class Prepared(NamedTuple):
    """A model whose functions all return what the scan expects, with the steps it runs on.

    Attributes:
        model: It has both dimensions and both potentials, and its states have one type.
        steps: The steps, with observations in the shape that the model expects.
        state: The shapes and types of one particle.
    """

    model: FeynmanKac
    steps: Step
    state: Any


def _describe(state: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, state)


def _as_arrays(function: Function) -> Function:
    return lambda *args: jax.tree.map(jnp.asarray, function(*args))


def _state_type(model: FeynmanKac, step: Step) -> Any:
    """Find one type for the state that holds both the first draw and the later ones."""
    real = jnp.result_type(float)
    first, later = (
        jax.ShapeDtypeStruct((dim,), real) for dim in (model.initial_dim, model.transition_dim)
    )
    state = jax.eval_shape(_as_arrays(model.initial), model.params, first, step)
    if not jax.tree.leaves(state):
        raise ValueError(f"initial must give a state, got {state!r}")
    while True:
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
        moved = jax.eval_shape(_as_arrays(model.transition), model.params, state, later, step)
        if _describe(moved) != _describe(state):
            raise ValueError(
                f"transition must keep the state's shape: it turns {_describe(state)} into "
                f"{_describe(moved)}"
            )
        wider = jax.tree.map(
            lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, b.dtype)),
            state,
            moved,
        )
        if wider == state:
            return state
        state = wider


def _typed(function: Function, state: Any) -> Function:
    def typed(*args: Any) -> Any:
        return jax.tree.map(
            lambda x, like: jnp.asarray(x).astype(like.dtype), function(*args), state
        )

    return typed


def _scalar(name: str, function: Function | None) -> Function:
    def scalar(*args: Any) -> Array:
        value = 0.0 if function is None else function(*args)
        if not isinstance(value, Array | np.ndarray | np.number | int | float):
            raise TypeError(f"{name} must return a number, got {type(value).__name__}")
        from_column = jnp.shape(value) == (1,) == getattr(args[-1].y, "shape", None)
        if jnp.ndim(value) and not from_column:
            raise ValueError(
                f"{name} must return a scalar for one particle, got shape {jnp.shape(value)}"
            )
        return jnp.asarray(value, float).reshape(())

    return scalar


def prepare(model: FeynmanKac, steps: Step) -> Prepared:
    """Check a model against its steps, raising an error that names whatever does not fit."""
    if model._inspect is not None:
        found = []
        inspect = model._inspect
        jax.eval_shape(lambda *args: found.append(inspect(*args)), model.params, steps)
        initial_dim, transition_dim, y_shape = found[0]
        model = model.replace(
            initial_dim=max(initial_dim, model.initial_dim or 0),
            transition_dim=max(transition_dim, model.transition_dim or 0),
        )
        if y_shape is not None:
            steps = steps._replace(y=steps.y.reshape(len(steps.t), *y_shape))
    state = _state_type(model, step_at(steps, 0))
    scalars = {
        name: _scalar(name, getattr(model, name))
        for name in ("log_lookahead", "initial_log_density", "transition_log_density")
        if getattr(model, name) is not None
    }
    for name in ("initial_log_potential", "log_potential"):
        scalars[name] = _scalar(name, getattr(model, name))
    model = model.replace(
        initial=_typed(model.initial, state),
        transition=_typed(model.transition, state),
        _inspect=None,
        **scalars,
    )
    return Prepared(model, steps, state)


def check_sizes(prepared: Prepared, n_particles: int, history: bool) -> None:
    """Refuse points or a history past the limits, before they are allocated."""
    model: Any = prepared.model
    check_point_set(n_particles, max(model.initial_dim, model.transition_dim))
    if history:
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(prepared.state))
        check_storage("history", len(prepared.steps.t) * n_particles * (size + 8))


@compiled()
def _range_faults(model: Any, data: Data, clock: Clock | None) -> dict[str, Array]:
    """Build each of the model's distributions once, and give the verdicts of their checks."""
    steps, _ = steps_of(data, clock)
    with collect_faults() as faults:
        if model._inspect is not None:
            model._inspect(model.params, steps)
        else:
            model, steps, _ = prepare(model, steps)
            first, later = step_at(steps, 0), step_at(steps, min(1, len(data) - 1))
            x = blank_floats(model.initial(model.params, jnp.full(model.initial_dim, 0.5), first))
            model.initial_log_potential(model.params, x, first)
            model.transition(model.params, x, jnp.full(model.transition_dim, jnp.nan), later)
            model.log_potential(model.params, x, x, later)
    return faults


def check_ranges(model: FeynmanKac, data: Data, clock: Clock | None = None) -> None:
    """Refuse known parameters that put a distribution out of range, whatever the state."""
    if not is_concrete((model, data, clock)):
        return
    try:
        with jax.core.eval_context():  # run it now, even inside a jit that closes over the model
            faults = _range_faults(model, data, clock)
    except jax.errors.UnexpectedTracerError:
        return  # the model's functions close over traced values, so nothing is known yet
    for message, wrong in faults.items():
        if np.asarray(wrong):
            raise ValueError(f"{message}; check the model's params and data")
