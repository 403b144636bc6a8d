"""Moving the paths on, by the coordinates of their points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import vary_like
from sqmc_jax._support.weighted import weighted_moments
from sqmc_jax._tracing.batching import for_each_particle
from sqmc_jax.data.named import only_seen
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import move_particle_axis
from sqmc_jax.filtering.preflight import Bound, explaining
from sqmc_jax.filtering.randomness import PointSet, step_seeds
from sqmc_jax.forecasting.result import Forecast
from sqmc_jax.forecasting.starts import Scenario
from sqmc_jax.forms.feynman_kac import with_params
from sqmc_jax.simulation import emit, settled

# The most coordinates, and numbers, in one point set. Later steps take another, in a new order
# (Owen, 1998, Latin supercube sampling).
_BLOCK_DIM, _BLOCK_ENTRIES = 1024, 2**24


@compiled(4, 5)
def draw_paths(
    key: Array, bound: Bound, start: Any, scenario: Scenario, points: PointSet, n: int
) -> Forecast:
    """Draw n paths from a start, by a kind of points."""
    model: Any
    model, steps, *_ = prepared = bound.prepare()
    start_key, points_key, order_key, observe_key = jax.random.split(key, 4)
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

        def show(own: Any, x: Any, key: Array) -> tuple[Any, Any]:
            return emit(with_params(model, scenario.of_path(own)), x, key, step)

        with explaining(step):
            x, log_potential = for_each_particle(move, (own, x, u[:, place % length]))
        log_weights = jnp.where(log_potential < jnp.inf, log_weights + log_potential, -jnp.inf)
        keys = jax.random.split(jax.random.fold_in(observe_key, place), n)
        return (x, log_weights, u), (jax.vmap(show, (-1, -1, 0))(own, x, keys), log_weights)

    carry = x, jnp.full(n, log_weight, float), jnp.zeros((dim, length, n))
    carry = vary_like(carry, (jax.random.key_data(key), scenario, steps, x))
    (states, drawn), log_weights = lax.scan(advance, carry, (jnp.arange(n_steps), steps))[1]
    checks.check_storage("the paths", sum(x.size * 4 for x in jax.tree.leaves((states, drawn))))
    total = jax.nn.logsumexp(log_weights, axis=1, keepdims=True)
    log_weights = log_weights - jnp.where(total > -jnp.inf, total, 0)
    draws = states, only_seen(drawn, bound.data.seen)
    means, variances = weighted_moments(draws, log_weights)
    labels = prepared.layout.labels if prepared.layout else ()
    params = start.params or None
    return Forecast(
        means[0], variances[0], means[1], variances[1], *draws, log_weights, labels, params
    )
