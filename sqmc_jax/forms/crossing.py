"""Crossing the interval between two observations, in substeps.

One loop serves every kind of model. The `Substeps` say where the interval is cut, and their `Noise`
shares the move's uniforms out among them.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import graft, vary_like
from sqmc_jax._support.packing import map_stacked, pack, unpack
from sqmc_jax._tracing.scores import from_scores
from sqmc_jax.data.schedule import Slots
from sqmc_jax.data.steps import Step, as_interval, inputs_within
from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.qmc.brownian import brownian_increments

Advance = Callable[[Any, Array, Step], tuple[Any, Any]]  # (x, noise, substep) to (x, what is kept)
Pause = Callable[[Any, Array, Array], Any]  # (x, the stops so far, slot) to x after the events


def _start_of(step: Step, index: Any, n_substeps: int) -> Array:
    """Return a substep's start: exact for the first, and for any that is a whole number."""
    start, count = as_interval(step).start, n_substeps + 0 * step.dt  # or XLA multiplies by 1 / n
    time = start + index * step.dt / count
    rounding = 2 * jnp.finfo(time.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(step.time))
    is_whole = jnp.abs(time - jnp.round(time)) <= jnp.minimum(rounding, step.dt / count / 4)
    return graft(jnp.where(is_whole & (index > 0), jnp.round(time), time), time)


def unless_idle(step: Step, moved: Any, x: Any) -> Any:
    """Return the moved state, or the old one if no time passes in the step."""
    idle = as_interval(step).idle

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(idle, old, new).astype(new.dtype)

    return map_stacked(choose, moved, x, kind=jnp.integer)


def never_idle(step: Step) -> Any:
    """Give an instant to a step of no time, whose move is dropped, so that its laws are valid."""
    interval = as_interval(step)
    return interval._replace(dt=jnp.where(interval.idle, 1e-6, interval.dt))


def whole_step(step: Step) -> Step:
    """Return the step as an observation sees it."""
    return Step._make(getattr(step, name) for name in Step._fields)


def end_of_slot(step: Step, index: Any) -> Step:
    """Return the moment at which a slot ends, as an event sees it."""
    interval = as_interval(step)
    inputs = inputs_within(interval._replace(within=interval.slots.at_ends), index)
    time = _start_of(step, interval.slots.cuts[index + 1], 1)
    return whole_step(step)._replace(inputs=inputs, time=time)


@dataclasses.dataclass(frozen=True)
class Noise:
    """Standard normal scores, with a row for each substep."""

    rows: Array

    def begin(self) -> Any:
        """Return what is carried from one substep's noise to the next."""
        return None

    def take(self, carried: Any, row: Array, index: Array) -> tuple[Array, Any]:
        """Return a substep's noise, and what is carried on."""
        return row, carried

    def drive(self, function: Callable[[Array], Any], noise: Array) -> Any:
        """Call a function of uniforms on a substep's noise."""
        return from_scores(function, noise)


class _Uniforms(Noise):
    """The uniforms as they come."""

    def drive(self, function: Callable[[Array], Any], noise: Array) -> Any:
        return function(noise)


@dataclasses.dataclass(frozen=True)
class _AsNeeded(Noise):
    """Scores from the rows of uniforms in turn, for just the slots that have a length.

    If `bridged`, the first row gives their total, and each takes its part of what is left.
    """

    moves: Array
    bridged: bool

    def begin(self) -> Array:
        return jnp.sqrt(jnp.sum(self.moves)) * normal_scores(self.rows[0])

    def take(self, rest: Array, row: Array, index: Array) -> tuple[Array, Array]:
        n_moved = (jnp.cumsum(self.moves) - self.moves)[index]
        place, left = (
            jnp.minimum(n_moved + self.bridged, len(self.rows) - 1),
            jnp.sum(self.moves) - n_moved,
        )
        row = lax.dynamic_index_in_dim(self.rows, place, 0, False, allow_negative_indices=False)
        scores = normal_scores(row)
        if self.bridged:
            scores = rest / left + jnp.sqrt(1 - 1 / left) * scores
        return scores, rest - scores


