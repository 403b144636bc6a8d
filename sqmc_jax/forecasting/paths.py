"""Moving the paths on, by the coordinates of their points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.numerics import vary_like
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import move_particle_axis
from sqmc_jax.filtering.preflight import Prepared, explaining
from sqmc_jax.filtering.randomness import PointSet, step_seeds
from sqmc_jax.forecasting.starts import Scenario
from sqmc_jax.simulation import settled

# The most coordinates, and numbers, in one point set. Later steps take another, in a new order
# (Owen, 1998, Latin supercube sampling).
_BLOCK_DIM, _BLOCK_ENTRIES = 1024, 2**24


class Paths(NamedTuple):
    """Whole particles, as (steps, paths, ...), with their normalised log-weights and the steps."""

    particles: Any
    log_weights: Array
    steps: Any


def draw_paths(
    keys: Array, prepared: Prepared, start: Any, scenario: Scenario, points: PointSet, n: int
) -> Paths:
    """Draw n paths from a start, by a kind of points and three keys."""
    model: Any
    (model, steps, *_), (start_key, points_key, order_key) = prepared, keys
    dim, n_steps = model.transition_dim, len(steps.t)
    length = max(min(min(_BLOCK_DIM, _BLOCK_ENTRIES // n) // max(dim, 1), n_steps), 1)
    checks.check_point_set(n, length * dim)

    def order(block: Any) -> Array:
        return jax.random.permutation(jax.random.fold_in(order_key, block), n).astype(jnp.int32)

    def uniforms(block: Array) -> Array:
        """Give the best coordinates to each step's first uniforms, which matter most."""
        u = points(n, length * dim)(step_seeds(points_key, block[None])[0])
        return u.reshape(dim, length, n)[..., order(block)]

    x, log_weight = start.draw(start_key, prepared, order(0))
    own = move_particle_axis(scenario.by_path, 0, -1)

    def advance(carry: Any, at: tuple[Array, Step]) -> tuple[Any, Any]:
        (x, log_weights, u), (place, step) = carry, at
        u = lax.cond(
            place % length == 0, lambda: vary_like(uniforms(place // length), u), lambda: u
        )

        def move(path: Any) -> tuple[Any, Array]:
            p, before = scenario.of_path(path[0]), settled(model, path[1])
            after = model.transition(p, before, path[2], step)
            return after, model.log_potential(p, before, after, step)

        with explaining(step):
            x, log_potential = for_each_particle(move, (own, x, u[:, place % length]))
        log_weights = jnp.where(log_potential < jnp.inf, log_weights + log_potential, -jnp.inf)
        return (x, log_weights, u), (move_particle_axis(x, -1, 0), log_weights)

    carry = x, jnp.full(n, log_weight, float), jnp.zeros((dim, length, n))
    carry = vary_like(carry, (jax.random.key_data(start_key), scenario, steps, x))
    particles, log_weights = lax.scan(advance, carry, (jnp.arange(n_steps), steps))[1]
    checks.check_storage("the paths", sum(x.size * 4 for x in jax.tree.leaves(particles)))
    total = jax.nn.logsumexp(log_weights, axis=1, keepdims=True)
    return Paths(particles, log_weights - jnp.where(total > -jnp.inf, total, 0), steps)


def on_each_path(function: Callable[..., Any], scenario: Scenario, x: Any, *own: Any) -> Any:
    """Compute `function(p, x, *own)` for the paths at one step, all on the first axis."""
    return jax.vmap(lambda p, *rest: function(scenario.of_path(p), *rest))(
        scenario.by_path, x, *own
    )
