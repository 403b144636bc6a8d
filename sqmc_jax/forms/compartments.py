"""Compartment models: counts of individuals, and the flows between them."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import forbid, is_concrete, note
from sqmc_jax._support.numerics import is_float, unknown_number
from sqmc_jax._support.packing import pack
from sqmc_jax.data.schedule import Instants, Schedule
from sqmc_jax.data.steps import Step, as_interval, step_at
from sqmc_jax.dist.composite import FromUniforms, NoDensityError, as_sampler, is_law
from sqmc_jax.forms.crossing import end_of_slot
from sqmc_jax.forms.events import Event, Happening
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Structure
from sqmc_jax.forms.fields import Frozen, frozen
from sqmc_jax.forms.flows import Flow, Flowing, shapes_of_ends
from sqmc_jax.forms.individuals import Arrays, as_floats, is_lost, later_stages, shown, shown_state
from sqmc_jax.forms.magnitudes import LARGE_COUNT
from sqmc_jax.forms.process import Process
from sqmc_jax.forms.routes import route_of
from sqmc_jax.forms.substeps import ScheduledModel
from sqmc_jax.forms.updates import Updating


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CompartmentModel(ScheduledModel):
    r"""Counts that move by competing flows. It starts at `start_time` and moves before `y[0]`.

    In a substep of length $h$, an individual whose exits have the rates $r_j$ takes exit $k$ with
    probability

    $$\frac{r_k}{\sum_j r_j} \left(1 - e^{-h \sum_j r_j}\right).$$

    The state is a dict of integer counts, each a number or an array, and of any real values that
    `updates` names. The model's functions get them all as floats.
    The other attributes are those of `ProcessModel`.

    Attributes:
        initial: `(p, step)`: the state at `start_time`, or its law. A pandas Series names groups.
        flows: A dict of `Flow` by name. SQMC does best if those that matter most come first.
        observation: `(p, x, step)`: the law of Y_t, or a dict with one for each column of y.
        accumulators: Flows or events to count. Each adds an entry to the state under its own name:
            its count since the last row. A compartment named here is emptied instead. As a dict,
            each names a column of y, and counts since the last row that has it.
        updates: By name, `(p, x, step)`: the law or the value of a real entry after one substep.
        events: A dict of `Event` by name.

    Example:
        >>> from sqmc_jax import dist, sqmc
        >>> model = CompartmentModel(
        ...     initial=lambda p, step: {"ill": 100},
        ...     flows={"recovery": Flow("ill", None, lambda p, x, step: 0.5)},
        ...     observation=lambda p, x, step: dist.Poisson(x["recovery"]),
        ...     accumulators=("recovery",),
        ... )
        >>> round(float(sqmc(jax.random.key(0), model, 1, 1024).mean["recovery"][0]))
        39

    References:
        Bretó, He, Ionides and King (2009), Time series analysis via mechanistic models.
    """

    initial: Function
    flows: Mapping[str, Flow]
    observation: Function
    updates: Mapping[str, Function] = Frozen({})
    events: Mapping[str, Event] = Frozen({})

    def __post_init__(self) -> None:
        self._check_functions("observation", "")
        self._check_schedule()
        if not isinstance(self.flows, Mapping) or not self.flows:
            raise TypeError(
                f"flows must be a dict of at least one Flow by name, got {self.flows!r}"
            )
        for field, what, is_right in (
            ("flows", "a Flow", lambda x: isinstance(x, Flow)),
            ("events", "an Event", lambda x: isinstance(x, Event)),
            ("updates", "a function", callable),
        ):
            object.__setattr__(self, field, frozen(field, getattr(self, field), what, is_right))
        if both := [name for name in self.events if name in self.flows]:
            raise ValueError(f"{both[0]!r} names both a flow and an event")
        moves: list[Any] = [*self.flows.values(), *self.events.values()]
        ends = {end for move in moves for end in (move.source, move.target)} | set(self.updates)
        for name in [*self.flows, *self.events]:
            if name in self.accumulators and name in ends:
                raise ValueError(f"the accumulator {name!r} names both a flow and a compartment")
        staged: dict[Any, str] = {}
        for name, flow in self.flows.items():
            if flow.stages > 1 and staged.setdefault(flow.source, name) != name:
                raise ValueError(
                    f"flows {staged[flow.source]!r} and {name!r} both have stages in "
                    f"{flow.source!r}: give each a compartment of its own to wait in"
                )
            if flow.stages > 1 and flow.source in self.accumulators:
                raise ValueError(f"flow {name!r} has stages in {flow.source!r}, which is emptied")

    def _schedule(self) -> Schedule:
        events = tuple((name, cast(Instants, x.times)) for name, x in self.events.items())
        return dataclasses.replace(super()._schedule(), events=events)

    def _form(self) -> FeynmanKac:
        return _Compartments(self).form()


def _is_fractional(xp: Any, count: Any) -> Any:
    """Tell whether a float is further from a whole number than float32's rounding explains."""
    return ~(xp.abs(count - xp.round(count)) <= xp.minimum(5e-7 * xp.abs(count), 0.01))


