"""What the paths show at each step: their states, drawn observations, and the moments of both."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.weighted import weighted_moments
from sqmc_jax._tracing.overflow import without_overflow
from sqmc_jax.data.named import only_seen
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.filtering.randomness import PointSet, shuffled_points, step_seeds
from sqmc_jax.forecasting.paths import draw_paths, on_each_path
from sqmc_jax.forecasting.result import Forecast, Predictive
from sqmc_jax.forecasting.starts import Scenario
from sqmc_jax.forms.feynman_kac import with_params
from sqmc_jax.forms.marginals import laws_by_series, moments
from sqmc_jax.forms.observation import n_uniforms
from sqmc_jax.simulation import emit


def _moments_of_laws(
    key: Array, prepared: Prepared, scenario: Scenario, points: PointSet, x: Any, step: Step
) -> Any:
    """Return the mean and the variance of each path's observation, given its state."""
    law_of: Any = prepared.model._structure.observed_law
    dims, n = [], len(jax.tree.leaves(x)[0])

    def of_path(p: Any, x: Any, u: Array, key: Array) -> Any:
        by_series = laws_by_series(law_of(p, x, step), key, lambda law, _: moments(law, u, key))
        return tuple(jax.tree.map(lambda x, k=k: x[k], by_series, is_leaf=_is_pair) for k in (0, 1))

    jax.eval_shape(
        lambda x: dims.append(n_uniforms(law_of(scenario.params, x, step))), prepared.state
    )
    u = shuffled_points(key, points, n, dims[0])
    keys = jax.random.split(jax.random.fold_in(key, 2), n)
    return on_each_path(without_overflow(of_path, prepared.state), scenario, x, u, keys)


def _is_pair(node: Any) -> bool:
    return isinstance(node, tuple)


@compiled(4, 5)
def predict(
    key: Array, bound: Bound, start: Any, scenario: Scenario, points: PointSet, n: int
) -> Forecast:
    """Draw n paths from a start, by a kind of points, and observe them."""
    prepared, keys = bound.prepare(), jax.random.split(key, 4)
    paths = draw_paths(keys[:3], prepared, start, scenario, points, n)

    def at_step(at: tuple[Array, Any, Step]) -> Any:
        place, x, step = at

        def show(p: Any, x: Any, key: Array) -> tuple[Any, Any]:
            return emit(with_params(prepared.model, p), x, key, step)

        own = jax.random.fold_in(keys[3], place)
        states, drawn = on_each_path(show, scenario, x, jax.random.split(own, n))
        if drawn is None:
            return states, None, (None, None)
        own = jax.random.fold_in(own, 2**30)
        return states, drawn, _moments_of_laws(own, prepared, scenario, points, x, step)

    rows = jnp.arange(len(paths.log_weights)), paths.particles, paths.steps
    states, drawn, given = lax.map(at_step, rows)
    checks.check_storage("the paths", sum(x.size * 4 for x in jax.tree.leaves((states, drawn))))
    drawn, *given = (only_seen(x, bound.data.seen) for x in (drawn, *given))
    means, variances = weighted_moments((states, *given), paths.log_weights)
    is_shown_whole = prepared.model.report is None
    kept = Predictive(
        None if is_shown_whole else paths.particles,
        paths.steps,
        jax.tree.leaves(scenario.params),
        scenario.by_path,
        step_seeds(keys[3], jnp.array([2**30]))[0],
    )
    return Forecast(
        mean=means[0],
        variance=variances[0],
        observation_mean=means[1],
        observation_variance=jax.tree.map(jnp.add, variances[1], means[2]),
        states=states,
        observations=drawn,
        log_weights=paths.log_weights,
        _labels=prepared.layout.labels if prepared.layout else (),
        params=start.params or None,
        _predictive=kept,
    )
