"""Smoothing: the law of each state given all the data, by the method that suits the model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.padding import placed_like
from sqmc_jax.data.steps import with_hints
from sqmc_jax.filtering.health import remedy_for
from sqmc_jax.filtering.impoverishment import first_draws_left
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of, without_proposal
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.running import check_state, padded_with
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forecasting.starts import Draws, as_draws
from sqmc_jax.forms.conditionally_linear import PART_NAMES
from sqmc_jax.forms.feynman_kac import Model, lower, with_whole_state
from sqmc_jax.panels.dataset import as_dataset, dataset_after
from sqmc_jax.panels.units import Unit
from sqmc_jax.proposals.automatic import guided, twisted
from sqmc_jax.proposals.policy import is_lack_of_policy
from sqmc_jax.results import FilterState
from sqmc_jax.smoothing.backward import has_density, has_no_choice
from sqmc_jax.smoothing.history import pooled_run, separate_paths, smooth_history
from sqmc_jax.smoothing.lagged import smooth_by_lag
from sqmc_jax.smoothing.lags import Choice
from sqmc_jax.smoothing.over_draws import smooth_over_draws
from sqmc_jax.smoothing.result import (
    SmoothingResult,
    check_distinct,
    n_thin,
)

_METHODS = "marginal", "grouped", "mcmc", "genealogy", "lag"
_USUAL_LEVELS = 0.05, 0.5, 0.95
_MAX_MARGINAL = 2048  # particles, above which "grouped" is the quicker


@compiled()
def _has_density(bound: Bound) -> tuple[()] | None:
    """Return None for no. The answer has no leaves, so it is known under `jit` too."""
    return () if has_density(bound.prepare()) else None


def has_density_on(bound: Bound) -> bool:
    """Tell whether a model's moves have a density."""
    data = with_hints(bound.data, None, bound.form._structure.schedule)
    return _has_density(Bound(lower(without_proposal(bound.form)), data).padded()) is not None


@compiled()
def _has_no_choice(bound: Bound, history: Any) -> Array:
    model, steps, *_ = prepared = bound.prepare()
    return has_no_choice(model, history, steps, prepared.length)


