"""Smoothing with a lag: the law of a state given some further steps, from a window of clouds.

An earlier cloud is weighed again, each particle by its descendants in the newest one. That needs no
density, and memory only for the window.

References:
    Kitagawa and Sato (2001), Monte Carlo smoothing and self-organising state-space model; Olsson,
    Cappé, Douc and Moulines (2008) for the balance of bias and variance.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import check_storage, is_concrete, is_eager
from sqmc_jax._support.compiling import compiled
from sqmc_jax.data.padding import placed_like, resized, room_for
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud, move_particle_axis, reported
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.record import Fields, Recording
from sqmc_jax.forms.feynman_kac import FeynmanKac, lower
from sqmc_jax.kernels.gather import take
from sqmc_jax.results import FilterResult, FilterState
from sqmc_jax.smoothing.lags import FIRST_WINDOW, WIDENING, Choice, Tally, choose, halves, ladder
from sqmc_jax.smoothing.result import SmoothingResult, effective_number, unless_failed


class Window(NamedTuple):
    """The last clouds, each in the slot of its step modulo their number, as (slots, ..., N).

    Attributes:
        shown: What results show of each particle, as one vector.
        before: The same of its parent.
        order: What sorts each component, if quantiles are wanted.
        lines: The ancestor there of each particle of the newest cloud.
        weights: Those of the newest cloud.
        n_steps: The steps that it has seen.
        began: The steps of the series before the latest stretch.
        variances: At each lag that a step has had.
        tally: What tells the best lag.
        lag: The user's, or -1.
    """

    shown: Array
    before: Array
    order: Array | None
    lines: Array
    weights: Array
    n_steps: Array
    began: Array
    variances: Array
    tally: Tally
    lag: Array


class Row(NamedTuple):
    """The law of one step. Its `covariance` is with the step before."""

    mean: Array
    variance: Array
    covariance: Array
    quantiles: Array | None
    n_distinct: Array


def _as_vectors(shown: Any) -> Array:
    return jnp.concatenate(
        [x.reshape(-1, x.shape[-1]).astype(float) for x in jax.tree.leaves(shown)]
    )


def _shaped(like: Any, vectors: Array | None) -> Any:
    """Undo `_as_vectors` on the last axis, for the shapes of one particle."""
    if vectors is None:
        return None
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vectors, np.cumsum([math.prod(x.shape) for x in leaves])[:-1], axis=-1)
    shaped = (x.reshape(*x.shape[:-1], *own.shape) for x, own in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


@dataclasses.dataclass(frozen=True)
class Lagged(Recording):
    """Records at each step the law of the step each of some `lags` before."""

    lags: tuple[int, ...]
    levels: tuple[float, ...] | None

    @property
    def is_light(self) -> bool:
        return False

    def init(self, model: FeynmanKac, cloud: Cloud, step: Step) -> Window:
        (size, n), slots = _as_vectors(reported(model, cloud.particles)).shape, self.lags[-1] + 1
        check_storage("the window", 12 * slots * size * n)
        values, none = jnp.zeros((slots, size, n)), jnp.zeros((), jnp.int32)
        order = None if self.levels is None else jnp.zeros(values.shape, jnp.int32)
        lines, variances = (
            jnp.zeros((slots, n), jnp.int32),
            jnp.zeros((slots, len(self.lags), size)),
        )
        tally = Tally(*[variances[0, :, 0]] * 2, *[variances[0]] * 2)
        return Window(values, values, order, lines, jnp.ones(n), none, none, variances, tally, none)

    def resume(self, blank: Window, carry: Any) -> Window:
        """Lay an earlier window out in as many slots as this one has."""
        if not isinstance(carry, Window):
            return blank
        steps = (
            carry.n_steps - 1 - (carry.n_steps - 1 - np.arange(len(blank.lines))) % len(blank.lines)
        )
        shown, before, lines, variances = (
            jnp.asarray(x)[steps % len(x)]
            for x in (carry.shown, carry.before, carry.lines, carry.variances)
        )
        rungs = np.minimum(np.arange(len(self.lags)), variances.shape[1] - 1)
        order = None if blank.order is None else jnp.argsort(shown, axis=-1)
        tally = jax.tree.map(lambda x: jnp.asarray(x)[rungs], carry.tally)
        window = carry._replace(shown=shown, before=before, order=order, lines=lines, tally=tally)
        window = window._replace(variances=variances[:, rungs])
        return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), window, blank)

    def view(self, cloud: Cloud, wrapped: Cloud) -> Cloud:
        """A twisted run's own weights know something of the steps beyond the lag."""
        return wrapped._replace(particles=cloud.particles)

    def law_at(self, window: Window, lag: Array) -> Row:
        """Return the law of the step `lag` before the newest."""
        slot = (window.n_steps - 1 - lag) % len(window.lines)
        weights = jnp.zeros_like(window.weights).at[window.lines[slot]].add(window.weights)
        weights /= jnp.sum(weights)
        x, before = (jnp.where(weights > 0, v[slot], 0) for v in (window.shown, window.before))
        # About the heaviest particle, so that a component with one value has no variance at all.
        origin = x[:, jnp.argmax(weights), None]
        mean = jnp.sum((x - origin) * weights, axis=1, keepdims=True)
        apart, points = (x - origin - mean) * weights, None
        earlier = before - jnp.sum(before * weights, axis=1, keepdims=True)
        if window.order is not None:
            order = window.order[slot]
            ends = jnp.cumsum(sorted_weights := weights[order], axis=1)
            levels = jnp.array(self.levels)[:, None, None] * ends[:, -1:]
            places = jnp.argmax((ends >= levels * (1 - 1e-6)) & (sorted_weights > 0), axis=-1)
            points = jnp.take_along_axis(x, jnp.take_along_axis(order, places.T, 1), 1).T
        variance = jnp.sum(apart * (x - origin - mean), axis=1)
        covariance = jnp.sum(apart * earlier, axis=1)
        return Row((origin + mean)[:, 0], variance, covariance, points, effective_number(weights))

    def update(
        self, model: FeynmanKac, carry: Window, cloud: Cloud, ancestors: Array, step: Step
    ) -> tuple[Window, Fields]:
        x, slots = _as_vectors(reported(model, cloud.particles)), len(carry.lines)
        slot, before = (
            carry.n_steps % slots,
            take(carry.shown[(carry.n_steps - 1) % slots], ancestors),
        )
        window = carry._replace(
            shown=carry.shown.at[slot].set(x),
            before=carry.before.at[slot].set(before),
            lines=take(carry.lines, ancestors).at[slot].set(jnp.arange(len(ancestors))),
            weights=cloud.weights,
            n_steps=carry.n_steps + 1,
        )
        if carry.order is not None:
            window = window._replace(order=carry.order.at[slot].set(jnp.argsort(x, axis=1)))
        rows = lax.map(lambda lag: self.law_at(window, lag), jnp.array(self.lags))
        return self._tallied(window, rows), {"records": rows}

    def _tallied(self, window: Window, rows: Row) -> Window:
        lags, rarity = np.array(self.lags), 1 / rows.n_distinct
        slots, due = (window.n_steps - 1 - lags) % len(window.lines), lags < window.n_steps
        unbiased = rows.variance / jnp.maximum(1 - rarity, 0.5)[:, None]
        variances = window.variances.at[slots, np.arange(len(lags))].set(unbiased)
        terms = Tally(1 + 0 * rarity, rarity, unbiased, variances[slots, halves(self.lags)])
        tally = jax.tree.map(lambda a, b: a + jnp.where(due, b.T, 0).T, window.tally, terms)
        return window._replace(variances=variances, tally=tally)


