"""What is checked and worked out as a run is traced: shapes, types and sizes."""

import contextlib
import dataclasses
import re
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._tracing.overflow import without_overflow
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.named import arranged, check_columns
from sqmc_jax.data.padding import padded
from sqmc_jax.data.past import first_past, lags
from sqmc_jax.data.series import Data, own_length
from sqmc_jax.data.steps import Step, step_at, steps_of
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Layout, start_of, with_start
from sqmc_jax.forms.past import drawing_what_is_missing

_OF_STATES = """initial transition initial_log_potential log_potential log_lookahead
    initial_log_density transition_log_density"""

_BY_NAME = {
    "inputs": "A frame of inputs is read as one array. To read its columns by name, give "
    "inputs=dict(frame), or for Polars frame.to_dict()",
    "y": "step.y is one array. To give each series a law of its own, return a dict of laws",
}
_IF_ABSENT = {
    "inputs": "give them, as in Data(..., inputs=...)",
    "y": "nothing is observed; for earlier observations, give the model n_past and read step.past",
    "past": "give the model n_past",
}


class Prepared(NamedTuple):
    """A model whose functions all return what the scan expects, with the steps it runs on.

    Attributes:
        model: It has both dimensions and both potentials, and its states have one type.
        steps: The steps, with observations in the shape that the model expects.
        state: The shapes and types of one particle.
        clock: Where the steps end, if a run of them may be continued.
        layout: What a lowered model learnt from the steps.
        length: If the steps are padded, how many are to be run.
    """

    model: FeynmanKac
    steps: Step
    state: Any
    clock: Clock | None = None
    layout: Layout | None = None
    length: Any = None


class Bound(NamedTuple):
    """A lowered model with its data, and the clock of any run that they continue. See `bind`."""

    form: FeynmanKac
    data: Data
    clock: Clock | None = None

    def padded(self) -> "Bound":
        """Pad known data to a length that others share, so that they share its programs."""
        data = padded(self.data)
        form = self.form if len(data) == len(self.data) else self.form._resized(len(data))
        return Bound(form, data, self.clock)

    def steps(self) -> tuple[Step, Clock]:
        """Return the steps as the model will see them, and the clock after them."""
        structure, data = self.form._structure, self.data
        steps, clock = steps_of(
            data, self.clock, structure.n_substeps, data._length, structure.schedule
        )
        if not (n_past := structure.schedule.n_past):
            return steps._replace(y=self._arranger(steps)(steps.y)), clock
        first, n_steps = first_past(data, self.clock, n_past), len(data)
        # A simulation has no y, but its past may have names.
        is_named = steps.y is None and data.past is not None and data._known.columns
        named = jnp.repeat(first[:1], n_steps, 0) if is_named else steps.y
        arrange = self._arranger(steps._replace(y=named, past=lags(first, steps.y, n_steps)[:-1]))
        y = arrange(steps.y)
        past = lags(first if self.clock or first.ndim == 1 else arrange(first), y, n_steps)
        return steps._replace(y=y, past=past[:-1]), clock._replace(past=past[own_length(data)])

    def _arranger(self, steps: Step) -> Callable[[Any], Any]:
        """Return what gives rows of y the columns that the model has laws for, in its order.

        One series alone is found as the model is sized.
        """
        if self.form._structure.inspect is None or steps.y is None or steps.y.ndim == 1:
            return lambda y: y
        with explaining(steps):
            wanted = _layout(self.form, steps).columns
        if wanted is None:
            return lambda y: y
        check_columns(self.data._known.columns, wanted, steps.y.shape[1:])
        return lambda y: None if y is None else arranged(y, self.data._named, wanted)

    def prepare(self) -> Prepared:
        """Size the model and check its functions. Call it inside a compiled function."""
        steps, clock = self.steps()
        prepared = prepare(self.form, steps, self.data._known.has_gaps is not False)
        if prepared.layout and prepared.layout.labels and clock.origin:
            origin = dataclasses.replace(clock.origin, labels=prepared.layout.labels)
            clock = clock._replace(origin=origin)
        return prepared._replace(clock=clock, length=self.data._length)


def _describe(state: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, state)


def _as_arrays(function: Function) -> Function:
    return lambda *args: jax.tree.map(jnp.asarray, function(*args))


def _state_type(model: FeynmanKac, step: Step) -> Any:
    """Find one type for the state that holds both the first draw and the later ones."""
    real = jnp.result_type(float)
    first = jax.ShapeDtypeStruct((model.initial_dim,), real)
    later = jax.ShapeDtypeStruct((model.transition_dim,), real)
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
    def draw(*args: Any) -> Any:
        drawn = function(*args)
        return jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), drawn, state)

    return draw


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


