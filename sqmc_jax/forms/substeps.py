"""What the models that cross each interval in substeps share.

One move takes uniforms for every substep, yet two things keep SQMC's gain as their number grows.
The next move depends on the end point alone, so only that is ordered (Λ). And the construction
turns each uniform's normal scores across the substeps, so the first uniforms decide the totals.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import check_count, check_option
from sqmc_jax._support.numerics import graft, vary_like
from sqmc_jax._support.packing import map_alike, pack, unpack
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.steps import Step, as_interval, inputs_within
from sqmc_jax.forms.feynman_kac import Function, Model
from sqmc_jax.forms.fields import Frozen, frozen
from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.qmc.brownian import CONSTRUCTIONS


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SubstepModel(Model):
    """A model that starts at `start_time` and moves before its first observation."""

    n_substeps: int = 1
    construction: str = "bridge"
    accumulators: Any = ()
    reduce: Function | None = None
    gradient: str = "auto"

    def _check_substeps(self, gradients: tuple[str, ...] = ("auto", "pathwise")) -> None:
        self._check_functions("initial", "reduce")
        object.__setattr__(self, "n_substeps", check_count("n_substeps", self.n_substeps))
        check_option("construction", self.construction, CONSTRUCTIONS)
        check_option("gradient", self.gradient, gradients)
        object.__setattr__(self, "accumulators", self._read_accumulators(self.accumulators))

    def _read_accumulators(self, names: Any) -> Any:
        names = (names,) if isinstance(names, str) else names
        if not isinstance(names, tuple | list | set) or not all(isinstance(x, str) for x in names):
            raise TypeError(f"accumulators must be a tuple of names, got {names!r}")
        return tuple(sorted(set(names)))

    def _emptied(self, x: Any) -> Any:
        """Set the accumulators to zero."""
        if not self.accumulators:
            return x
        known = list(x) if isinstance(x, Mapping) else []
        if unknown := [name for name in self.accumulators if name not in known]:
            found = f"the state's entries are {known}" if known else "the state is not a dict"
            raise ValueError(f"accumulators names {unknown}, but {found}")
        return {**x, **{name: jax.tree.map(jnp.zeros_like, x[name]) for name in self.accumulators}}

    def _reduced(self, p: Any, x: Any) -> Any:
        """Give what the next interval depends on."""
        if self.reduce is not None:
            return self.reduce(p, x)
        if not self.accumulators:
            return x
        return {name: value for name, value in x.items() if name not in self.accumulators} or 0.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ScheduledModel(SubstepModel):
    """One whose substeps and accumulators may follow the data, and that shows derived values."""

    max_dt: float | None = None
    derived: Mapping[str, Function] = Frozen({})

    def _check_schedule(self) -> None:
        self._check_substeps()
        object.__setattr__(self, "derived", frozen("derived", self.derived, "a function", callable))
        if self.max_dt is None:
            return
        if not isinstance(self.max_dt, numbers.Real) or not 0 < float(self.max_dt) < math.inf:
            raise ValueError(f"max_dt must be a positive number of time units, got {self.max_dt!r}")
        if self.n_substeps != 1:
            raise ValueError("max_dt takes the place of n_substeps, so give just one of them")
        object.__setattr__(self, "max_dt", float(self.max_dt))

    def _read_accumulators(self, names: Any) -> Any:
        if not isinstance(names, Mapping):
            return super()._read_accumulators(names)
        return frozen(
            "accumulators", names, "a column's name", lambda x: isinstance(x, str | int | None)
        )

    @property
    def _ties(self) -> dict[str, Any]:
        """By accumulator, the column after whose observation it is emptied."""
        pairs = self.accumulators.items() if isinstance(self.accumulators, Mapping) else ()
        return {name: column for name, column in pairs if column is not None}

    def _schedule(self) -> Schedule:
        return Schedule(self.max_dt, (), tuple(dict.fromkeys(self._ties.values())))

    def _opened(self, x: Any, step: Step) -> Any:
        """Give the state as an interval begins: with those accumulators emptied that are due."""
        emptied, due = self._emptied(x), as_interval(step).due
        for name, column in self._ties.items() if due else ():
            emptied[name] = jax.tree.map(partial(jnp.where, due[column]), emptied[name], x[name])
        return emptied


def _start_of(step: Step, index: Any, n_substeps: int) -> Array:
    """Give a substep's start: exact for the first, and for any that is a whole number."""
    start, count = as_interval(step).start, n_substeps + 0 * step.dt  # or XLA multiplies by 1 / n
    time = start + index * step.dt / count
    rounding = 2 * jnp.finfo(time.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(step.time))
    is_whole = jnp.abs(time - jnp.round(time)) <= jnp.minimum(rounding, step.dt / count / 4)
    return graft(jnp.where(is_whole & (index > 0), jnp.round(time), time), time)