class _Run(NamedTuple):
    """What the smoother needs of a run. Its `records` may be padded beyond its steps."""

    records: Row
    n_steps: Any
    window: Window
    particles: Any
    log_likelihood: Array
    failed_at: Array

    @classmethod
    def of(cls, found: FilterResult) -> "_Run":
        n_steps, records, state = len(found.ess), found.records, found.state
        if is_eager() and is_concrete(found):
            records = resized(records, room_for(n_steps))
        own = state._carry, state.particles, found.log_likelihood, found.failed_at
        return cls(records, np.int32(n_steps), *own)


@compiled(0)
def _gathered(recording: Lagged, form: FeynmanKac, run: _Run) -> tuple[SmoothingResult, Choice]:
    """Choose a run's lag, and return the rows of its steps and of a whole window before them."""
    window, lags, n_new = run.window, recording.lags, run.n_steps
    last = lax.map(lambda lag: recording.law_at(window, lag), jnp.arange(lags[-1] + 1))
    # A lag that reaches beyond the first step stands for the whole series.
    is_whole, whole = np.array(lags) >= window.n_steps, window.n_steps - 1
    tally = window.tally._replace(
        n_steps=jnp.where(is_whole, 1, window.tally.n_steps),
        rarity=jnp.where(is_whole, 1 / last.n_distinct[whole], window.tally.rarity),
    )
    choice = choose(lags, tally, window.n_steps, len(window.weights))
    lag, steps = jnp.array(lags)[choice.place], np.arange(-lags[-1], len(run.records.mean))

    def by_step(recorded: Array, final: Array) -> Array:
        """Return what was recorded a lag later, or the window's law if that step is yet to come."""
        own = recorded[jnp.clip(steps + lag, 0, n_new - 1), choice.place]
        return jnp.where(
            steps + lag < n_new, own.T, final[jnp.clip(n_new - 1 - steps, 0, lags[-1])].T
        ).T

    rows = unless_failed(run.failed_at, jax.tree.map(by_step, run.records, last))
    shown = reported(form, move_particle_axis(run.particles, 0, -1))
    like = jax.tree.map(lambda x: x[..., 0], shown)
    mean, variance, covariance, points = (_shaped(like, x) for x in rows[:4])
    result = SmoothingResult(
        mean,
        variance,
        covariance,
        None,
        run.log_likelihood,
        run.failed_at,
        "lag",
        points,
        recording.levels,
    )
    return dataclasses.replace(
        result, n_distinct=rows.n_distinct, lag=jnp.minimum(lag, whole)
    ), choice


