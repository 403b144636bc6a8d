"""Checks of the data's clock against a model. Each speaks only if the model depends on it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax._tracing.dependence import depends_on
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.covariates import tables_in
from sqmc_jax.data.following import usual_interval
from sqmc_jax.data.named import places_of
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.series import Data, describe_row, start_time_of
from sqmc_jax.data.steps import check_follows, scale_of, step_at
from sqmc_jax.filtering.preflight import Bound, explaining
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.forms.feynman_kac import FeynmanKac, lower

_CLOCK = "time dt"
_USUAL_WITHIN = 0.12  # how far intervals may differ and still be of one kind, as months are
# A first interval this many times the longest other is suspect, and surely a mistake.
_LONG, _ABSURD = 20, 1000
_UNEVEN, _STRETCHED = 1.5, 4.5  # an interval over the shortest, and over the usual one


@compiled(1, 2)
def _depends(bound: Bound, fields: list[str], parts: list[str]) -> tuple[()] | None:
    """Return None for no. The answer has no leaves, so it is known under `jit` too."""
    model: Any
    model, steps, state, *_ = bound.prepare()
    p, step, observe = model.params, step_at(steps, 0), model._structure.observe
    x = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), state)

    def results(values: dict[str, Any]) -> list[Any]:
        at, found = step._replace(**values), []
        if "initial" in parts:
            found.append(model.initial(p, jnp.zeros(model.initial_dim), at))
        if "transition" in parts:
            found.append(model.transition(p, x, jnp.zeros(model.transition_dim), at))
        if "observation" in parts:
            found.append(model.initial_log_potential(p, x, at))
            if step.y is None and observe is not None:
                found.append(observe(p, x, jax.random.key(0), at))
        if "potential" in parts:
            found.append(model.log_potential(p, x, x, at))
        return found

    with explaining(steps):
        return () if depends_on(results, {name: getattr(step, name) for name in fields}) else None


def reads(
    model: FeynmanKac,
    data: Data,
    fields: str,
    parts: str = "initial transition observation potential",
) -> bool:
    """Tell whether some parts of a model depend on some fields of a step."""
    return (
        _depends(
            Bound(lower(without_proposal(model)), data).padded(), fields.split(), parts.split()
        )
        is not None
    )


def check_continues(model: FeynmanKac, data: Data, clock: Clock) -> None:
    """Refuse data that is not on the clock of the run that it continues, if that matters."""
    before, fault = clock.origin and clock.origin.scale, None
    if data._ends is not None:
        if before and data._scale and data._scale.kind != "numbers" and data._scale != before:
            fault = f"the state's times were {before}, but these are {data._scale}"
        else:
            check_follows(data, clock)
    elif is_concrete(clock) and clock.spacing is None:
        if np.any(np.sum(clock.time, -1) != clock.n_steps) and reads(model, data, _CLOCK):
            warn(
                "the state does not say how its times were spaced, so steps of 1 follow: give times"
            )
    elif is_concrete(clock) and np.isnan(np.asarray(clock.spacing)).any():
        fault = "the state's times were not evenly spaced, so the steps that follow need times"
    if fault and reads(model, data, _CLOCK):
        raise ValueError(f"{fault}; give Data(..., times=...) on the same clock")


def _sees_totals(model: FeynmanKac, data: Data) -> bool:
    """Tell whether an observation is of a total over its interval."""
    return model._structure.accumulates or reads(model, data, "dt", "observation")


def _check_periods(model: FeynmanKac, data: Data) -> bool:
    """Warn if totals over periods would be taken over the periods before; tell if it did."""
    if not data._notes.periods or not _sees_totals(model, data):
        return False
    uneven = np.ptp(data.dt) > 1e-6 * np.max(data.dt)
    if shifted := bool(uneven or tables_in(data.inputs) or reads(model, data, "time")):
        warn(
            "times holds periods, which are read as their starts, so each row's total is over the "
            "period before its own. Give their ends, as in times=(periods + 1).start_time, and "
            "start_time=periods[0].start_time"
        )
    return shifted


def _check_start(model: FeynmanKac, data: Data) -> None:
    """Speak of a first interval that is unlike the others, as when `start_time` is left out."""
    first, others = np.asarray(data.dt)[0], np.asarray(data.dt)[1:]
    if not (others := others[others > 0]).size:
        return
    if data._notes.start_given:
        is_seen = data.y is not None and is_concrete(data.y) and np.nansum(np.abs(data.y[0])) > 0
        if first == 0 and is_seen and _sees_totals(model, data):
            warn("the first row is at start_time, so the total that it sees is over no time at all")
        return
    has_substeps, longest = model._structure.n_substeps > 0, others.max()
    if has_substeps and first > _ABSURD * longest and first == np.asarray(data.times)[0]:
        raise ValueError(
            f"the model would run for {first:g} from start_time=0 to its first observation, "
            f"but for at most {longest:g} between the others: give Data a start_time"
        )
    usual, dated = np.median(others), bool(data._scale and data._scale.is_dated)
    if np.mean(np.abs(others / usual - 1) < _USUAL_WITHIN) > 0.6:
        is_usual = abs(first / usual - 1) < _USUAL_WITHIN
    else:  # among uneven dates, the default is a mere guess
        is_usual = not dated and others.min() * (1 - _USUAL_WITHIN) < first < longest * (
            1 + _USUAL_WITHIN
        )
    if is_usual or data._notes.start_given is None:
        return
    # Numbers have a natural origin, so a state may well be meant to start some way before the data.
    arbitrary = dated or first > _LONG * longest
    if _sees_totals(model, data) or (
        arbitrary and (has_substeps or reads(model, data, "dt", "initial"))
    ):
        warn(
            f"the first interval is {first:g} long, as start_time was left at its default, but the "
            f"others are about {usual:g}, and this model depends on it: give Data a start_time"
        )


def _check_tied(schedule: Schedule, data: Data) -> None:
    """Speak of a series of totals whose components are missing on their own."""
    for name in schedule.tied if data.y is not None and is_concrete(data.y) else ():
        seen = ~np.isnan(
            np.asarray(data.y).reshape(len(data), -1)[:, places_of(data._columns, name)]
        )
        # It matters only if the component is seen again.
        later = np.cumsum(seen[::-1], axis=0)[::-1] > 0
        for row in np.flatnonzero(seen.any(axis=1) & (~seen & later).any(axis=1))[:1]:
            warn(
                f"only some components of {name!r} are missing at {describe_row(data, row)}. Its "
                "accumulator is emptied as a whole, so their next counts are not taken to include "
                "that row's. If they do, set the whole row to NaN, and add the rest to the next"
            )


def _check_spacing(model: FeynmanKac, data: Data, clock: Clock | None) -> None:
    """Speak of uneven times that the model does not see, or that its substeps are not made for."""
    times, dt = np.asarray(data.times, float), np.asarray(data.dt, float)[1:]
    if data._ends is None or not is_concrete(clock):
        return
    is_late = False
    if clock is not None and np.ndim(clock.n_steps) == 0:
        times = np.append(np.sum(np.asarray(clock.time, float)), times)
        dt = np.append(np.diff(times), [usual_interval(clock, scale_of(data, clock))] * 2)
        is_late = bool(dt[0] > _UNEVEN * dt[-1] and not np.isnan(clock.spacing))  # type: ignore[arg-type]
    if (used := dt[dt > 0]).size < 2 or used.max() <= _UNEVEN * used.min():
        return
    structure, scale, usual = model._structure, scale_of(data, clock), np.median(used)
    k = min(int(np.argmax(np.diff(times))), len(times) - 2)
    gap = f"{times[k + 1] - times[k]:g} from {scale.show(times[k])} to {scale.show(times[k + 1])}"
    if structure.n_substeps and structure.schedule.max_dt is None:
        is_regular = np.mean(np.abs(used / usual - 1) < _USUAL_WITHIN) > 0.6
        if is_regular and np.diff(times).max() > _STRETCHED * usual:
            remedy = "give max_dt in its place" if structure.takes_max_dt else "raise it"
            warn(
                f"most intervals are {usual:g} long, but one is {gap}. It gets the same "
                f"n_substeps, {structure.n_substeps}, which may be far too few: {remedy}, or add "
                "the rows that are left out, as NaN"
            )
    elif (
        not structure.n_substeps
        and (is_late or not scale.is_trading_days(times))
        and not reads(model, data, _CLOCK)
    ):
        warn(
            f"the times are uneven, with {gap}, but the model reads neither step.dt nor "
            "step.time, so it takes one step a row: add the rows that are left out, as NaN, "
            "or use step.dt; or leave out times if that is meant"
        )


def check_times(model: FeynmanKac, data: Data, clock: Clock | None) -> None:
    """Speak of known times that would be read otherwise than the user is likely to mean."""
    if not is_concrete((data.times, data.dt)):
        return
    schedule, scale = model._structure.schedule, scale_of(data, clock)
    if (
        clock is None
        and not data._notes.is_unit
        and (fault := schedule.missed(scale, start_time_of(data)))
    ):
        raise ValueError(fault)
    if clock is None or data._ends is not None:
        schedule.check_ties(scale, np.asarray(data.times, float))
    _check_tied(schedule, data)
    _check_spacing(model, data, clock)
    if not _check_periods(model, data) and clock is None:
        _check_start(model, data)
    has_substeps = model._structure.n_substeps > 0
    if data._notes.unread_gaps and (has_substeps or reads(model, data, "dt")):
        warn(
            "y's dates are unevenly spaced, but as they were not given as times every interval is "
            "1: give Data(y, times=y.index, time_unit=...), or y.to_numpy() if that is meant"
        )
    repeats = np.flatnonzero(np.asarray(data.dt)[1:] == 0) + 1
    if repeats.size and not has_substeps and not reads(model, data, _CLOCK, "transition"):
        warn(
            f"times repeat at step {repeats[0]}, but the model's transition does not read step.dt, "
            "so the state moves although no time passes"
        )
