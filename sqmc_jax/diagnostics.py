"""Checking a model against its data, by where each observation fell in its prediction.

Under the true model the probability integral transforms (PIT) of a scalar series are independent
and uniform. A count, or a censored value, takes a random place within its own step of the CDF.

References:
    Rosenblatt (1952); Smith (1985), Diagnostic checks of non-standard time series models; Dunn and
    Smyth (1996), Randomized quantile residuals.
"""

import dataclasses
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import DataFrame, PyTree
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax._support.printing import outline
from sqmc_jax._support.sources import made_from
from sqmc_jax._support.weighted import average
from sqmc_jax._tracing.overflow import without_overflow
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.clock import Origin
from sqmc_jax.data.columns import order_for
from sqmc_jax.data.conversion import describe_step
from sqmc_jax.data.frames import observation_names, side_by_side, to_frame
from sqmc_jax.data.padding import cut, unless_padding
from sqmc_jax.data.series import as_data, describe_row
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.base import draw_uniforms
from sqmc_jax.filtering.ancestors import Ordering
from sqmc_jax.filtering.cloud import Cloud, move_particle_axis, weigh
from sqmc_jax.filtering.preflight import Bound, Prepared
from sqmc_jax.filtering.proposal import Aimed, without_proposal
from sqmc_jax.filtering.randomness import (
    Purpose,
    side_key,
    sobol_points,
)
from sqmc_jax.filtering.record import Estimates, Genealogy
from sqmc_jax.filtering.running import padded_with
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.forms.marginals import by_component, has_atoms, is_count, just_below, moments, tails
from sqmc_jax.forms.series_laws import SeriesLaws
from sqmc_jax.kernels.normal import normal_quantile
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.panels.units import Unit
from sqmc_jax.qmc.sobol import sobol
from sqmc_jax.results import History

_FIELDS = "predicted", "pit", "standardized"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Residuals:
    """By step, shaped like the observations, or by name for a dict of laws.

    Each component is judged by its own prediction.

    Attributes:
        predicted: The mean of the observation given the earlier ones. It is None for a law that has
            no `mean` and cannot be drawn from.
        pit: The predictive CDF at the observation, randomised for counts; NaN at a gap.
        standardized: Its normal score. It keeps its digits where `pit` rounds to 1.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> round(float(sq.residuals(key, model, flow, 1024).standardized.std()), 1)
        1.0
    """

    predicted: PyTree
    pit: PyTree
    standardized: PyTree
    _origin: Origin | None = static(None)

    def to_frame(self, data: DataLike | None = None) -> DataFrame:
        """Return a DataFrame with a row for each step, on the index or the dates of `data`."""
        given = None if data is None else as_data(data)._columns
        own = dict(self._origin.columns if self._origin else ()).get("y")
        parts = {name: getattr(self, name) for name in _FIELDS}
        names = observation_names(own if order_for("y", given, own) else given, self.pit)
        columns = side_by_side(parts, names)
        return to_frame(columns, data, None)

    def __repr__(self) -> str:
        return outline(self)


def _predictions(key: Array, prepared: Prepared, filtered: History) -> Any:
    """Move each step's filtering law on through a gap, by the one scan."""
    steps, n = prepared.steps, filtered.log_weights.shape[1]

    def aim(cloud: Cloud | None, step: Step) -> tuple[Any, Any]:
        if cloud is not None:
            before = jax.tree.map(lambda x: x[step.t - 1], filtered)
            particles = move_particle_axis(before.particles, 0, -1)
            before = weigh(particles, before.log_weights, jnp.ones(()))[0]
            cloud = jax.tree.map(lambda a, b: jnp.where(step.t > 0, a, b), before, cloud)
        return cloud, prepared.model.params

    gaps = prepared._replace(steps=steps._replace(y=jnp.full_like(steps.y, jnp.nan)))
    return Scan(n, sobol_points, Ordering(), Genealogy(), Aimed(aim)).run(key, gaps).history


def _judge_row(key: Array, model: Any, cloud: History, step: Step) -> tuple[Residuals, Array]:
    """Judge a row's observation, or each of its named series."""

    def law_at(x: Any) -> Any:
        return model._structure.observed_law(model.params, x, step)

    if (laws := SeriesLaws.of(law_at(jax.tree.map(lambda x: x[0], cloud.particles)))) is None:
        return _judge(key, law_at, cloud, step.y)
    if laws.is_chained:
        raise TypeError("residuals need each series' own law, but one depends on the others")
    found, beyond = {}, jnp.array(False)
    for k, (name, y) in enumerate(laws.split(step.y).items()):

        def own(x: Any, name: Any = name) -> Any:
            return cast(SeriesLaws, SeriesLaws.of(law_at(x))).parts[name]

        found[name], far = _judge(jax.random.fold_in(key, k), own, cloud, y)
        beyond |= far
    fields = ({name: getattr(x, field) for name, x in found.items()} for field in _FIELDS)
    predicted, pit, standardized = fields
    known = all(mean is not None for mean in predicted.values())
    return Residuals(predicted if known else None, pit, standardized), beyond