class _Smoother(NamedTuple):
    """The checked arguments of `smooth`, and the ways to answer them."""

    key: Array
    bound: Bound
    n: int
    filter: BaseFilter
    n_paths: int | None
    levels: tuple[float, ...] | None

    def _run(self, **options: Any) -> Any:
        return self.filter(self.key, self.bound.form, self.bound.data, self.n, **options)

    def _with(self, model: Model) -> "_Smoother":
        return self._replace(bound=self.bound._replace(form=lower(model)))

    def by(self, method: str | None, lag: int | None, state: Any) -> SmoothingResult:
        """Smooth by a method or, with none, by the one that suits the model."""
        if self.n_paths is not None:
            checks.check_storage("paths", 12 * self.n_paths * len(self.bound.data))
        if state is not None:
            check_state(state)
        if method == "lag":
            result = self.by_lag(lag, state)
        elif method is None and self.bound.form._structure.linear:
            result = self.by_lines()
        elif method == "genealogy" or has_density_on(self.bound):
            result = self.by_history(method)
        elif method is None:
            result = self.without_density()
        else:
            raise ValueError(f"method={method!r} needs a transition density; use method='lag'")
        check_distinct(result, self.bound, self.n)
        return result

    def by_history(self, method: str | None) -> SmoothingResult:
        """Go back through a whole run. With no method, choose one for a model with a density."""
        run = self._with(self.bound.form.replace(report=None))._run(record=Genealogy())
        known = method is None and checks.is_concrete(run) and int(run.failed_at) < 0
        plain = self.bound._replace(form=lower(without_proposal(self.bound.form)))
        if known and _has_no_choice(*padded_with(plain, run.history)):
            return self.without_density()
        method = method or ("marginal" if self.n <= _MAX_MARGINAL else "grouped")
        result = smooth_history(self.key, plain, run, method, self.n_paths, self.levels)
        return self._counted(result, run.state)

    def _counted(self, result: SmoothingResult, state: FilterState) -> SmoothingResult:
        """Count particles as one if they share a component that rests on the start."""
        if not checks.is_concrete(result) or int(result.failed_at) >= 0:
            return result
        form, data, _ = self.bound
        left = first_draws_left(
            Bound(form, with_hints(data, None, form._structure.schedule)), state
        )
        counts = np.minimum(np.asarray(result.n_distinct), left)
        return dataclasses.replace(result, n_distinct=placed_like(counts, result.n_distinct))

    def _by_window(self, lag: int | None, state: Any) -> tuple[SmoothingResult, Choice]:
        result, choice = smooth_by_lag(self._run, self.bound, lag, self.levels, state)
        return self._counted(result, result.state), choice

    def by_lines(self) -> SmoothingResult:
        """Follow a run's lines of ancestors back or, if those are too few, those of many runs."""
        result = self.by_history("genealogy")
        if not checks.is_concrete(result) or not n_thin(result, self.n):
            return result
        own = side_key(self.key, Purpose.SMOOTHING)
        bound = self.bound._replace(form=self.bound.form.replace(report=None))
        run, distinct = pooled_run(own, bound, self.filter, self.n)
        pooled = smooth_history(self.key, self.bound, run, "genealogy", self.n_paths, self.levels)
        return dataclasses.replace(
            pooled, log_likelihood=result.log_likelihood, n_distinct=distinct
        )

    def _with_paths(self, result: SmoothingResult) -> SmoothingResult:
        if self.n_paths is None:
            return result
        own = side_key(self.key, Purpose.SMOOTHING)
        paths = separate_paths(own, self.bound, self.filter, self.n, self.n_paths)
        return dataclasses.replace(result, paths=paths)

    def _is_cut_short(self, result: SmoothingResult, choice: Choice) -> bool:
        known = checks.is_concrete(choice) and not proposal_of(self.bound.form).looks_ahead
        return bool(known and int(result.failed_at) < 0 and not choice.is_level)

    def _finished(self, result: SmoothingResult, choice: Choice) -> SmoothingResult:
        if self._is_cut_short(result, choice):
            checks.warn(
                f"later data still had a say at the longest lag that could be had, {result.lag}, "
                f"so the smoothed law is too wide: use {remedy_for(self.bound.form)}"
            )
        return self._with_paths(result)

    def by_lag(self, lag: int | None, state: FilterState | None) -> SmoothingResult:
        """Smooth with the user's lag, or with the best."""
        own, form = self._with(with_whole_state(self.bound.form)), self.bound.form
        if lag is not None and proposal_of(form).looks_ahead:  # it would see beyond the lag
            own = self._with(guided(without_proposal(form)))
        result, choice = own._by_window(lag, state)
        if form._structure.linear:  # the whole state is another model's, which has no such names
            result = dataclasses.replace(result, _labels=PART_NAMES)
        return own._finished(result, choice) if lag is None else own._with_paths(result)

    def without_density(self) -> SmoothingResult:
        """Smooth with a lag and, if no lag will do, twist the model too."""
        with checks.hold_warnings() as held:  # they are of no concern if this run is set aside
            result, choice = self._by_window(None, None)
        will_do = not checks.is_concrete(choice) or (choice.is_good and not n_thin(result, self.n))
        if not will_do and int(result.failed_at) < 0 and (form := self._twisted()) is not None:
            return self._with(form).without_density()
        for warning in held:
            checks.warn(*warning)
        return self._finished(result, choice)

    def _twisted(self) -> Model | None:
        """Return the model twisted, unless it is so already or that does not help."""
        form, data, _ = self.bound
        if proposal_of(form).looks_ahead:
            return None
        try:
            with checks.hold_warnings():
                other: Any = twisted(form.replace(log_lookahead=None), data)
        except (TypeError, ValueError, NotImplementedError) as error:
            if is_lack_of_policy(error):
                return None
            raise
        return None if other.policy.method == "bootstrap" else other


