"""What a run keeps of each step, and how that becomes a result and a state to go on from."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.packing import pack_each, unpack
from sqmc_jax._support.weighted import quantiles
from sqmc_jax._tracing.overflow import without_overflow
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.cloud import Cloud, each, move_particle_axis, reported
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function
from sqmc_jax.forms.past import conformed
from sqmc_jax.kernels.weights import normalise
from sqmc_jax.results import FilterResult, FilterState, History, Ledger

Fields = dict[str, Any]  # of a `FilterResult`, by name


@dataclasses.dataclass(frozen=True)
class Recording:
    """What a run keeps besides its likelihood and its last state. This one keeps nothing.

    It sees the model's own states, whatever the proposal. Its carry goes from step to step, and
    `FilterState` holds it for a continued run.
    """

    # Whether its clouds must be good filtering laws, which takes a proposal that is causal.
    needs_causal = False

    @property
    def is_light(self) -> bool:
        """Whether its rows are so small that a run may keep blank ones for padding."""
        return True

    def _beside(self, estimates: "Estimates") -> "Recording":
        """Return what a run keeps if this is its `record`. An algorithm needs no estimates."""
        return self

    def init(self, model: FeynmanKac, cloud: Cloud, step: Step) -> Any:
        """Return the carry before the first step. The arguments show the shapes to come."""
        return None

    def resume(self, blank: Any, carry: Any) -> Any:
        """Return the carry to go on with, given that of `init` and whatever a state holds."""
        return blank

    def view(self, cloud: Cloud, wrapped: Cloud) -> Cloud:
        """Return what `update` is to see: the filtering law, or the proposal's own weights."""
        return cloud

    def update(
        self, model: FeynmanKac, carry: Any, cloud: Cloud, ancestors: Array, step: Step
    ) -> tuple[Any, Fields]:
        """Return the carry after a step, and that step's row of each field."""
        return carry, {}

    def finish(self, rows: Fields, running: Array) -> Fields:
        """Return the fields from their stacked rows. `running` is false from a failed step on."""
        return rows


class Entry(NamedTuple):
    """What one step adds to the result."""

    log_increment: Array
    n_invalid: Array
    ess: Array
    recorded: Fields
    sample: Array  # see `lagging.py`


def _until_failure(running: Array, series: Array, afterwards: float = math.nan) -> Array:
    return jnp.where(running.reshape(-1, *(1,) * (series.ndim - 1)), series, afterwards)


def _moments(model: FeynmanKac, cloud: Cloud, shown: Any) -> tuple[Any, Any]:
    """Return the moments of what is shown, from each particle's own where it has a law."""
    if (linear := model._structure.linear) is None or not linear.is_shown_by(model.report):
        return cloud.moments(shown)
    means, variances = each(linear.moments, cloud.particles)
    mean, between = cloud.moments(means)
    return mean, jax.tree.map(lambda a, b: a + cloud.average(b), between, variances)


@dataclasses.dataclass(frozen=True)
class Estimates(Recording):
    """The moments, and what else the arguments of `sqmc` ask for."""

    summary: Function | None = None
    levels: tuple[float, ...] | None = None
    history: bool = False
    needs_causal = True

    @property
    def is_light(self) -> bool:
        return not self.history

    def update(
        self, model: FeynmanKac, carry: Any, cloud: Cloud, ancestors: Array, step: Step
    ) -> tuple[Any, Fields]:
        x, row = reported(model, cloud.particles), Fields()
        if self.summary is not None:
            summary = without_overflow(self.summary, x, to_floats=True)
            row["summary"] = jax.tree.map(cloud.average, each(summary, x))
        if self.levels is not None:
            row["quantiles"] = quantiles(x, cloud.weights, jnp.array(self.levels))
        if self.history:
            log_weights = cloud.log_weights - jnp.log(cloud.total)
            row["history"] = move_particle_axis(x, -1, 0), log_weights, ancestors
        row["mean"], row["variance"] = _moments(model, cloud, x)
        return carry, row

    def finish(self, rows: Fields, running: Array) -> Fields:
        fields = {name: series for name, series in rows.items() if name != "history"}
        fields = unpack(jax.tree.map(partial(_until_failure, running), pack_each(fields, 1)))
        if self.history:
            x, log_weights, parents = rows["history"]
            fields["history"] = History(x, _until_failure(running, log_weights, -math.inf), parents)
        return fields | {"levels": self.levels}


@dataclasses.dataclass(frozen=True)
class Genealogy(Estimates):
    """The history of the very run that gives the likelihood, to trace paths back through."""

    history: bool = True
    needs_causal = False


def to_state(
    cloud: Cloud, carry: Any, t: Array, rows: Entry, clock: Any, before: FilterState | None
) -> FilterState:
    """The state after the steps `t`, which end with `cloud` and may follow an earlier one."""
    ledger = (Ledger.empty() if before is None else before._ledger).add(t, rows.log_increment)
    particles = move_particle_axis(cloud.particles, -1, 0)
    return FilterState(particles, cloud.log_weights, cloud.total, ledger, clock, carry)


def to_result(recording: Recording, t: Array, rows: Entry, state: FilterState) -> FilterResult:
    """Return the result of the steps `t`, which end in `state`."""
    total, _, failed_at = state._ledger
    running = (failed_at < 0) | (t < failed_at)
    unrecorded = dict.fromkeys(["mean", "variance", "summary", "history"])
    return FilterResult(
        log_likelihood=jnp.where(failed_at < 0, total, -jnp.inf),
        log_increments=_until_failure(running, rows.log_increment, -math.inf),
        ess=_until_failure(running, rows.ess, 0),
        n_invalid=rows.n_invalid,
        failed_at=failed_at,
        state=state,
        _samples=rows.sample,
        **unrecorded | recording.finish(rows.recorded, running),
    )


def resume(state: FilterState, prepared: Prepared, n_particles: int, row: Any = 0) -> Cloud:
    """Return the cloud that a state holds, as the prepared model is to have it before a row."""
    like, past = prepared.state, step_at(prepared.steps.past, row)
    particles = conformed(state.particles, like, past)
    found = jax.tree.map(jnp.shape, particles)
    wanted = jax.tree.map(lambda x: (n_particles, *x.shape), like)
    if found != wanted:
        raise ValueError(
            f"state holds particles of shape {found}, but the model and n_particles={n_particles} "
            f"need {wanted}"
        )
    particles = jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), particles, like)
    log_weights, total = (jnp.asarray(x, float) for x in (state._log_weights, state._total_weight))
    weights = normalise(log_weights).weights
    return Cloud(move_particle_axis(particles, 0, -1), log_weights, weights, total)
