"""The particle filter: one scan for SQMC and SMC.

At each step the filter draws points, orders the particles, picks ancestors, moves them and
weighs them (the paper's Algorithm 2). SMC is the same with independent uniforms and, unless
asked, no ordering (Algorithm 1).

References:
    Gerber and Chopin (2015), Sequential quasi Monte Carlo; Chopin and Gerber (2017),
    arXiv:1706.05305; Ścibior and Wood (2021) for the derivative through resampling.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import check_point_set, check_storage
from sqmc_jax._support.numerics import prepend, vary_like
from sqmc_jax._support.packing import pack, pack_each, unpack
from sqmc_jax.data.padding import unless_padding
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.ancestors import Choice, Resampler, choose_ancestors
from sqmc_jax.filtering.cloud import Cloud, weigh
from sqmc_jax.filtering.lagging import sample_of
from sqmc_jax.filtering.move import move_all
from sqmc_jax.filtering.preflight import Prepared, explaining
from sqmc_jax.filtering.proposal import Proposal, Wrapped
from sqmc_jax.filtering.randomness import Points, PointSet, StepSeeds, step_seeds
from sqmc_jax.filtering.record import Entry, Recording, resume, to_result, to_state
from sqmc_jax.filtering.score import Mutation, Sources, plan
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, start_of
from sqmc_jax.kernels.gather import take
from sqmc_jax.results import FilterResult, FilterState

Carry = tuple[Cloud, Any]  # the particles, packed, and the recorder's own carry
Span = tuple[Any, Any]  # the place of a first step and of the one after the last; may be traced
# The host waits for an accelerator at each turn of a loop of unknown length, so there a turn is
# this many steps. Any that are past the end are run and dropped.
_BLOCK = 8


def _packed(cloud: Cloud) -> Cloud:
    return cloud._replace(particles=pack(cloud.particles))


class Shared(NamedTuple):
    """What all the steps of a run share: its model, as given and as wrapped, traced once."""

    model: FeynmanKac
    wrapped: Wrapped
    sources: Sources
    first: Mutation
    later: Mutation
    points: Points
    start: Function | None = None  # if the first step is to be a turn of the loop; see `start_of`

    def aim(self, cloud: Cloud | None, seed: Array, step: Step) -> tuple[Any, Sources]:
        """Let the proposal act before a step."""
        if self.wrapped.aim is None:
            return cloud, self.sources
        cloud, params = self.wrapped.aim(unpack(cloud), step)
        sources = self.sources._replace(params=vary_like(params, seed), invariants=())
        return cloud and _packed(cloud), sources


@dataclasses.dataclass(frozen=True)
class Scan:
    """A particle filter, as the choice of its four parts.

    Attributes:
        points: From N and a dimension to the source of a step's uniforms.
        resampler: Picks the ancestors.
        recording: Keeps what is wanted of each step.
        proposal: Steers the moves.
    """

    n_particles: int
    points: PointSet
    resampler: Resampler
    recording: Recording = Recording()
    proposal: Proposal = Proposal()

    def init(self, shared: Shared, seed: Array, step: Step) -> tuple[Carry, Entry]:
        """Draw and weigh the first particles."""
        n, points = self.n_particles, self.points(self.n_particles, shared.first.dim)(seed)
        moved = move_all(
            shared.first, shared.aim(None, seed, step)[1], (), points, step, jnp.zeros(n)
        )
        particles, log_weights = vary_like(moved, seed)
        weighed = weigh(particles, log_weights, jnp.asarray(n, float))
        kept = vary_like(
            self.recording.init(shared.model, shared.wrapped.unwrap(weighed[0]), step), seed
        )
        return self._record(
            shared, step, kept, weighed, jnp.arange(n, dtype=jnp.int32), jnp.zeros(n)
        )

    def begin(self, shared: Shared, seed: Array, step: Step) -> Carry:
        """Put all particles at the known start, so that a move is compiled once and not twice."""
        n, start = self.n_particles, cast(Function, shared.start)(shared.sources.params, step)
        particles = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, n)), start)
        cloud = Cloud(particles, jnp.zeros(n), jnp.ones(n), jnp.asarray(n, float))
        kept = self.recording.init(shared.model, shared.wrapped.unwrap(cloud), step)
        return vary_like((_packed(cloud), kept), seed)

    def _choose(self, shared: Shared, chance: Array, cloud: Cloud, step: Step) -> Choice:
        def choose() -> Choice:
            model = shared.wrapped.prepared.model
            return choose_ancestors(self.resampler, model, chance, unpack(cloud), step)

        def stay() -> Choice:
            n = self.n_particles
            return vary_like(
                (jnp.arange(n, dtype=jnp.int32), jnp.zeros(n), jnp.ones(()) * n), chance
            )

        return choose() if shared.start is None else lax.cond(step.t > 0, choose, stay)

    def step(self, shared: Shared, carry: Carry, at: tuple[Array, Step]) -> tuple[Carry, Entry]:
        """Take the particles through one later step, given with its seed."""
        (cloud, kept), (seed, step) = carry, at
        cloud, sources = shared.aim(cloud, seed, step)
        # Draw the points, sorted by their first coordinate.
        chance, points = self.resampler.split(seed, shared.points(seed))
        # Order the particles, and pick an ancestor for each point by that coordinate.
        ancestors, log_weights, mass = self._choose(shared, chance, cloud, step)
        parents = unpack(take(cloud.particles, ancestors, in_runs=self.resampler.gives_runs))
        # Move each by the rest of its point (Γ), and weigh it by the potential (G).
        moved = move_all(shared.later, sources, (parents,), points, step, log_weights)
        return self._record(shared, step, kept, weigh(*moved, mass), ancestors, log_weights)

    def _record(
        self,
        shared: Shared,
        step: Step,
        kept: Any,
        weighed: tuple[Cloud, Array, Array],
        ancestors: Array,
        inherited: Array,
    ) -> tuple[Carry, Entry]:
        cloud, log_increment, n_invalid = weighed
        seen = self.recording.view(shared.wrapped.unwrap(cloud), cloud)
        kept, recorded = self.recording.update(shared.model, kept, seen, ancestors, step)
        sample = sample_of(shared.wrapped.prepared.model, cloud, inherited)
        entry = Entry(log_increment, n_invalid, cloud.ess, pack_each(recorded), sample)
        return (_packed(cloud), kept), entry

    def run(
        self,
        key: Array | StepSeeds,
        prepared: Prepared,
        state: FilterState | None = None,
        span: Span | None = None,
    ) -> FilterResult:
        """Filter the prepared steps, from the start or from an earlier state.

        Steps outside a `span` are not run and add nothing, so one program serves any stretch.
        """
        n, wrapped = self.n_particles, self.proposal.wrap(prepared)
        model: Any = wrapped.prepared.model
        check_point_set(n, max(model.initial_dim, model.transition_dim))
        seeds = vary_like(step_seeds(key, prepared.steps.t), (model.params, prepared.steps, state))
        start: Any = state and wrapped.wrap(resume(state, prepared, n, span[0] if span else 0))
        with explaining(prepared.steps):
            sources, first, later = plan(wrapped.prepared, start and start.particles, seeds)
        points = self.points(n, self.resampler.n_coordinates + later.dim)
        # A gradient may go by a density at one of the two steps and not at the other.
        known = None if state or first.has_density or later.has_density else start_of(model)
        shared = Shared(prepared.model, wrapped, sources, first, later, points, known)
        steps, head = vary_like(wrapped.prepared.steps, seeds), None
        if state is not None:
            blank = self.recording.init(shared.model, wrapped.unwrap(start), step_at(steps, 0))
            kept = self.recording.resume(blank, state._carry)
            carry = vary_like((_packed(start), kept), seeds)
        elif known is not None:
            carry = self.begin(shared, seeds[0], step_at(steps, 0))
        else:
            carry, head = self.init(shared, seeds[0], step_at(steps, 0))
        step = unless_padding(partial(self.step, shared), prepared.length)
        series = steps.t - steps.t[0], (seeds, steps)
        carry, rows = unpack(_repeat(step, carry, series, head, span))
        check_storage("history", sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(rows)))
        last = to_state(wrapped.unwrap(carry[0]), carry[1], steps.t, rows, prepared.clock, state)
        return to_result(self.recording, steps.t, rows, last)


def _repeat(
    step: Callable[..., Any], carry: Carry, series: Any, head: Entry | None, span: Span | None
) -> tuple[Carry, Entry]:
    """Take the steps, or those in the span. With a `head`, the first is already taken."""
    first = int(head is not None)
    if span is None:
        carry, rows = lax.scan(step, carry, step_at(series, slice(first, None)))
        return carry, rows if head is None else prepend(head, rows)
    step = jax.jit(step)  # so that it is traced once

    def enter(rows: Entry, row: Entry, t: Any) -> Entry:
        put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return jax.tree.map(lambda x, new: put(x, new, t), rows, row)

    def at(t: Any) -> Any:
        get = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda x: get(x, t), series)

    def turn(t: Array, so_far: tuple[Carry, Entry]) -> tuple[Carry, Entry]:
        carry, row = step(so_far[0], at(t))
        return carry, enter(so_far[1], row, t)

    def block(k: Array, so_far: tuple[Carry, Entry]) -> tuple[Carry, Entry]:
        def turn_or_stay(so_far: Any, t: Array) -> tuple[Any, None]:
            last = jnp.minimum(t, end - 1)
            before = so_far[0], step_at(so_far[1], last)
            carry, row = jax.tree.map(
                partial(jnp.where, t < end), step(before[0], at(last)), before
            )
            return (carry, enter(so_far[1], row, last)), None

        return lax.scan(turn_or_stay, so_far, begin + k * _BLOCK + jnp.arange(_BLOCK))[0]

    like = step.eval_shape(carry, at(0))[1] if head is None else head
    rows = jax.tree.map(lambda x: jnp.zeros((len(series[0]), *x.shape), x.dtype), like)
    rows = rows if head is None else enter(rows, head, 0)
    begin, end = jnp.maximum(span[0], first), span[1]
    return lax.platform_dependent(
        (carry, rows),
        cpu=partial(lax.fori_loop, begin, end, turn),
        default=partial(lax.fori_loop, 0, -((begin - end) // _BLOCK), block),
    )
