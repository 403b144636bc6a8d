"""Forecasts from rolling origins, from one pass through the data."""

import dataclasses
import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import Devices, Label
from sqmc_jax._support.compiling import standard_promotion, static
from sqmc_jax._support.devices import budget_on, own_device, workers
from sqmc_jax._support.driver import Driver
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import DataLike, Prior
from sqmc_jax.data.frames import index_of
from sqmc_jax.data.labels import is_default
from sqmc_jax.data.named import Names
from sqmc_jax.data.series import Data, as_data, describe_row
from sqmc_jax.data.steps import step_at
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.preflight import Bound, prepare
from sqmc_jax.filtering.proposal import proposal_of, without_proposal
from sqmc_jax.filtering.randomness import PointSet, Purpose, as_threefry, generator_of
from sqmc_jax.filtering.record import Estimates
from sqmc_jax.filtering.running import known_steps
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forecasting.paths import draw_paths
from sqmc_jax.forecasting.predictive import Tabulated, check_has_law, tabulate
from sqmc_jax.forecasting.scores import SCORES, scored
from sqmc_jax.forecasting.starts import Endings, Filtered, scenario_of
from sqmc_jax.forms.feynman_kac import FeynmanKac, Model, lower, with_params
from sqmc_jax.inference.sequential.course import MOST_GROWTH, N_MEMBERS, Course
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.starts import check_drawn
from sqmc_jax.panels.dataset import as_dataset
from sqmc_jax.panels.units import Unit
from sqmc_jax.results import FilterState, Ledger
from sqmc_jax.studies.backtest_result import Backtest

_N_PATHS = 1024
_WORK = 64  # of scoring one path at one step, in uniforms
_QUIET_SECONDS = 2  # before a progress bar shows
_NO_PANEL = "with a prior, backtest takes one series: give it each unit in turn, as panel[name]"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Job:
    form: FeynmanKac
    horizons: tuple[int, ...] = static()
    points: PointSet = static()
    n_paths: int = static()
    columns: Names | None = static()


def _from_origin(job: _Job, seed: Array, start: Any, steps: Any, y: Array) -> Tabulated:
    prepared, keys = prepare(job.form, steps), jax.random.split(as_threefry(seed), 4)
    scenario = scenario_of(job.form, start.params, None)
    paths = draw_paths(keys[:3], prepared, start, scenario, job.points, job.n_paths)
    wanted = step_at(paths, jnp.array(job.horizons) - 1)
    return tabulate(keys[3], prepared, scenario, wanted, y, job.columns)


def _labels_of(data: Data) -> Any:
    pandas, labels = checks.import_extra("pandas", "plots"), index_of(data)
    is_unlabelled = labels is None or is_default(labels := pandas.Index(labels))
    return pandas.RangeIndex(1, len(data) + 1) if is_unlabelled else labels


def _rows_seen(start: Any, labels: Any) -> int:
    """Read `start`: a number of rows, or the label of the last one, such as a year."""
    if isinstance(start, numbers.Integral) and (int(start) < len(labels) or start not in labels):
        return checks.check_count("start", start)
    try:
        count = int(labels.slice_locs(None, start)[1])
    except (TypeError, KeyError, ValueError) as error:
        raise ValueError(
            f"start must be a number of rows or one of the data's dates, got {start!r}"
        ) from error
    if not count:
        raise ValueError(f"start is {start}, but the data begins at {labels[0]}")
    return count


def _at_fixed_params(
    key: Array, bound: Bound, n: int, filter: BaseFilter, origins: np.ndarray
) -> Filtered:
    """Return the filtering law at each origin, stacked."""
    form, data, _ = bound
    run: Any = filter(key, form.replace(report=None), data, n, record=Estimates(history=True))
    if 0 <= (failed_at := int(run.failed_at)) < origins[-1]:
        checks.warn(f"no origin from {describe_row(data, failed_at)} on has a forecast")
    history = jax.tree.map(lambda x: np.asarray(x)[origins - 1], run.history)
    ones, failed = np.ones(len(origins)), np.where(failed_at < origins, failed_at, -1)
    ledger = Ledger._make([0 * ones, 0 * ones, failed.astype(np.int32)])
    state: Any = history.particles, history.log_weights, ones, ledger, None
    return Filtered({}, FilterState(*state), None)  # type: ignore[arg-type]


def _by_posterior(
    course: Course, n: int, origins: np.ndarray, n_paths: int, driver: Driver
) -> Endings:
    """Return draws of the params and of the state at each origin, given the rows up to it."""
    check_drawn(course.drawn[1])
    found, random = list[Any](), generator_of(course.key, Purpose.FORECAST, 1)
    for now in course.populations(None, n, origins.tolist()):
        if now.n_steps == origins[len(found)]:
            found.append(now.endings(n_paths, random))
            driver.report(1, f"filtering, N={now.n_particles}")
    for message in course.faults.messages(course.count, now.n_particles):
        checks.warn(message)
    return Endings._make([*jax.tree.map(lambda *x: np.stack(x), *found), None])


