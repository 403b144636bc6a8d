"""`forecast`: its arguments, and what it tells the user."""

import copy
import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax._support.compiling import Aside, standard_promotion
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.clock import Origin
from sqmc_jax.data.following import following
from sqmc_jax.data.frames import index_of
from sqmc_jax.data.series import Data
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.preflight import MissingDataError
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.running import check_state
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forecasting.observed import predict
from sqmc_jax.forecasting.result import Forecast
from sqmc_jax.forecasting.starts import Draws, Filtered, as_draws, scenario_of
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Model, lower, with_params
from sqmc_jax.forms.observation import nan_if_lost
from sqmc_jax.forms.params import check_names, named_params
from sqmc_jax.panels.dataset import dataset_after
from sqmc_jax.panels.units import Unit
from sqmc_jax.results import FilterState
from sqmc_jax.simulation import check_drawn

_FEW = 0.05  # the share of the paths that their weights must be worth


@dataclasses.dataclass(frozen=True)
class _AtGap:
    """A log-potential that is zero where the missing observation makes it NaN."""

    log_potential: Function

    def __call__(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        value = self.log_potential(p, x_prev, x, step)
        return jnp.where(jnp.isnan(value), nan_if_lost(x), value)


def _across_gaps(form: FeynmanKac, data: Data, origin: Origin | None) -> tuple[FeynmanKac, Data]:
    """Return the model and the data for a forecast in which `step.y` is NaN."""
    gaps, potential = copy.copy(data), form.log_potential
    gaps.y = np.full((len(data), *((origin and origin.y_shape) or ())), np.nan)
    return form.replace(log_potential=potential and _AtGap(potential), log_lookahead=None), gaps


def _from_state(state: Any, n_paths: int | None) -> tuple[Any, int]:
    check_state(state)
    return Filtered({}, state, state._clock), n_paths or state._log_weights.shape[-1]


def _from_posterior(posterior: Any, n_paths: int | None) -> tuple[Any, int]:
    endings = as_draws(posterior)._endings(n_paths)
    return endings, len(jax.tree.leaves(endings.particles)[0])


def _check_weights(log_weights: np.ndarray) -> None:
    if (lost := np.sum(log_weights == -np.inf, axis=1))[-1]:
        warn(
            f"{lost[-1]:,} of {log_weights.shape[1]:,} paths got weight zero, the first at step "
            f"{np.argmax(lost > 0)} ahead, as when a rate is negative or NaN. The moments and the "
            "quantiles leave them out; see `log_weights`"
        )
    elif (ess := 1 / np.sum(np.exp(2 * log_weights[-1]))) < _FEW * log_weights.shape[1]:
        warn(
            f"the model's potentials leave the paths worth only {ess:.1f} at the last step: use "
            "more of them, or go on with sqmc(..., state=state), which resamples"
        )


def _forecast(
    key: Array,
    model: Model,
    data: Data,
    start: Any,
    n: int,
    change: Function | None,
    filter: BaseFilter,
) -> Forecast:
    if data.y is not None:
        raise ValueError("a forecast takes no observations: give a number of steps as data or as y")
    form = lower(without_proposal(model))
    data = following(data, start.clock)
    if start.params:
        check_names("posterior", start.params, named_params(form))
    scenario, points = scenario_of(form, start.params, change), filter._points_for(form, data, n)

    def run(form: FeynmanKac, data: Data) -> Forecast:
        bound = bind(with_params(form, scenario.params), data, start.clock)
        return predict(side_key(key, Purpose.FORECAST), bound, start, scenario, points, n)

    try:
        ahead = run(form.replace(log_lookahead=None), data)
    except MissingDataError as error:
        if form._structure.observe is not None or "y" not in error.fields:
            raise
        ahead = run(*_across_gaps(form, data, start.clock.origin))
        if is_concrete(ahead) and np.all(ahead.log_weights[0] == -np.inf):
            raise ValueError(
                "the model's transition needs step.y, which a forecast lacks: let it move without "
                "one where step.y is NaN, or forecast with a model that does"
            ) from error
    check_drawn(form, ahead.observations)
    if is_concrete((ahead, start)) and not start.has_failed():
        _check_weights(np.asarray(ahead.log_weights))
    origin = start.clock.origin
    return dataclasses.replace(
        ahead,
        _times=Aside(index_of(data) if is_concrete(data) else None),
        _columns=Aside(dict(origin.columns).get("y") if origin else None),
        _source=Aside((with_params(form, None), jax.tree.structure(scenario.params))),
    )


@standard_promotion
def forecast(
    key: Array,
    model: Model,
    data: DataLike,
    *,
    state: FilterState | None = None,
    posterior: Draws | None = None,
    change: Function | None = None,
    n_paths: int | None = None,
    filter: FilterLike = sqmc,
) -> Forecast:
    """Draw paths of the states and observations that follow some data.

    With one key, path n has the same start and the same random numbers whatever the `change` or
    the future inputs, so the difference between two scenarios can be taken path by path.

    Args:
        key: A JAX key.
        model: The model that was filtered. A hand-written `FeynmanKac` gets `step.y = None`,
            and its potentials still apply. If it cannot do without `step.y` it gets a gap, NaN,
            and a potential that is then NaN counts as 1.
        data: The number of steps ahead, or a `Data` with the future inputs and times.
        state: The `state` of a filter's result, to forecast at the model's params.
        posterior: In place of that, what `posterior`, `pmmh` or `smc2` gave. Each path then has
            one draw's parameters, and a last state drawn given them.
        change: From the params to those that hold from now on, as in `lambda p: {**p, "a": 0.5}`.
        n_paths: By default the state's particles, or the posterior's draws.
        filter: `sqmc` for Sobol points, or `smc` for independent uniforms.

    Returns:
        A `Forecast`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model = jax.random.key(0), models.local_level()
        >>> state = sqmc(key, model, datasets.nile(), 256).state
        >>> forecast(key, model, 10, state=state).observations.shape
        (10, 256)
    """
    filter = as_filter(filter)
    key = checks.as_key(key)
    if (state is None) == (posterior is None):
        raise TypeError("forecast needs one of state, from a filter, and posterior")
    if change is not None and not callable(change):
        raise TypeError(f"change must be a function of the params, got {type(change).__name__}")
    if n_paths is not None:
        n_paths = checks.check_count("n_paths", n_paths, maximum=checks.MAX_PARTICLES)
    argument, given, read = (
        ("state", state, _from_state)
        if posterior is None
        else ("posterior", posterior, _from_posterior)
    )

    def of_unit(unit: Unit) -> Forecast:
        own = change and partial(unit.changed, change)
        return _forecast(
            unit.key(key), unit.model, unit.data, *read(unit.start, n_paths), own, filter
        )

    dataset, starts = dataset_after(argument, given, data)
    return dataset.map(of_unit, model, starts)