def _check_lagged(method: str | None, lag: Any, state: Any, n_paths: int | None) -> None:
    if method not in (None, "lag"):
        raise ValueError(f"lag and state belong to method='lag', but the method is {method!r}")
    if lag is not None:
        checks.check_count("lag", lag, minimum=0)
    if state is not None and n_paths is not None:
        raise ValueError("n_paths needs the whole series, so it cannot go with state")


def smooth(
    key: Array,
    model: Model,
    data: DataLike,
    n_particles: int,
    *,
    method: str | None = None,
    lag: int | None = None,
    state: FilterState | None = None,
    n_paths: int | None = None,
    quantiles: Sequence[float] | None = None,
    posterior: Draws | None = None,
    filter: FilterLike = sqmc,
) -> SmoothingResult:
    """Estimate the states given all the data.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`.
        n_particles: N.
        method: "marginal" is the most accurate and takes time of order N² T, in blocks of
            bounded memory. "grouped" is nearly as accurate and takes N T, as does "mcmc". All
            three need the transition's density. "lag" needs none, and gives each step's law given
            some further steps. Nor does "genealogy", but its early steps rest on few ancestors.
            The default is "marginal" up to 2,048 particles and "grouped" above. With no density it
            is "lag", and the model is twisted too if no lag will do.
        lag: The further steps, for that method. By default it finds how many.
        state: The `state` of a result of that method, to go on from there with new data.
        n_paths: How many whole paths to sample. With "marginal" and "grouped" they come from
            exact backward sampling, driven by Sobol points. Those of "lag" are traced through
            separate runs, up to 128. Either way each costs N T.
        quantiles: Levels such as `(0.05, 0.95)`, whose quantiles are reported at each step.
        posterior: What `posterior`, `pmmh` or `smc2` gave for this data. The states then have the
            parameters' uncertainty too. They are pooled over 2,048 runs at its draws, each of which
            gives one path, and the model is twisted if those are noisy. The quantiles are
            `(0.05, 0.5, 0.95)` unless you give others.
        filter: `sqmc`, `smc` or a `Filter`.

    Returns:
        A `SmoothingResult`.

    Example:
        >>> from sqmc_jax import datasets, models
        >>> model, flow = models.local_level(), datasets.nile()
        >>> result = smooth(jax.random.key(0), model, flow, 256, n_paths=8)
        >>> result.paths.shape
        (8, 100)

    References:
        Gerber and Chopin (2017), Convergence of sequential quasi-Monte Carlo smoothing algorithms;
        Dau and Chopin (2023), On backward smoothing algorithms.
    """
    filter = as_filter(filter)
    if method is not None:
        checks.check_option("method", method, _METHODS)
    if n_paths is not None:
        n_paths = checks.check_count("n_paths", n_paths, maximum=checks.MAX_PARTICLES)
    key, levels = checks.as_key(key), checks.check_levels(quantiles)
    n = checks.check_count("n_particles", n_particles)
    if posterior is not None:
        if method is not None or lag is not None or state is not None:
            raise ValueError("method, lag and state have no effect beside posterior")
        if not checks.is_eager():
            raise TypeError("smooth cannot take a posterior under jit or vmap")

        def over_draws(x: Unit) -> SmoothingResult:
            given = filter, as_draws(x.start), n_paths, levels or _USUAL_LEVELS
            return smooth_over_draws(x.key(key), x.model, x.data, n, *given)

        dataset, starts = dataset_after("posterior", posterior, data)
        return made_from(dataset.map(over_draws, model, starts), model, data)
    if lag is not None or state is not None:
        _check_lagged(method, lag, state, n_paths)
        method, lag = "lag", lag and int(lag)

    def of_unit(unit: Unit) -> SmoothingResult:
        bound = Bound(lower(unit.model), unit.data)
        return _Smoother(unit.key(key), bound, n, filter, n_paths, levels).by(
            method, lag, unit.start
        )

    return made_from(as_dataset(data).map(of_unit, model, state), model, data)
