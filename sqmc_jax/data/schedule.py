"""Substeps that differ from one interval to the next, and the events between them.

An interval is cut into equal parts, and again at each event. A compiled program has room for the
most slots that any interval can need, and skips those that a shorter one leaves empty.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax.data.clock import difference, split_time
from sqmc_jax.data.conversion import check_values, to_floats
from sqmc_jax.data.dates import Dates, read_dates
from sqmc_jax.data.times import Scale

_SLACK = 1e-4  # of a substep: what rounding may add to an interval, or move an event by


@dataclasses.dataclass(frozen=True)
class Instants:
    """Times that are part of a model, as numbers or as dates."""

    numbers: tuple[float, ...] = ()
    dates: tuple[tuple[str, ...], tuple[str, ...], bool] | None = None
    durations: tuple[int, ...] | None = None  # in nanoseconds

    @classmethod
    def read(cls, what: str, times: Any) -> "Instants":
        """Read a user's times."""
        if isinstance(times, cls):
            return times
        if (dates := read_dates(what, times)) is None:
            check_values(what, values := np.ravel(to_floats(what, times)), allow_nan=False)
            found = cls(tuple(values.tolist()))
        elif (values := np.ravel(dates.values)).dtype.kind == "m":
            found = cls(durations=tuple(values.astype("m8[ns]").astype(np.int64).tolist()))
        else:
            utc, wall_clock = (tuple(np.ravel(x).astype(str).tolist()) for x in dates[:2])
            found = cls(dates=(utc, wall_clock, dates.zoned))
        if len(np.unique(values)) < len(values):
            raise ValueError(f"{what} repeats a time")
        return found

    def on(self, what: str, scale: Scale) -> np.ndarray:
        """Give them as `step.time` counts."""
        if self.dates is not None:
            utc, wall_clock = (np.array(x, "M8") for x in self.dates[:2])
            return scale.count(what, Dates(utc, wall_clock, self.dates[2]))
        if self.durations is not None:
            values = np.array(self.durations, "m8[ns]")
            return scale.count(what, Dates(values, values, False))
        if self.numbers and scale.is_dated:
            raise ValueError(f"{what} holds numbers, but the data's times are dates")
        return np.array(self.numbers)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """What a model asks of its intervals.

    Attributes:
        max_dt: The longest substep, or None for the same number in every interval.
        events: By name, the times at which the substeps must stop.
        tied: The columns after whose observation some accumulator is emptied.
    """

    max_dt: float | None = None
    events: tuple[tuple[str, Instants], ...] = ()
    tied: tuple[Any, ...] = ()

    @property
    def has_slots(self) -> bool:
        """Whether the substeps differ between intervals."""
        return self.max_dt is not None or bool(self.events)

    def n_parts(self, dt: Any, n_substeps: int, xp: Any = np) -> Any:
        """Give the number of equal parts of each interval."""
        if self.max_dt is None:
            return xp.full(xp.shape(dt), n_substeps)
        return xp.maximum(xp.ceil(dt / self.max_dt * (1 - 1e-6) - _SLACK), 1).astype(int)

    def event_times(self, scale: Scale) -> dict[str, np.ndarray]:
        """Give each event's times on a clock."""
        return {name: x.on(f"the times of event {name!r}", scale) for name, x in self.events}

    def check_start(self, scale: Scale, start: float, dt: float) -> None:
        """Refuse an event that a run from this time, whose first interval is `dt`, would miss."""
        for name, times in self.event_times(scale).items():
            if (early := times[times < start - _SLACK * dt]).size:
                raise ValueError(
                    f"event {name!r} is {start - early.min():g} before start_time, so it "
                    "would never happen: start earlier, or put it into `initial`"
                )