def _as_count(name: str, value: Any) -> Array:
    """Return a starting count as integers: -1 if it is none, where that cannot be known now."""
    xp, real = (np, np.float64) if is_concrete(value) else (jnp, float)
    value, what = xp.asarray(value), f"the starting count of {name!r}"
    size, limit = value.astype(real), float(jnp.iinfo(jnp.result_type(int)).max)
    advice = "; an entry with a real value needs a function in `updates`"
    forbid(f"{what} must not be negative{advice}", lambda _, x: x < 0, size)
    forbid(
        f"{what} must be a whole number, not fractional: use jnp.round{advice}",
        _is_fractional,
        size,
    )
    forbid(f"{what} needs float64 (jax_enable_x64)", lambda _, x: x >= limit, size)
    if not is_float(value):
        return jnp.asarray(value, int)
    note(LARGE_COUNT, lambda: (value.dtype == np.float32) & (size >= 2**24))
    whole = ~_is_fractional(xp, size) & (size < limit)
    return jnp.asarray(xp.where(whole, xp.round(size), -1).astype(int))


class Part(Protocol):
    """Something that a substep does. It is made from the state at the substep's start."""

    dim: int

    def __call__(self, u: Array, state: Arrays) -> Arrays: ...


class Substep:
    """The law of the state after some parts, which take the uniforms in their order."""

    def __init__(self, state: Arrays, *parts: Part) -> None:
        self._state, self._parts, self.dim = state, parts, sum(part.dim for part in parts)

    def from_uniform(self, u: Array) -> Arrays:
        """Map `u`, of shape (dim,), to the new state."""
        state = self._state
        for part in self._parts:
            state, u = part(u[: part.dim], state), u[part.dim :]
        return state