class Substeps(abc.ABC):
    """The substeps of one interval, and the construction of their noise."""

    def __init__(self, step: Step, count: int, construction: str) -> None:
        self.step, self.count, self.construction = step, count, construction

    @property
    def n_stops(self) -> int:
        """The most times that it may stop for events."""
        return 0

    @abc.abstractmethod
    def at(self, index: Any) -> Step:
        """Return a substep: its start, its length, and the inputs at its start."""

    @abc.abstractmethod
    def scores(self, u: Array) -> Noise:
        """Make normal scores of some uniforms, which have a row for each substep."""

    def noise(self, u: Array) -> Noise:
        """Make the cheapest noise that can `drive` a function of uniforms."""
        return self.scores(u)

    def unless_idle(self, cross: Callable[[Any], Any], start: Any, x: Any) -> Any:
        """Return `cross(start)`, but go on from x itself if no time passes."""
        return unless_idle(self.step, cross(start), x)

    def _visit(self, index: Array, carry: Any, move: Any, stop: Any) -> tuple[Any, Any]:
        return move(carry)

    def cross(
        self, advance: Advance, start: Any, noise: Noise, p: Any, pause: Pause | None = None
    ) -> tuple[Any, Any]:
        """Take every substep. Return the last state, and what was kept of each substep.

        It is a loop, so the program does not grow with their number. Only counts are packed, as
        the search for jumps could not tell floats apart in a stack.
        """

        def turn(carry: Any, at: tuple[Array, Array]) -> tuple[Any, Any]:
            index, row = at

            def move(carry: Any) -> tuple[Any, Any]:
                own, carried = noise.take(carry[1], row, index)
                x, kept = advance(unpack(carry[0]), own, self.at(index))
                return (pack(x, jnp.integer), carried), kept

            def stop(x: Any, n_before: Array) -> Any:
                return x if pause is None else pack(pause(unpack(x), n_before, index), jnp.integer)

            return self._visit(index, carry, move, stop)

        first = vary_like(
            (pack(start, jnp.integer), noise.begin()), (p, start, noise.rows, self.step)
        )
        (end, _), kept = lax.scan(
            turn, first, (jnp.arange(self.count, dtype=jnp.int32), noise.rows)
        )
        return unpack(end), kept


class EqualSubsteps(Substeps):
    """The same number in every interval."""

    def at(self, index: Any) -> Step:
        step = self.step
        time, dt = _start_of(step, index, self.count), step.dt / self.count
        return whole_step(step)._replace(inputs=inputs_within(step, index), time=time, dt=dt)

    def scores(self, u: Array) -> Noise:
        normals = normal_scores(u.ravel()).reshape(u.shape)
        return Noise(brownian_increments(normals, self.count, construction=self.construction))

    def noise(self, u: Array) -> Noise:
        is_turned = self.construction != "forward" and self.count > 1 and u.size > 0
        return self.scores(u) if is_turned else _Uniforms(u)


class SlottedSubsteps(Substeps):
    """Those of a `Schedule`. Only the slots that have a length or an event are paid for."""

    def __init__(self, step: Step, construction: str) -> None:
        self._slots: Slots = as_interval(step).slots
        super().__init__(step, len(self._slots.cuts) - 1, construction)
        self._moves = jnp.diff(self._slots.cuts) * step.dt > 0

    @property
    def n_stops(self) -> int:
        return len(self._slots.spare)

    def at(self, index: Any) -> Step:
        step, (begin, end) = self.step, (self._slots.cuts[index + k] for k in range(2))
        time, dt = _start_of(step, begin, 1), (end - begin) * step.dt
        return whole_step(step)._replace(inputs=inputs_within(step, index), time=time, dt=dt)

    def scores(self, u: Array) -> Noise:
        return _AsNeeded(u, self._moves, self.construction != "forward")

    def unless_idle(self, cross: Callable[[Any], Any], start: Any, x: Any) -> Any:
        """An event may happen even then."""
        return cross(unless_idle(self.step, start, x))

    def _visit(self, index: Array, carry: Any, move: Any, stop: Any) -> tuple[Any, None]:
        x, rest = lax.cond(self._moves[index], lambda: move(carry)[0], lambda: carry)
        if not self.n_stops:
            return (x, rest), None
        stops = functools.reduce(jnp.logical_or, self._slots.events.values())
        n_before = (jnp.cumsum(stops) - stops)[index]
        return (lax.cond(stops[index], lambda: stop(x, n_before), lambda: x), rest), None