class Slots(NamedTuple):
    """An interval's substeps. A slot may have no length.

    Attributes:
        cuts: Where each begins and the last ends, as shares of the interval.
        events: By name, whether the event happens at the end of each.
        at_ends: The values of the covariates there, if there are events.
        spare: An empty array, with a row for each slot that an event may take.
        overflows: Whether the interval needs more slots than were compiled.
    """

    cuts: Array
    events: dict[str, Array]
    at_ends: Any
    spare: Array
    overflows: Array


def _event_slots(
    times: np.ndarray, longest: float, start: Array, ends: Array, *, fresh: bool
) -> tuple[Array, Array, Array, Array]:
    """Give for each interval some events' places in `times`, and how far into it they fall.

    Also which of them are its own, and whether it has more. `ends` counts from `start`.
    """
    width = int(
        np.max(
            np.searchsorted(times, times + longest * (1 + 4 * _SLACK), "right")
            - np.arange(len(times))
        )
    )
    since = difference(jnp.asarray(split_time(times), float), start)
    begins = jnp.append(0, ends[:-1])
    slack = (
        _SLACK * min(longest, np.diff(times).min(initial=np.inf)) + 4 * jnp.finfo(float).eps * ends
    )
    reached = lax.cummax(jnp.sum(since <= (ends + slack)[:, None], axis=1))
    before = jnp.append(0 if fresh else jnp.sum(since <= slack[0]), reached[:-1])
    places = before[:, None] + np.arange(width)
    own, places = places < reached[:, None], jnp.minimum(places, len(times) - 1)
    shares = (since[places] - begins[:, None]) / jnp.where(ends > begins, ends - begins, 1)[:, None]
    return places, jnp.clip(shares, 0, 1), own, reached - before > width


def slots_of(
    schedule: Schedule,
    n_substeps: int,
    longest: float,
    scale: Scale,
    start: Array,
    dt: Array,
    ends: Array,
    *,
    fresh: bool,
) -> Slots:
    """Cut up intervals of at most `longest`. Only a `fresh` run has the events at its start."""
    dt, ends = lax.stop_gradient((dt, ends))
    most, wanted = int(schedule.n_parts(longest, n_substeps)), schedule.n_parts(dt, n_substeps, jnp)
    parts, index = jnp.minimum(wanted, most)[:, None], np.arange(1, most + 1)
    cuts, overflows = jnp.where(index < parts, index / parts, 1), wanted > most
    by_name = schedule.event_times(scale)
    events = {name: jnp.zeros(cuts.shape, bool) for name in by_name}
    if (times := np.unique(np.concatenate([[], *by_name.values()]))).size:
        places, shares, own, crowded = _event_slots(times, longest, start, ends, fresh=fresh)
        nearest = jnp.round(shares * parts)
        on_grid = jnp.where(nearest < parts, nearest / parts, 1)
        shares = jnp.where(jnp.abs(shares * parts - nearest) < math.sqrt(_SLACK), on_grid, shares)
        cuts = jnp.hstack([cuts, jnp.where(own, shares, 1)])
        order, overflows = jnp.argsort(cuts, axis=1, stable=True), overflows | crowded
        cuts = jnp.take_along_axis(cuts, order, axis=1)
        for name, its in by_name.items():
            happens = jnp.hstack([events[name], own & jnp.asarray(np.isin(times, its))[places]])
            events[name] = jnp.take_along_axis(happens, order, axis=1)
    spare = jnp.zeros((len(dt), cuts.shape[1] - most, 0))
    return Slots(jnp.pad(cuts, ((0, 0), (1, 0))), events, None, spare, overflows)


def due(seen: Array, idle: Array, pending: Any) -> tuple[Array, Array]:
    """Tell before which steps, and after which, a total has been seen and not yet emptied.

    `pending` says that of the time before the first. A step of no time empties nothing.
    """
    place = jnp.arange(len(seen))
    last_seen = lax.cummax(jnp.where(seen, place, jnp.where(pending, -1, -2)))
    after = last_seen >= lax.cummax(jnp.where(idle, -1, place))
    return jnp.append(pending, after[:-1]), after