def _rows_between(tree: Any, first: int, end: int) -> Any:
    if not is_concrete(tree):
        return jax.tree.map(lambda x: x[first:end], tree)
    return placed_like(
        jax.tree.map(lambda x: np.asarray(x)[first:end], tree), jax.tree.leaves(tree)[0]
    )


def _lags_for(lag: int | None, longest: int, n_new: int, before: Window | None) -> tuple[int, ...]:
    seen = 0 if before is None else int(before.n_steps)
    wanted = min(longest if lag is None else lag, room_for(seen + n_new) - 1)
    if before is not None and min(wanted, seen - 1) >= len(before.lines):
        if lag is not None:
            raise ValueError(f"state holds a lag of only {len(before.lines) - 1}, but lag is {lag}")
        wanted = len(before.lines) - 1
    return ladder(wanted) if lag is None else (wanted,)


def smooth_by_lag(
    run: Callable[..., Any],
    bound: Bound,
    lag: int | None,
    levels: tuple[float, ...] | None,
    state: FilterState | None,
) -> tuple[SmoothingResult, Choice]:
    """Smooth by `run(record=, state=)`. With no lag, the window widens until it holds the best."""
    if not is_concrete(state):
        raise TypeError("smooth cannot go on from a traced state, which sets the number of rows")
    began = int(state._clock.n_steps) if state else 0
    before = state._carry if state and isinstance(state._carry, Window) else None
    if before is not None and lag is None and before.lag >= 0:
        lag = int(before.lag)
    longest = max(FIRST_WINDOW, len(before.lines) - 1 if before else 0)
    while True:
        recording = Lagged(_lags_for(lag, longest, len(bound.data), before), levels)
        found = run(record=recording, state=state)
        result, choice = _gathered(recording, lower(without_proposal(bound.form)), _Run.of(found))
        if lag is not None or state or not is_concrete(choice):
            break
        if int(result.lag) < longest or choice.is_level:
            break
        longest *= WIDENING
    revised = 0 if before is None else min(int(result.lag), int(before.n_steps))
    first, end = recording.lags[-1] - revised, recording.lags[-1] + len(bound.data)
    rows = {x: getattr(result, x) for x in ("mean", "variance", "quantiles", "n_distinct")}
    rows = _rows_between(rows, first, end)
    rows["lag_covariance"] = _rows_between(result.lag_covariance, first + 1, end)
    window = found.state._carry._replace(
        began=np.int32(began), lag=np.int32(-1 if lag is None else lag)
    )
    origin = found.state._clock.origin
    return dataclasses.replace(
        result,
        **rows,
        _labels=origin.labels if origin else (),
        lag=result.lag if lag is None else jax.device_put(np.int32(lag)),
        state=dataclasses.replace(found.state, _carry=window),
        first_step=began - revised,
    ), choice