class _Compartments(Process):
    @property
    def counted(self) -> list[str]:
        moves = [*self.model.flows, *self.model.events]
        return [name for name in self.model.accumulators if name in moves]

    def _as_state(self, given: Any, p: Any, step: Step) -> Arrays:
        if not isinstance(given, Mapping):
            raise TypeError(f"initial must give a dict of counts, got {type(given).__name__}")
        model = self.model
        if unknown := [name for name in model.updates if name not in given]:
            raise ValueError(f"updates names {unknown}, but initial gives only {list(given)}")
        state = {
            name: jnp.asarray(value, float) if name in model.updates else _as_count(name, value)
            for name, value in given.items()
        }
        if unknown := [x for x in model.accumulators if x not in [*state, *self.counted]]:
            raise ValueError(
                f"accumulators names {unknown}, but the flows are {list(model.flows)} and the "
                f"compartments {list(state)}"
            )
        for name, move in (model.flows | model.events).items():
            what = f"{'flow' if name in model.flows else 'event'} {name!r}"
            ends = shapes_of_ends(what, move, state)
            if name in self.counted:
                call = partial(_value_at, p, as_floats(state), step)
                shape = route_of(what, getattr(move, "to", None), ends[0], ends[1], call).shape
                state[name] = jnp.zeros(shape, int)
            if (n_later := getattr(move, "stages", 1) - 1) > 0:
                state[later_stages(move.source)] = jnp.zeros((n_later, *ends[0]), int)
        return state

    def first_law(self, p: Any, step: Step) -> Any:
        given = self.given_start(p, step)
        if not any(map(is_law, jax.tree.leaves(given, is_leaf=is_law))):
            # Python's integers stay exact.
            return FromUniforms(lambda u: self._as_state(given, p, step), 0)
        law = as_sampler("initial", given)
        return FromUniforms(lambda u: self._as_state(law.from_uniform(u), p, step), law.dim)

    def substep_law(self, p: Any, x: Arrays, step: Step) -> Substep:
        updating = Updating(self.model.updates, p, x, step)
        return Substep(x, updating, Flowing(self.model.flows, self.counted, p, x, step))

    def _happenings(self, p: Any, x: Arrays, step: Step) -> dict[str, Happening]:
        return {
            name: Happening(name, event, p, x, step) for name, event in self.model.events.items()
        }

    def events_dim(self, p: Any, x: Arrays, step: Step) -> int:
        return sum(part.dim for part in self._happenings(p, x, end_of_slot(step, 0)).values())

    def after_events(self, p: Any, x: Arrays, u: Array, step: Step, slot: Array) -> Arrays:
        for name, event in self.model.events.items():
            part = Happening(name, event, p, x, end_of_slot(step, slot))
            happen = partial(part, u[: part.dim], x, self.counted)
            happens = as_interval(step).slots.events[name][slot]
            x, u = lax.cond(happens, happen, partial(dict, x)), u[part.dim :]
        return x

    def _settled(self, p: Any, x: Arrays, step: Step) -> tuple[Arrays, int]:
        return x, self.substep_law(p, x, self._first_substep(step)).dim

    def visible(self, x: Arrays) -> Arrays:
        return as_floats(x)

    def reduce(self, p: Any, x: Arrays) -> Any:
        reduced = super().reduce(p, x)
        if self.model.reduce is not None or not self.model.updates:
            return reduced
        # An ordering resolves few coordinates, so the real values come first, and then totals.
        reals = [x[name] for name in self.model.updates]
        return reals, [jnp.sum(reduced[name]) for name in reduced if name not in self.model.updates]

    def nan_if_lost(self, x: Arrays) -> Array:
        lost = jnp.where(is_lost(pack(self.bare(x), jnp.integer)), jnp.nan, jnp.zeros(()))
        return lost + super().nan_if_lost(x) if self.model.updates else lost

    def structure(self) -> Structure:
        return super().structure()._replace(is_lost=is_lost)

    def form(self) -> FeynmanKac:
        has_stages = any(flow.stages > 1 for flow in self.model.flows.values())
        return super().form().replace(report=shown_state if has_stages else None)

    def log_density(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        raise NoDensityError("a compartment model has no transition density")

    def check(self, p: Any, x: Arrays, steps: Step) -> None:
        """Refuse what is ever out of range whatever the state, such as a negative rate."""
        first = self.first_law(p, self._at_start(step_at(steps, 0)))
        if first.dim:  # a real-valued law may have a whole median
            first.from_uniform(jnp.full(first.dim, 0.37))

        nan = unknown_number()

        def unknown(function: Function) -> Function:
            return lambda p, x, step: function(p, jax.tree.map(lambda v: nan * v, x), step)

        def blind(move: Any, *fields: str) -> Any:
            own = {name: getattr(move, name) for name in fields}
            return dataclasses.replace(
                move, **{k: unknown(f) for k, f in own.items() if callable(f)}
            )

        flows = {name: blind(flow, "rate", "to") for name, flow in self.model.flows.items()}

        def in_substep(at: Step, is_taken: Array) -> Arrays:
            faults = Flowing(flows, (), p, x, at).faults()
            return {
                message: jnp.any(wrong) & is_taken & (at.dt > 0)
                for message, wrong in faults.items()
            }

        def at_stop(step: Step, slot: Array) -> Arrays:
            found = Arrays()
            for name, event in self.model.events.items():
                part = Happening(
                    name, blind(event, "share", "count"), p, x, end_of_slot(step, slot)
                )
                happens = as_interval(step).slots.events[name][slot]
                found |= {message: wrong & happens for message, wrong in part.faults().items()}
            return found

        def in_interval(step: Step) -> Arrays:
            substeps = self.model._substeps(step)
            slots = jnp.arange(substeps.count)
            found = jax.vmap(lambda k: in_substep(substeps.at(k), ~as_interval(step).idle))(slots)
            return found | jax.vmap(partial(at_stop, step))(slots)

        for message, wrong in jax.vmap(in_interval)(steps).items():
            forbid(message, lambda _, wrong: wrong, wrong)
        counts = (count for count in shown(x).values() if not is_float(count))
        total = sum(jnp.sum(count.astype(float)) for count in counts)
        limit = float(jnp.iinfo(jnp.result_type(int)).max)
        message = "a population this large needs float64 (jax_enable_x64)"
        forbid(message, lambda _, n: n >= limit, total)


def _value_at(p: Any, x: Arrays, step: Step, function: Function) -> Any:
    return function(p, x, step)
