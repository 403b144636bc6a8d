"""An observation's predictive law, which is the mixture of its laws on the paths, at some points.

The program here gives that law's density at what came to pass, and its CDF there and on a grid.
`scores.py` makes the scores of those.
"""

import contextlib
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from sqmc_jax._support.weighted import average
from sqmc_jax._tracing.overflow import without_overflow
from sqmc_jax.data.named import Names, check_columns
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.support import shape_of
from sqmc_jax.filtering.preflight import Prepared, explaining
from sqmc_jax.filtering.randomness import shuffled_points, sobol_points
from sqmc_jax.forecasting.paths import Paths, on_each_path
from sqmc_jax.forecasting.starts import Scenario
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.forms.marginals import (
    NoCDFError,
    by_component,
    is_count,
    just_below,
    laws_by_series,
    moments,
    tails,
)
from sqmc_jax.forms.observation import draw_by, log_densities, n_uniforms
from sqmc_jax.forms.series_laws import SeriesLaws

# The grid has these quantiles of some draws, and then goes on by multiples of their range.
_N_DRAWS = 256
_RANKS = np.round(special.ndtr(np.linspace(-2.9, 2.9, 37)) * (_N_DRAWS - 1)).astype(int)
_BEYOND = np.array([0.15, 0.5, 1.5, 5])


class Tabulated(NamedTuple):
    """The predictive law of each column. What a law cannot give is NaN.

    Attributes:
        log_density: At the observation.
        points: On a last axis: the observation, just below it, and then the grid.
        lower: P(Y <= point).
        upper: P(Y > point).
    """

    mean: Any
    log_density: Any
    is_count: Any
    points: Any
    lower: Any
    upper: Any


def check_has_law(form: FeynmanKac) -> None:
    """Refuse a model that does not state the law of its observations."""
    if form._structure.observed_law is None:
        raise TypeError(
            "scores need the observation's law, which a hand-written FeynmanKac does not state: "
            "write the model as a StateSpaceModel"
        )


def _grid(draws: Array, counts: Array) -> Array:
    """Spread points over a law, given draws on the first axis. Those for counts all differ."""
    inner = jnp.sort(draws, axis=0)[_RANKS]
    low, high, beyond = inner[:1], inner[-1:], _BEYOND[:, None]
    span = jnp.maximum(high - low, jnp.where(counts, 2, 0))
    grid = jnp.concatenate([low - span * beyond[::-1], inner, high + span * beyond])
    steps = np.arange(len(grid))[:, None]
    grid = jnp.where(counts, lax.cummax(jnp.floor(grid) - steps) + steps, grid)
    # A censored law has its atoms at the ends.
    return jnp.concatenate([grid, just_below(low, counts), just_below(high, counts)])


def _tabulate(key: Array, law_at: Any, each: Any, log_weights: Array, y: Array) -> Tabulated:
    """Tabulate one law, as `law_at(p, x, key)` gives it. `each` maps a function over the paths."""
    n, weights, found = len(log_weights), jnp.exp(log_weights), []
    jax.eval_shape(
        partial(each, lambda *at: found.append((shape_of(law := law_at(*at)), n_uniforms(law))))
    )
    (shape, dim), size = found[0], y.size
    if math.prod(shape := y.shape if shape is None else shape) != size:
        raise ValueError(
            f"each row of the data has {size} number(s), but the law has shape {shape}"
        )
    seen, n_each = jnp.nan_to_num(y).reshape(shape), -(-_N_DRAWS // n)
    u = shuffled_points(key, sobol_points, n * n_each, dim)

    def mixed(values: Array) -> Array:
        return average(jnp.moveaxis(values, 0, -1), weights, jnp.sum(weights))

    def of_path(p: Any, x: Any, key: Array, u: Array) -> tuple[Array, ...]:
        own, blank = by_component(law := law_at(p, x, key)), jnp.full(size, jnp.nan)
        draws, mean = jax.vmap(partial(draw_by, law))(u), moments(law, u[0], key)
        densities, counts = log_densities(own, seen), False
        with contextlib.suppress(NoCDFError):
            counts = is_count(own, seen)
        return (
            blank if mean is None else jnp.broadcast_to(mean[0], shape).ravel(),
            densities.ravel() if densities.size == size else blank,
            jnp.broadcast_to(counts, shape).ravel(),
            jnp.tile(blank, (n_each, 1)) if draws is None else draws.reshape(n_each, size),
        )

    means, densities, counts, draws = each(of_path, u.reshape(n, n_each, dim))
    is_alive, counts = log_weights[:, None] > -jnp.inf, counts[best := jnp.argmax(log_weights)]
    draws = jnp.where(is_alive[..., None], draws, draws[best]).reshape(-1, size)
    draws = draws[np.arange(_N_DRAWS) * len(draws) // _N_DRAWS]
    ends = jnp.stack([seen.ravel(), just_below(seen.ravel(), counts)])
    points = jnp.concatenate([ends, _grid(draws, counts)])

    def at_point(z: Array) -> Array:
        both = each(lambda *at: jnp.stack(tails(by_component(law_at(*at)), z.reshape(shape))))
        return mixed(both.reshape(n, 2, size))

    try:
        lower, upper = lax.map(at_point, points).transpose(1, 2, 0)
    except NoCDFError:
        lower = upper = jnp.full(points.T.shape, jnp.nan)
    terms = jnp.where(is_alive, log_weights[:, None] + densities, -jnp.inf)
    return Tabulated(mixed(means), jax.nn.logsumexp(terms, axis=0), counts, points.T, lower, upper)


def tabulate(
    key: Array,
    prepared: Prepared,
    scenario: Scenario,
    paths: Paths,
    y: Array | np.ndarray,
    columns: Names | None,
) -> Tabulated:
    """Tabulate each step's predictive law, given rows of what came to pass and their columns."""
    law_of: Any = prepared.model._structure.observed_law

    def at_step(at: tuple[Array, Paths, Array]) -> Tabulated:
        key, (x, log_weights, step), y = at
        keys = jax.random.split(jax.random.fold_in(key, 2), len(log_weights))

        def each(function: Any, *own: Any) -> Any:
            return on_each_path(without_overflow(function, x), scenario, x, keys, *own)

        def law_at(name: Any, p: Any, x: Any, key: Array) -> Any:
            laws = laws_by_series(law_of(p, x, step), key, lambda law, _: law)
            return laws if name is None else laws[name]

        laws = _series_laws(law_of, scenario.params, x, step)
        if laws is None:
            return _tabulate(key, partial(law_at, None), each, log_weights, y)
        check_columns(columns, laws.columns, y.shape)
        names = [*map(str, columns or laws.columns)]
        order = np.array([names.index(str(name)) for name in laws.columns])
        parts = [
            _tabulate(key, partial(law_at, name), each, log_weights, own)
            for name, own in laws.split(y.ravel()[order]).items()
        ]
        return jax.tree.map(lambda *own: jnp.concatenate(own)[np.argsort(order)], *parts)

    with explaining(paths.steps):
        return lax.map(at_step, (jax.random.split(key, len(y)), paths, y))


def _series_laws(law_of: Any, p: Any, x: Any, step: Step) -> SeriesLaws | None:
    return SeriesLaws.of(law_of(p, jax.tree.map(lambda own: own[0], x), step))