def prepare(model: FeynmanKac, steps: Step, has_gaps: bool = True) -> Prepared:
    """Check a model against its steps, raising an error that names whatever does not fit.

    `has_gaps` is false only if the past of every step is known to be all there.
    """
    with explaining(steps):
        layout = model._structure.inspect and _layout(model, steps)
        if layout is not None:
            model, steps = _sized(model, steps, layout)
        if (
            steps.past is not None
            and model._structure.observed_law
            and (has_gaps or steps.y is None)
        ):
            model = drawing_what_is_missing(model, step_at(steps, 0))
        model, steps, state, *_ = typed(_traced_once(model), steps)
    safe = {name: without_overflow(getattr(model, name), state) for name in _OF_STATES.split()}
    if model._structure.linear is None:  # whose own report is known by its identity
        safe["report"] = without_overflow(model.report, state)
    structure = model._structure._replace(observe=without_overflow(model._structure.observe, state))
    start = without_overflow(start_of(model), state)
    return Prepared(
        with_start(model.replace(_structure=structure, **safe), start), steps, state, None, layout
    )


def _traced_once(model: FeynmanKac) -> FeynmanKac:
    """Let the draws keep their jaxprs, and a known start share that of the later moves."""
    start, transition = start_of(model), jax.jit(_as_arrays(model.transition))

    def from_start(p: Any, u: Array, step: Step) -> Any:
        return transition(p, cast(Function, start)(p, step), u, step)

    initial = from_start if start else jax.jit(_as_arrays(model.initial))
    return with_start(model.replace(initial=initial, transition=transition), start)


def _layout(model: FeynmanKac, steps: Step) -> Layout:
    found, inspect = [], cast(Function, model._structure.inspect)
    jax.eval_shape(lambda *args: found.append(inspect(*args)), model.params, steps)
    return found[0]


def _sized(model: FeynmanKac, steps: Step, layout: Layout) -> tuple[FeynmanKac, Step]:
    """Set a model's dimensions, and its observations' shape, which only the two tell."""
    model = model.replace(
        initial_dim=max(layout.initial_dim, model.initial_dim or 0),
        transition_dim=max(layout.transition_dim, model.transition_dim or 0),
    )
    if layout.initial_dim != layout.transition_dim:
        model = with_start(model, None)
    if layout.columns is not None and steps.y.ndim == 1:
        check_columns(None, layout.columns, ())
    if layout.y_shape is not None:
        steps = steps._replace(y=steps.y.reshape(len(steps.t), *layout.y_shape))
    return model, steps


def typed(model: FeynmanKac, steps: Step) -> Prepared:
    """Return a sized model's functions definite types. They are still called as written."""
    state = _state_type(model, step_at(steps, 0))
    scalars = {
        name: _scalar(name, getattr(model, name))
        for name in ("log_lookahead", "initial_log_density", "transition_log_density")
        if getattr(model, name) is not None
    }
    for name in ("initial_log_potential", "log_potential"):
        scalars[name] = _scalar(name, getattr(model, name))
    draws = {name: _typed(getattr(model, name), state) for name in ("initial", "transition")}
    start = start_of(model)
    model = model.replace(_structure=model._structure._replace(inspect=None), **draws, **scalars)
    return Prepared(with_start(model, start and _typed(start, state)), steps, state)


@contextlib.contextmanager
def explaining(steps: Step) -> Iterator[None]:
    """If a model fails on something that the data does not have, say what that is."""
    try:
        yield
    except KeyError as error:
        if isinstance(steps.inputs, dict) and not error.__cause__ and _was_reading("inputs", error):
            message = f"the model reads {error}, but the data's inputs are {list(steps.inputs)}"
            raise KeyError(message) from error
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if re.search("string index|indexing with str|index.*<class 'str'>", str(error)):
            for name in (x for x in ("inputs", "y") if _was_reading(x, error)):
                raise TypeError(f"{error}. {_BY_NAME[name]}") from error
        absent = [name for name in _IF_ABSENT if getattr(steps, name) is None]
        if isinstance(error, MissingDataError) or "None" not in str(error):
            raise
        named = [name for name in absent if _was_reading(name, error)]
        if not (read := named or [x for x in absent if x != "past" and "NoneType" in str(error)]):
            raise
        causes = " or ".join(f"step.{x}, which is None here ({_IF_ABSENT[x]})" for x in read)
        reads = "reads" if named else "may read"
        missing = MissingDataError(f"the model {reads} {causes}: {error}")
        missing.fields = read
        raise missing from error


class MissingDataError(TypeError, ValueError):
    """A model read `step.inputs` or `step.y` where the data has none."""

    fields: list[str]


def _was_reading(field: str, error: Exception) -> bool:
    """Tell whether a function that was running, other than the filter's own, names a field."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(
        field in frame.f_code.co_names
        and not re.match(r"sqmc_jax\.(?!models)|jax\.", frame.f_globals.get("__name__", ""))
        for frame in frames
    )
