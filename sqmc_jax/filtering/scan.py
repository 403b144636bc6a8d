"""The particle filter: one scan for SQMC and SMC.

At each step the filter draws points, orders the particles, picks ancestors, moves them and
weighs them (the paper's Algorithm 2). SMC is the same with independent uniforms and, unless
asked, no ordering (Algorithm 1).

References:
    Gerber and Chopin (2015), Sequential quasi Monte Carlo; Chopin and Gerber (2017),
    arXiv:1706.05305; Ścibior and Wood (2021) for the derivative through resampling.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import prepend, unfused, vary_like
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.filtering.ancestors import choose_ancestors
from sqmc_jax.filtering.cloud import (
    Cloud,
    take,
    weigh,
)
from sqmc_jax.filtering.move import move_all
from sqmc_jax.filtering.preflight import Bound, Prepared, check_sizes, explaining
from sqmc_jax.filtering.randomness import points_for, step_seeds
from sqmc_jax.filtering.record import Row, record, resume, to_result
from sqmc_jax.filtering.score import Sources, plan
from sqmc_jax.filtering.settings import Settings
from sqmc_jax.results import FilterResult, FilterState

Aim = Callable[[Cloud | None, Step], tuple[Any, Any]]


def _repeat(advance: Any, cloud: Cloud, series: Any, first: int, key: Any) -> tuple[Cloud, Row]:
    """Advance through the steps from `first` on, or through those that are in the key's span."""
    series = jax.tree.map(lambda x: x[first:], series)
    if (span := getattr(key, "span", None)) is None:
        return lax.scan(advance, cloud, series)

    def turn(t: Array, carry: tuple[Cloud, Row]) -> tuple[Cloud, Row]:
        cloud, row = advance(carry[0], jax.tree.map(lambda x: x[t], series))
        return cloud, jax.tree.map(lambda rows, new: rows.at[t].set(new), carry[1], row)

    shapes = jax.eval_shape(lambda: lax.scan(advance, cloud, series)[1])
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.fori_loop(jnp.maximum(span[0] - first, 0), span[1] - first, turn, (cloud, blank))


def scan(
    key: Any,
    prepared: Prepared,
    clock: Clock,
    state: FilterState | None,
    settings: Settings,
    aim: Aim | None = None,
) -> FilterResult:
    """Filter the prepared steps, which end at `clock`, from the start or from an earlier state.

    `aim` lets a proposal act before each step: from the cloud, which is None at the start, and the
    step, it gives the cloud to resample and the params to move with.
    """
    (model, steps, state_type, _), n = prepared, settings.n_particles
    check_sizes(prepared, n, settings.history)
    seeds = vary_like(step_seeds(key, steps.t), (model.params, steps, state))
    with explaining(steps):
        sources, first, later = plan(prepared, state and state.particles, seeds)
    steps = vary_like(steps, seeds)
    make_points = points_for(settings)
    # Points that will be cut into rows for the substeps must not be fused with that.
    draw_points = make_points(n, later.dim, stored=later.dim > model._structure.n_substeps > 0)

    def aimed(cloud: Cloud | None, step: Step) -> tuple[Any, Sources]:
        if aim is None:
            return cloud, sources
        cloud, params = aim(cloud, step)
        return cloud, sources._replace(params=vary_like(params, seeds))

    def begin(seed: Array, step: Step) -> tuple[Cloud, Row]:
        points = make_points(n, first.dim)(seed)
        moved = move_all(first, aimed(None, step)[1], (), points, step, jnp.zeros(n))
        particles, log_weights = vary_like(moved, seed)
        weighed = weigh(particles, log_weights, jnp.asarray(n, float))
        return weighed[0], record(model, settings, weighed, jnp.arange(n, dtype=jnp.int32))

    def advance(cloud: Cloud, at: tuple[Array, Step]) -> tuple[Cloud, Row]:
        seed, step = at
        cloud, given = aimed(cloud, step)
        # Draw the points, already sorted by their first coordinate.
        points = draw_points(seed)
        # Order the particles, and pick an ancestor for each point by that coordinate.
        ancestors, log_weights, mass = choose_ancestors(model, settings, seed, cloud, step)
        parents = unfused(lambda: take(cloud.particles, ancestors))
        # Move each by the rest of its point (Γ), and weigh it by the potential (G).
        particles, log_weights = move_all(later, given, (parents,), points, step, log_weights)
        weighed = weigh(particles, log_weights, mass)
        return weighed[0], record(model, settings, weighed, ancestors)

    if state is None:
        cloud, row = begin(seeds[0], step_at(steps, 0))
        cloud, rows = _repeat(advance, cloud, (seeds, steps), 1, key)
        rows = prepend(row, rows)
    else:
        cloud = vary_like(resume(state, state_type, n), seeds)
        cloud, rows = _repeat(advance, cloud, (seeds, steps), 0, key)
    return to_result(rows, steps.t, cloud, clock, state, settings)


@compiled(3)
def run(key: Any, bound: Bound, state: FilterState | None, settings: Settings) -> FilterResult:
    """Prepare a model and filter the data. A model with an automatic proposal scans for itself."""
    prepared: Any = bound.prepare()
    return getattr(bound.form, "_scan", scan)(key, prepared, prepared.clock, state, settings)
