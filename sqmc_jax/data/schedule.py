"""Substeps that differ from one interval to the next, and the events between them.

An interval is cut into equal parts, and again at each event. A compiled program has room for the
most slots that any interval can need, and skips those that a shorter one leaves empty.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import warn
from sqmc_jax.data.clock import difference, split_time
from sqmc_jax.data.conversion import check_values, to_floats
from sqmc_jax.data.dates import Dates, read_dates
from sqmc_jax.data.times import Scale

_SLACK = 1e-4  # of a substep: what rounding may add to an interval
_ROUNDING = 1e-14  # of a time, as sums in double precision leave it
_MOST_SLOTS = 2**26  # in all the intervals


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
        """Return them as `step.time` counts."""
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
    """What a model asks of its steps.

    Attributes:
        max_dt: The longest substep, or None for the same number in every interval.
        events: By name, the times at which the substeps must stop.
        tied: The columns after whose observation some accumulator is emptied.
        n_past: How many earlier observations each step is to have.
    """

    max_dt: float | None = None
    events: tuple[tuple[str, Instants], ...] = ()
    tied: tuple[Any, ...] = ()
    n_past: int = 0

    @property
    def has_slots(self) -> bool:
        """Whether the substeps differ between intervals."""
        return self.max_dt is not None or bool(self.events)

    def n_parts(self, dt: Any, n_substeps: int, xp: Any = np) -> Any:
        """Return the number of equal parts of each interval."""
        if self.max_dt is None:
            return xp.full(xp.shape(dt), n_substeps)
        return xp.maximum(xp.ceil(dt / self.max_dt * (1 - 1e-6) - _SLACK), 1).astype(int)

    def event_times(self, scale: Scale) -> dict[str, np.ndarray]:
        """Return each event's times on a clock."""
        return {name: x.on(f"the times of event {name!r}", scale) for name, x in self.events}

    def all_times(self, scale: Scale) -> np.ndarray:
        """Return those of all the events, sorted."""
        return np.unique(np.concatenate([[], *self.event_times(scale).values()]))

    def missed(self, scale: Scale, start: float) -> str | None:
        """Tell of an event that a run from this time would miss."""
        for name, times in self.event_times(scale).items():
            if (early := times[times < start - _ROUNDING * max(abs(start), 1)]).size:
                return (
                    f"event {name!r} at {scale.show(early.min())} is {start - early.min():g} "
                    f"before start_time, {scale.show(start)}, so it would never happen: start "
                    "earlier, or put it into `initial`"
                )
        return None

    def check_ties(self, scale: Scale, rows: np.ndarray) -> None:
        """Warn of an event that only rounding, in either precision, puts after a row."""
        for name, times in self.event_times(scale).items():
            times = times[times > rows[0]]
            row = rows[np.searchsorted(rows, times, "right") - 1]
            near = (times - row < _ROUNDING * np.abs(row)) | (
                (np.float32(times) == row) & (row % 1 > 0)
            )
            for k in np.flatnonzero(near & (times > row))[:1]:
                warn(
                    f"event {name!r} at {times[k]:.17g} comes after the row at {row[k]:.17g}, so "
                    "that row does not see it. If one time is meant, round both alike"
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


def _since(events: np.ndarray, times: Array) -> Array:
    """Return by time and event how long after the one the other comes. Its sign is exact."""
    return difference(jnp.asarray(split_time(events), float)[:, None], times[..., None])


def on_events(events: np.ndarray, times: Array, slack: Array) -> Array:
    """Move split times that were worked out, and not given, to any event within their error."""
    if not events.size:
        return times
    gaps = jnp.abs(_since(events, times))
    nearest = jnp.asarray(split_time(events), float)[:, jnp.argmin(gaps, axis=1)]
    return jnp.where(jnp.min(gaps, axis=1) <= slack, nearest, times)


def _event_slots(
    times: np.ndarray, longest: float, edges: Array, *, fresh: bool
) -> tuple[Array, Array, Array, Array]:
    """Return for each interval some events' places in `times`, and how far into it they fall.

    Also which of them are its own, and whether it has more. `edges` has the start and each end.
    """
    reach = np.searchsorted(times, times + longest * (1 + 4 * _SLACK), "right")
    width = int(np.max(reach - np.arange(len(times))))
    since, lengths = _since(times, edges), difference(edges[:, 1:], edges[:, :-1])
    reached = lax.cummax(jnp.sum(since <= 0, axis=1))
    if fresh:  # its start may have been worked out from its first interval
        slack = 2 * jnp.finfo(edges.dtype).eps * lengths[0] + _ROUNDING * jnp.abs(edges[0, 0])
        reached = reached.at[0].set(jnp.sum(since[0] < -slack))
    places = reached[:-1, None] + np.arange(width)
    own, places = places < reached[1:, None], jnp.minimum(places, len(times) - 1)
    shares = (
        jnp.take_along_axis(since[:-1], places, 1) / jnp.where(lengths > 0, lengths, 1)[:, None]
    )
    return places, jnp.clip(shares, 0, 1), own, jnp.diff(reached) > width


def slots_of(
    schedule: Schedule,
    n_substeps: int,
    longest: float,
    scale: Scale,
    edges: Array,
    dt: Array,
    *,
    fresh: bool,
) -> Slots:
    """Cut up intervals of at most `longest`. Only a `fresh` run has the events at its start."""
    dt, edges = lax.stop_gradient((dt, edges))
    if schedule.max_dt and len(dt) * (count := longest / schedule.max_dt) > _MOST_SLOTS:
        raise ValueError(
            f"max_dt={schedule.max_dt:g} cuts an interval into {count:.3g} substeps, which is too "
            "many: it is in the units of the data's times"
        )
    most, wanted = int(schedule.n_parts(longest, n_substeps)), schedule.n_parts(dt, n_substeps, jnp)
    parts, index = jnp.minimum(wanted, most)[:, None], np.arange(1, most + 1)
    cuts, overflows = jnp.where(index < parts, index / parts, 1), wanted > most
    by_name = schedule.event_times(scale)
    events = {name: jnp.zeros(cuts.shape, bool) for name in by_name}
    if (times := schedule.all_times(scale)).size:
        places, shares, own, crowded = _event_slots(times, longest, edges, fresh=fresh)
        nearest = jnp.round(shares * parts)
        on_grid = jnp.where(nearest < parts, nearest / parts, 1)
        shares = jnp.where(jnp.abs(shares - on_grid) < 4 * jnp.finfo(dt.dtype).eps, on_grid, shares)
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
