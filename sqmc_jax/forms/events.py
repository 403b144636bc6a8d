"""Events: moves between compartments that happen at given times, as a vaccination day does."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.aliases import Times
from sqmc_jax.data.schedule import Instants
from sqmc_jax.data.steps import Step
from sqmc_jax.forms.feynman_kac import Function
from sqmc_jax.forms.flows import check_ends, shapes_of_ends
from sqmc_jax.forms.individuals import Arrays, Moves, as_floats, by_stage, fitted
from sqmc_jax.forms.routes import Straight
from sqmc_jax.kernels.flows import take_from
from sqmc_jax.kernels.normal import normal_scores


@dataclasses.dataclass(frozen=True)
class Event:
    """A move that happens once at each of some times, and before an observation at the same time.

    Attributes:
        source: The compartment that they leave, or None for arrivals from outside.
        target: The compartment that they enter, or None if they leave the system.
        times: Numbers, or dates if the data's times are dates.
        share: `(p, x, step)`: the chance that each individual of the source moves. Or else
        count: `(p, x, step)`: how many do, to the nearest whole number; all, if there are fewer.

    Example:
        >>> Event("S", "V", times=[10, 20], share=lambda p, x, step: 0.4).source
        'S'
    """

    source: str | None
    target: str | None
    times: Times
    share: Function | None = None
    count: Function | None = None

    def __post_init__(self) -> None:
        check_ends("an Event", self.source, self.target)
        if (self.share is None) == (self.count is None):
            raise ValueError("an Event needs exactly one of share and count")
        if not callable(size := self.count if self.share is None else self.share):
            raise TypeError(f"an Event's share or count must be a function, got {size!r}")
        if self.source is None and self.count is None:
            raise ValueError("an Event with no source needs a count, as there is nothing to share")
        object.__setattr__(self, "times", Instants.read("an Event's times", self.times))


def _in_proportion(count: Array, stages: list[Array], u: Array) -> list[Array]:
    """Share a count among the stages by systematic sampling, so each gets its part on average."""
    taken, left, present = list[Array](), count, sum(stages[1:], stages[0])
    share, so_far = count / jnp.maximum(present, 1), jnp.zeros_like(present)
    for own in stages:
        so_far += own
        fair = jnp.floor(share * so_far + u).astype(int) - (count - left)
        taken.append(jnp.clip(fair, left - (present - so_far), jnp.minimum(own, left)).clip(0))
        left -= taken[-1]
    return taken


class Happening:
    """The part that makes one event happen."""

    def __init__(self, name: str, event: Event, p: Any, state: Arrays, step: Step) -> None:
        self._name, self._event, what = name, event, f"event {name!r}"
        self.shape = Straight(what, *shapes_of_ends(what, event, state)).shape
        self._kind = "count" if event.share is None else "share"
        size = getattr(event, self._kind)(p, as_floats(state), step)
        self._size = fitted(f"the {self._kind} of {what}", size, self.shape)
        self._stages = [] if event.source is None else by_stage(state, event.source)
        self._n_rows = len(self._stages) if event.share else int(len(self._stages) > 1)
        self.dim = self._n_rows * math.prod(self.shape)

    def faults(self) -> dict[str, Array]:
        """Tell what is wrong with its size, as far as that is not NaN."""
        what = f"the {self._kind} of event {self._name!r}"
        if self._event.share is None:
            return {f"{what} must not be negative": jnp.any(self._size < 0)}
        return {f"{what} must lie between 0 and 1": jnp.any((self._size < 0) | (self._size > 1))}

    def _taken(self, u: Array) -> list[Array]:
        size = jnp.broadcast_to(self._size, self.shape)
        if self._event.share is not None:
            counts = take_from(jnp.stack(self._stages), normal_scores(u), size, 1 - size)[1]
            return list(jnp.unstack(counts))
        count = jnp.round(size).astype(int)
        if self._stages:
            count = jnp.minimum(count, sum(self._stages[1:], self._stages[0]))
        taken = _in_proportion(count, self._stages, u[0]) if self._n_rows else [count]
        return [jnp.where(size >= 0, own, -1) for own in taken]

    def __call__(self, u: Array, state: Arrays, counted: Any) -> Arrays:
        moves, event = Moves(state), self._event
        for stage, count in enumerate(self._taken(u.reshape(self._n_rows, *self.shape))):
            moves.watch(count)
            if event.source is not None:
                moves.take(event.source, count, stage)
            for name in [event.target] * (event.target is not None) + [self._name] * (
                self._name in counted
            ):
                moves.add(name or "", count)
        return moves.made()
