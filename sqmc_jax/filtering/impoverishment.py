"""Finding components that get no noise after the start, such as a parameter kept in the state.

Resampling only ever thins their first draws out, however even the weights are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import is_float
from sqmc_jax.data.steps import step_at
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.forms.feynman_kac import start_of
from sqmc_jax.forms.past import without_past
from sqmc_jax.results import FilterState

_N_STARTS, _N_STEPS = 8, 16  # of the paths that tell such a component
_GLANCE = 128  # particles


def _real_columns(particles: Any, xp: Any) -> Any:
    leaves = [xp.asarray(x) for x in jax.tree.leaves(without_past(particles))]
    return xp.hstack([x.reshape(len(x), -1)[:, : x.size * is_float(x)] for x in leaves])


@compiled()
def _rest_on_start(bound: Bound) -> Array:
    """Tell which real components differ between any two starts, but not by the later noise."""
    model: Any
    model, steps, *_ = bound.prepare()
    if start_of(model) or not model.initial_dim:
        return jnp.array(False)
    random, p, later = np.random.default_rng(0), model.params, step_at(steps, slice(1, _N_STEPS))
    starts = np.tile(random.uniform(0.05, 0.95, (_N_STARTS, model.initial_dim)), (2, 1))
    noises = random.uniform(0.05, 0.95, (len(starts), len(later.t), model.transition_dim))

    def end(start: Array, noise: Array) -> Any:
        first = model.initial(p, start, step_at(steps, 0))
        return lax.scan(lambda x, at: (model.transition(p, x, *at), None), first, (noise, later))[0]

    ends = jax.vmap(end)(jnp.asarray(starts, float), jnp.asarray(noises, float))
    one, other = jnp.split(_real_columns(ends, jnp), 2)
    return jnp.all(one == other, axis=0) & (jnp.sum(one[:, None] == one, axis=(0, 1)) == _N_STARTS)


def first_draws_left(bound: Bound, state: FilterState) -> float:
    """Return the least effective number of values of such a component, if it is small; or inf."""
    columns = _real_columns(state.particles, np)
    some = np.sort(columns[:: max(len(columns) // _GLANCE, 1)], axis=0)
    is_thin = np.sum(some[1:] != some[:-1], axis=0) < len(some) // 2
    if not is_thin.any():
        return np.inf
    weights, least = np.exp(np.asarray(state._log_weights), dtype=float), np.inf
    for column in columns.T[is_thin & np.asarray(_rest_on_start(bound.padded()))]:
        masses = np.bincount(np.unique(column, return_inverse=True)[1], weights)
        least = min(least, masses.sum() ** 2 / np.sum(masses**2))
    return float(least)