def _judge(key: Array, law_at: Any, cloud: History, y: Array) -> tuple[Residuals, Array]:
    """Set one observation against the cloud that predicts it. Tell if it lies beyond them all."""
    (n,), weights = cloud.log_weights.shape, jnp.exp(cloud.log_weights)
    coin_key, points_key, order_key, draw_key = jax.random.split(key, 4)
    coin, seen = draw_uniforms(coin_key, y.shape), jnp.nan_to_num(y)
    points = sobol(points_key, n, y.size)[jax.random.permutation(order_key, n)]

    def of_particle(x: Any, u: Array, key: Array) -> Any:
        law = by_component(law_at(x))
        if has_atoms(law, seen):  # in a loop, so that the CDF is compiled once
            ends = jnp.stack([seen, just_below(seen, is_count(law, seen))])
            at, before = lax.map(lambda y: jnp.stack(tails(law, y)), ends)
            both = coin * at + (1 - coin) * before
        else:
            both = jnp.stack(tails(law, seen))
        own = moments(law, u, key)
        return own and jnp.broadcast_to(own[0], y.shape), *both

    keys = jax.random.split(draw_key, n)
    found = jax.vmap(without_overflow(of_particle, cloud.particles), out_axes=-1)(
        cloud.particles, points, keys
    )
    predicted, lower, upper = jax.tree.map(lambda x: average(x, weights, jnp.sum(weights)), found)
    score = jnp.where(lower < upper, normal_quantile(lower), -normal_quantile(upper))
    pit, score = (jnp.where(jnp.isnan(y), jnp.nan, x) for x in (lower, score))
    # The nearer tail is then that of the outermost particle alone, and says nothing of the cloud's.
    terms = jnp.where((lower < upper)[..., None], found[1], found[2])
    terms = jnp.where(weights > 0, terms * weights, 0)
    tail, alone = jnp.sum(terms, axis=-1), jnp.max(terms, axis=-1) >= jnp.sum(terms, axis=-1) / 2
    beyond = alone & (tail < jnp.max(weights) / 4) & (jnp.max(weights) < 1 / 2) & ~jnp.isnan(y)
    return Residuals(predicted, pit, score), jnp.any(beyond)


@compiled()
def _residuals(
    key: Array, bound: Bound, history: History, failed_at: Array
) -> tuple[Residuals, Array]:
    prepared, (move_key, key) = bound.prepare(), jax.random.split(side_key(key, Purpose.RESIDUALS))
    steps, clouds = prepared.steps, _predictions(move_key, prepared, history)
    keys = jax.random.split(key, len(steps.t))

    def at_step(_: None, at: tuple[Array, History, Step]) -> tuple[None, tuple[Residuals, Array]]:
        key, cloud, step = at
        found, beyond = _judge_row(key, prepared.model, cloud, step)
        known = (failed_at < 0) | (step.t <= failed_at)
        return None, (jax.tree.map(lambda x: jnp.where(known, x, jnp.nan), found), known & beyond)

    return lax.scan(
        unless_padding(at_step, prepared.length), None, (steps.t, (keys, clouds, steps))
    )[1]


def _of_unit(key: Array, n_particles: int, filter: BaseFilter, unit: Unit) -> Residuals:
    key, form, data = unit.key(key), lower(unit.model).replace(report=None), unit.data
    if data.y is None:
        raise ValueError("residuals need observations, but the data has none")
    if form._structure.observed_law is None:
        raise TypeError(
            "residuals need the observation's law, which a hand-written FeynmanKac does not state: "
            "write the model as a StateSpaceModel"
        )
    run = filter(key, form, data, n_particles, record=Estimates(history=True))
    plain = lower(without_proposal(form)).replace(log_lookahead=None)
    bound, history = padded_with(Bound(plain, data), run.history)
    found, beyond = cut(_residuals(key, bound, history, run.failed_at), len(data))
    if checks.is_concrete(run.failed_at) and np.any(np.asarray(run.failed_at) >= 0):
        place = describe_step(data._index, int(run.failed_at), "step")
        checks.warn(f"all weights vanished at {place}, so later residuals are NaN")
    if checks.is_concrete(beyond) and (rows := np.flatnonzero(beyond)).size:
        checks.warn(
            f"{rows.size} observation(s) lie beyond all the particles, first at "
            f"{describe_row(data, rows[0])}. Their residuals are large, but may be shown far too "
            "large: use more particles"
        )
    return dataclasses.replace(found, _origin=run.state._clock.origin)


def residuals(
    key: Array, model: Model, data: DataLike, n_particles: int, *, filter: FilterLike = sqmc
) -> Residuals:
    r"""Set each observation against its prediction from the earlier ones.

    Under the true model, $P(Y_t \le y_t \mid y_0, \dots, y_{t-1})$ is uniform, and independent from
    step to step. The observation's law needs a `cdf`. It takes memory of order N T.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        filter: `sqmc`, `smc` or a `Filter`.

    Returns:
        A `Residuals`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> found = residuals(jax.random.key(0), models.local_level(), datasets.nile(), 1024)
        >>> 1871 + int(found.standardized.argmin())
        1913

    References:
        Smith (1985), Diagnostic checks of non-standard time series models; Dunn and Smyth (1996),
        Randomized quantile residuals.
    """
    filter = as_filter(filter)
    return made_from(
        as_dataset(data).map(partial(_of_unit, checks.as_key(key), n_particles, filter), model),
        model,
        data,
    )