def _rows_ahead(origins: np.ndarray, horizons: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row at each origin and horizon, and whether the data has it."""
    rows = np.add.outer(origins - 1, horizons)
    return np.minimum(rows, n_rows - 1), rows < n_rows


@standard_promotion
def backtest(
    key: Array,
    model: Model,
    data: DataLike,
    n_particles: int,
    *,
    horizons: Sequence[int] = (1,),
    start: Label = 1,
    prior: Prior | None = None,
    n_samples: int = N_MEMBERS,
    n_paths: int = _N_PATHS,
    filter: FilterLike = sqmc,
    devices: Devices | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast from every origin, each from the rows up to it, and judge those forecasts.

    The data is filtered once, and the scores are those of `Forecast.score`. With no `prior` all
    origins use the model's params, so fit those to the rows before `start`. Future inputs count as
    known. It keeps the particles of every origin, so it takes memory of order N T.

    Args:
        key: A JAX key.
        model: Any model that states the law of its observations.
        data: As for `sqmc`. For a panel, the result has each unit's backtest in `by_unit`.
        n_particles: N.
        horizons: The steps ahead to judge.
        start: The number of rows that the first origin has seen, or the date of the last of them.
        prior: As for `posterior`. Each origin then uses the posterior given its own rows alone,
            from one run of `smc2`.
        n_samples: The parameter values in that run.
        n_paths: Those of each forecast.
        filter: `sqmc`, `smc` or a `Filter`.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar.

    Returns:
        A `Backtest`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> key, model = jax.random.key(0), models.local_level()
        >>> found = backtest(key, model, datasets.nile(), 256, horizons=(1, 5), start=20)
        >>> found.summary()["log_score"].round(1).tolist()
        [-6.4, -6.5]

    References:
        Tashman (2000), Out-of-sample tests of forecasting accuracy; Chopin, Jacob and
        Papaspiliopoulos (2013), SMC².
    """
    key, filter, devices = checks.as_key(key), as_filter(filter), workers(devices)
    n = checks.check_count("n_particles", n_particles, maximum=checks.MAX_PARTICLES)
    n_paths = checks.check_count("n_paths", n_paths, maximum=checks.MAX_PARTICLES)
    ahead = tuple(
        sorted({checks.check_count("each horizon", x) for x in np.ravel(horizons).tolist()})
    )
    if not ahead:
        raise ValueError("horizons is empty")
    if not checks.is_eager():
        raise TypeError("backtest cannot run under jit or vmap")

    def starts_of(
        key: Array, unit: Unit, bound: Bound, steps: Any, origins: Any, driver: Any
    ) -> Any:
        if prior is None:
            return _at_fixed_params(key, bound, n, filter, origins)
        own = without_proposal(unit.model) if proposal_of(model).looks_ahead else unit.model
        count, budget = (
            checks.check_count("n_samples", n_samples, minimum=2),
            budget_on(own_device(devices)),
        )
        given = with_params(own, bound.form.params), bound.data, steps, Space(own, prior, {})
        course = Course(key, *given, filter, count, MOST_GROWTH * n, devices, budget)
        return _by_posterior(course, n, origins, n_paths, driver)

    def of_unit(unit: Unit) -> Backtest:
        own, bound = unit.key(key), bind(unit.model, unit.data)
        form, data = lower(without_proposal(bound.form)).replace(log_lookahead=None), bound.data
        check_has_law(form)
        if data.y is None:
            raise ValueError("backtest needs observations, but the data has none")
        labels, y = _labels_of(data), np.asarray(data.y, float).reshape(len(data), -1)
        origins = np.arange(first := _rows_seen(start, labels), len(y) - ahead[0] + 1)
        if not origins.size:
            raise ValueError(
                f"after {first} of the {len(y)} rows, none is {ahead[0]} step(s) ahead"
            )
        steps, random = (
            known_steps(bound._replace(form=form))[0],
            generator_of(own, Purpose.FORECAST),
        )
        rows, is_there = _rows_ahead(origins, ahead, len(y))
        outcomes = np.where(is_there[..., None], y[rows], np.nan)
        rows, _ = _rows_ahead(origins, np.arange(1, ahead[-1] + 1), len(y))
        job = _Job(form, ahead, filter._points_for(form, data, n_paths), n_paths, data._columns)
        runner = Runner(_from_origin, devices, Cost(n_paths, _WORK * n_paths * ahead[-1]))
        seeds = random.integers(2**32, size=(len(origins), 2), dtype=np.uint32)
        total = len(origins) * (1 + (prior is not None))
        with Driver(progress, total, "origin", _QUIET_SECONDS) as driver:
            starts = starts_of(own, unit, bound, steps, origins, driver)
            given = seeds, starts, step_at(steps._replace(y=None), rows), outcomes
            table = runner(job, *given, report=partial(driver.report, note="forecasting"))
        found = scored(table, outcomes, random)
        log_score, crps, pit = (found.pop(name) for name in SCORES)
        return Backtest(origins, ahead, log_score, crps, pit, found, y, labels, data._columns)

    dataset = as_dataset(data if prior is None else as_data(data, _NO_PANEL))
    return made_from(dataset.map(of_unit, model), model, data)