def substep_of(step: Step, index: Any, n_substeps: int) -> Step:
    """Give a substep: its start, its length, and the inputs at its start."""
    time, dt = _start_of(step, index, n_substeps), step.dt / n_substeps
    return Step(step.t, step.y, inputs_within(step, index), time, dt, step.level)


def unless_idle(step: Step, moved: Any, x: Any) -> Any:
    """Give the moved state, or the old one if no time passes in the step."""
    idle = as_interval(step).idle

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(idle, old, new).astype(new.dtype)

    return map_alike(choose, moved, x, kind=jnp.integer)


def whole_step(step: Step) -> Step:
    """Give the step as an observation sees it."""
    return Step(*step[: len(Step._fields)])


def cross(
    advance: Callable[[Any, Array, Step], tuple[Any, Any]],
    start: Any,
    noise: Array,
    step: Step,
    p: Any,
) -> tuple[Any, Any]:
    """Take a substep for each row of noise, as `advance(carry, row, substep) -> (carry, kept)`.

    It is a loop, so the program does not grow with their number. Only counts are packed, as the
    search for jumps could not tell floats apart in a stack.
    """

    def turn(carry: Any, at: tuple[Array, Array]) -> tuple[Any, Any]:
        carry, kept = advance(unpack(carry), at[1], substep_of(step, at[0], len(noise)))
        return pack(carry, jnp.integer), kept

    start = vary_like(pack(start, jnp.integer), (p, start, noise, step))
    end, kept = lax.scan(turn, start, (jnp.arange(len(noise), dtype=jnp.int32), noise))
    return unpack(end), kept


def slot_of(step: Step, index: Any) -> Step:
    """Give the substep in one of an interval's slots."""
    begin, end = (as_interval(step).slots.cuts[index + k] for k in range(2))
    time, dt = _start_of(step, begin, 1), (end - begin) * step.dt
    return Step(step.t, step.y, inputs_within(step, index), time, dt, step.level)


def end_of_slot(step: Step, index: Any) -> Step:
    """Give the moment at which a slot ends, as an event sees it."""
    interval = as_interval(step)
    inputs = inputs_within(interval._replace(within=interval.slots.at_ends), index)
    time = _start_of(step, interval.slots.cuts[index + 1], 1)
    return Step(step.t, step.y, inputs, time, step.dt, step.level)


def cross_slots(
    advance: Callable[[Any, Array, Step], Any],
    pause: Callable[[Any, Array, Array], Any],
    start: Any,
    noise: Array,
    step: Step,
    p: Any,
    *,
    bridged: bool,
) -> Any:
    """Go through an interval's slots, and pay only for those that have a length or an event.

    A substep is `advance(x, scores, substep)`, and the k-th stop for events is `pause(x, k, slot)`.
    If `bridged`, the first row of uniforms gives the total of the normal scores, and each substep
    takes its part of what is left by the next.
    """
    slots = as_interval(step).slots
    moves = jnp.diff(slots.cuts) * step.dt > 0
    stops = functools.reduce(jnp.logical_or, slots.events.values(), jnp.zeros_like(moves))
    n_moves, (n_moved, n_stopped) = jnp.sum(moves), (jnp.cumsum(x) - x for x in (moves, stops))

    def scores_in(row: Any) -> Array:
        row = jnp.minimum(row, len(noise) - 1)
        return normal_scores(
            lax.dynamic_index_in_dim(noise, row, 0, False, allow_negative_indices=False)
        )

    def move(x: Any, rest: Array, k: Array) -> tuple[Any, Array]:
        left, scores = n_moves - n_moved[k], scores_in(n_moved[k] + bridged)
        if bridged:
            scores = rest / left + jnp.sqrt(1 - 1 / left) * scores
        return pack(advance(unpack(x), scores, slot_of(step, k)), jnp.integer), rest - scores

    def stop(x: Any, k: Array) -> Any:
        return pack(pause(unpack(x), n_stopped[k], k), jnp.integer)

    def turn(carry: tuple[Any, Array], k: Array) -> tuple[tuple[Any, Array], None]:
        x, rest = lax.cond(moves[k], lambda: move(*carry, k), lambda: carry)
        return (
            lax.cond(stops[k], lambda: stop(x, k), lambda: x) if slots.events else x,
            rest,
        ), None

    first = pack(start, jnp.integer), jnp.sqrt(n_moves) * normal_scores(noise[0])
    first = vary_like(first, (p, start, noise, step))
    return unpack(lax.scan(turn, first, jnp.arange(len(noise), dtype=jnp.int32))[0][0])
