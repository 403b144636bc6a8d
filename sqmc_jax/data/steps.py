"""The view of the data that a model gets at one step."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import check_storage, is_concrete
from sqmc_jax._support.numerics import blanked, two_sum
from sqmc_jax.data.clock import Clock, Origin, common_interval, difference
from sqmc_jax.data.covariates import check_covers, is_table, tables_in, values_at
from sqmc_jax.data.dates import same_day_of_month
from sqmc_jax.data.past import has_gaps
from sqmc_jax.data.resolution import check_resolved
from sqmc_jax.data.schedule import Schedule, Slots, due, on_events, slots_of
from sqmc_jax.data.series import Data, seen_in
from sqmc_jax.data.times import Scale

_CALENDAR = 1.1  # by which a gap between dates may grow as it is rounded to whole months
Stacked = TypeVar("Stacked")  # steps, alone or beside other series


class Step(NamedTuple):
    """What the model functions know at one step.

    Attributes:
        t: The index of the step, from 0.
        y: Its observation, NaN where missing; None if the data has no observations.
        inputs: Its slice of `Data.inputs`.
        time: Its time.
        dt: The time since the previous observation, or since `start_time`.
        level: The level of an `ObservedDiffusion` at the start of the interval, if tracked.
        past: For a model with `n_past`, that many earlier observations, newest first.

    Example:
        >>> import sqmc_jax as sq
        >>> clock = sq.StateSpaceModel(
        ...     initial=lambda p, step: step.dt,
        ...     transition=lambda p, x, step: step.dt,
        ...     observation=lambda p, x, step: sq.dist.Normal(x),
        ... )
        >>> sq.simulate(jax.random.key(0), clock, sq.Data(None, times=[1, 3, 7]))[0].tolist()
        [1.0, 2.0, 4.0]
    """

    t: Array
    y: PyTree
    inputs: PyTree
    time: Array
    dt: Array
    level: PyTree = None
    past: PyTree = None


class Interval(NamedTuple):
    """A `Step` of a model with substeps.

    Attributes:
        within: The values of its covariates at the start of each substep, or None.
        start: The time of the step before, exactly as that step has it.
        idle: Whether no time passes. It is apart from `dt`, as a model that skips such a step
            does not thereby depend on the clock.
        slots: Its substeps, if they are not the same equal ones in every interval.
        due: By column, whether the accumulators that are tied to it are to be emptied.
    """

    t: Array
    y: Any
    inputs: Any
    time: Array
    dt: Array
    level: Any
    within: Any = None
    start: Any = None
    idle: Any = None
    slots: Any = None
    due: Any = None
    past: Any = None


def as_interval(step: Any) -> Interval:
    """Fill in what a plain step, or a saved one of format 2, lacks."""
    step = Interval(**step._asdict())
    if step.start is not None:
        return step
    return step._replace(start=step.time - step.dt, idle=step.dt == 0)


def inputs_within(step: Any, substep: Any) -> Any:
    """Return the inputs at the start of a substep."""
    if (step := Interval(**step._asdict())).within is None:
        return step.inputs

    def pick(within: Any, whole: Any) -> Any:
        return whole if within is None else within[substep]

    return jax.tree.map(pick, step.within, step.inputs, is_leaf=lambda x: x is None)


def _read_inputs(inputs: Any, times: Array, back: Array, others: Callable[[Any], Any]) -> Any:
    def read(part: Any) -> Any:
        if not is_table(part):
            return others(part)
        return values_at(part, times if part._steps is None else part._steps, back)

    return jax.tree.map(read, inputs, is_leaf=is_table)


def check_covariates(data: Data, clock: Clock | None, n_substeps: int, schedule: Schedule) -> None:
    """Check that covariates cover the steps and any substeps, and are not too fine for those."""
    if not (tables := tables_in(data.inputs)) or not is_concrete((data.times, data.dt, clock)):
        return
    times, scale = np.asarray(data.times, float), scale_of(data, clock)
    start = times[0] - np.asarray(data.dt, float)[0]
    if clock is not None:
        start = np.asarray(clock.time, float).sum()
        if data._ends is None:
            times = start + times * (1 if clock.spacing is None else float(clock.spacing))
    if np.isnan(times[0]):
        raise ValueError(
            "the state's times were not evenly spaced, so Covariates need the data's times"
        )
    for table in tables:
        check_covers(table, start if n_substeps else times[0], times[-1], scale)
        if n_substeps:
            edges = np.append(start, times)
            check_resolved(table, edges, schedule.n_parts(np.diff(edges), n_substeps), scale)


def check_follows(data: Data, clock: Clock) -> None:
    """Refuse times that come before those of the run that they continue."""
    if data._ends is not None and is_concrete((data._ends, clock)):
        first, last = (np.asarray(parts, np.float64).sum() for parts in (data._ends[0], clock.time))
        if first < last - 1e-15 * abs(last):
            ends, has = map(scale_of(data, clock).show, (last, first))
            raise ValueError(f"times must increase, but state ends at {ends} and data has {has}")


def _start(data: Data, times: Array, dt: Array, length: Any) -> Clock:
    """Return the clock after a first stretch."""
    y_shape = None if data.y is None else data.y.shape[1:]
    origin, n_steps = Origin(data._scale, y_shape, data.inputs is not None), jnp.int32(length)
    day = jnp.zeros(2) if data._days is None else jnp.asarray(data._days[1], float)
    if data._ends is None:
        return Clock(n_steps, jnp.pad(times[-1:], (0, 2)), jnp.ones(()), day, origin)
    place = np.arange(len(dt) + 1)
    used = jnp.where(length > 1, (place > 0) & (place < length), place % len(dt) == 0)
    spacing = common_interval(jnp.append(dt, 1), used)
    return Clock(n_steps, jnp.asarray(data._ends[1], float), spacing, day, origin)


def _tick_on(clock: Clock, n_steps: int, length: Any) -> tuple[Array, Array, Clock]:
    """Return split times, intervals and the clock for steps that keep the spacing so far."""
    dt = jnp.full(n_steps, 1.0 if clock.spacing is None else clock.spacing)
    elapsed = jnp.minimum(jnp.arange(1, n_steps + 1), length) * dt + clock.time[1]
    parts = jnp.stack([*two_sum(clock.time[0], elapsed), jnp.full_like(dt, clock.time[2])])
    return parts, dt, clock._replace(time=parts[:, -1])


def _follow(clock: Clock, data: Data, dt: Array, length: Any) -> tuple[Array, Clock]:
    """Return the intervals and the clock for data with times of its own."""
    gap, after = difference(jnp.asarray(data._ends[0], float), clock.time), {}
    if data._days is not None and data._scale is not None and clock.day is not None:
        days, months = jnp.asarray(data._days, float), data._scale.months
        whole = same_day_of_month(jnp, clock.day, days[0])
        gap, after["day"] = jnp.where(whole, jnp.round(gap * months) / months, gap), days[1]
    dt = dt.at[0].set(jnp.where(abs(gap) <= 1e-15 * abs(clock.time[0]), 0, gap))
    if clock.spacing is not None:
        before = jnp.where(clock.n_steps > 1, clock.spacing, dt[0])
        after["spacing"] = common_interval(jnp.append(before, dt), np.arange(len(dt) + 1) <= length)
    return dt, clock._replace(time=jnp.asarray(data._ends[1], float), **after)  # type: ignore[arg-type]


def _whole(parts: Array) -> Array:
    """Undo `split_time`, in the working precision."""
    return parts[0] + (parts[1] + parts[2])


def steps_of(
    data: Data,
    clock: Clock | None = None,
    n_substeps: int = 0,
    length: Any = None,
    schedule: Schedule = Schedule(),  # noqa: B008
) -> tuple[Step, Clock]:
    """Return all steps, stacked, that follow `clock`, and the clock after them.

    With substeps, each is an `Interval`. If the data is padded, `length` is that of its own rows.
    """
    length, before = len(data) if length is None else length, clock
    t = jnp.arange(len(data), dtype=jnp.int32)
    times, dt = jnp.asarray(data.times, float), jnp.asarray(data.dt, float)
    parts = jnp.stack([times, 0 * times, 0 * times])
    if clock is None:
        clock, start = _start(data, times, dt, length), times[0] - dt[0]
        time = jnp.pad(start[None], (0, 2))
        for exact in (data._ends or ())[2:]:
            time = jnp.asarray(exact, float)
    else:
        t, time = t + clock.n_steps, jnp.asarray(clock.time, float)
        if data._ends is None:
            parts, dt, clock = _tick_on(clock._replace(time=time), len(data), length)
            slack = 4 * jnp.finfo(dt.dtype).eps * jnp.cumsum(dt)
            parts = on_events(schedule.all_times(scale_of(data, clock)), parts, slack)
            times, clock = parts[0], clock._replace(time=parts[:, -1])
        else:
            dt, clock = _follow(clock._replace(time=time), data, dt, length)
        clock = clock._replace(n_steps=t[0] + length)
    y = None if data.y is None else jnp.asarray(data.y, float)
    steps: Any = Step(t, y, _read_inputs(data.inputs, parts, 0 * dt, jnp.asarray), times, dt)
    if not n_substeps:
        return steps, clock
    slots, shares = None, jnp.arange(n_substeps, -1, -1) / n_substeps
    if schedule.has_slots:
        ends = parts if data._exact is None else jnp.asarray(data._exact, float).T
        slots = _slots(data, before, schedule, n_substeps, jnp.c_[time, ends], dt)
        shares = 1 - slots.cuts
    within = None
    if tables_in(data.inputs):
        check_storage("the covariates at every substep", 32 * len(data) * shares.shape[-1])
        within = _read_inputs(data.inputs, parts, dt[:, None] * shares[..., :-1], lambda _: None)
        if slots is not None and schedule.events:
            back = dt[:, None] * shares[..., 1:]
            slots = slots._replace(at_ends=_read_inputs(data.inputs, parts, back, lambda _: None))
    pending = (before and before.pending) or {}
    owed = {x: due(seen_in(data, x), dt == 0, pending.get(x, True)) for x in schedule.tied}
    if owed:
        clock = clock._replace(pending={x: after[length - 1] for x, (_, after) in owed.items()})
    owing = {column: now for column, (now, _) in owed.items()} or None
    starts = jnp.append(_whole(time), times[:-1])
    steps = Interval(t, y, steps.inputs, times, dt, None, within, starts, dt == 0, slots, owing)
    return steps, clock


def scale_of(data: Data, clock: Clock | None) -> Scale:
    """Return what `step.time` counts. Data with no times goes on with the run that it continues."""
    inherited = clock.origin.scale if clock and clock.origin and data._ends is None else None
    return inherited or data._scale or Scale()


def _slots(
    data: Data, clock: Clock | None, schedule: Schedule, n_substeps: int, edges: Array, dt: Array
) -> Slots:
    if (hints := data._known).first is None:
        raise TypeError(
            "max_dt and events need to know the longest interval, but the times are traced: make "
            "the Data outside jit or vmap"
        )
    longest, scale = max(hints.first, hints.longest), scale_of(data, clock)
    return slots_of(schedule, n_substeps, longest, scale, edges, dt, fresh=clock is None)


def with_hints(data: Data, clock: Clock | None, schedule: Schedule) -> Data:
    """Return data with just the hints that a model needs, so that programs are shared."""
    data = data._with_hints(has_gaps=has_gaps(data, clock) if schedule.n_past else None)
    if not schedule.has_slots:
        return data._with_hints(first=0.0, longest=0.0)
    first, longest = data._known.first, data._known.longest
    if first is None:
        return data
    if clock is not None and is_concrete((clock, data._ends)):
        if data._ends is not None:
            first = float(np.sum(data._ends[0]) - np.asarray(clock.time, float).sum())
        elif clock.spacing is not None:
            first = longest = float(np.nan_to_num(clock.spacing, nan=1.0))
        first = max(first, 0) * (_CALENDAR if scale_of(data, clock).months else 1)
    longest = max(first, longest)
    if schedule.max_dt is not None:
        longest = min(longest, 1e15 * schedule.max_dt)  # which is refused, but fits an integer
        longest = float(schedule.n_parts(longest, 1)) * schedule.max_dt
    data = data._with_hints(first=longest, longest=longest)
    data._scale = scale_of(data, clock)
    return data


def widened(steps: Any, like: Any) -> Any:
    """Return known steps with at least as many slots as some others. The new ones are empty."""
    if getattr(steps, "slots", None) is None or getattr(like, "slots", None) is None:
        return steps
    spare, equal = (
        max(b - a, 0)
        for a, b in zip(
            *(
                (x.slots.spare.shape[1], x.slots.cuts.shape[1] - x.slots.spare.shape[1])
                for x in (steps, like)
            ),
            strict=True,
        )
    )

    def pad(tree: Any, count: int, mode: Any) -> Any:
        return jax.tree.map(
            lambda x: np.pad(x, [(0, 0), (0, count), *[(0, 0)] * (x.ndim - 2)], mode), tree
        )

    slots = steps.slots
    cuts, at_ends, within = pad((slots.cuts, slots.at_ends, steps.within), spare + equal, "edge")
    events, rows = pad(slots.events, spare + equal, "constant"), pad(slots.spare, spare, "constant")
    return steps._replace(within=within, slots=Slots(cuts, events, at_ends, rows, slots.overflows))


def unless_overflowing(steps: Any, series: Any) -> Any:
    """Blank some series by step, from the first interval that needs more slots than it has."""
    if (slots := getattr(steps, "slots", None)) is None:
        return series
    return jax.vmap(blanked)(jnp.cumsum(slots.overflows) > 0, series)


def step_at(steps: Stacked, index: int | slice | Array | np.ndarray) -> Stacked:
    """Pick one step, or a stretch, from stacked ones."""
    return jax.tree.map(lambda series: series[index], steps)
