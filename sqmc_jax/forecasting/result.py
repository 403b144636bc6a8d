"""What `forecast` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import DataFrame, PyTree
from sqmc_jax._support.checks import check_levels
from sqmc_jax._support.compiling import Aside, compiled, static
from sqmc_jax._support.printing import outline
from sqmc_jax._support.weighted import weighted_quantiles
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.frames import (
    index_of,
    joined,
    labelled,
    moment_columns,
    observation_names,
    to_frame,
)
from sqmc_jax.data.named import Names
from sqmc_jax.data.series import as_data
from sqmc_jax.filtering.preflight import prepare
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.forecasting.outcomes import outcomes
from sqmc_jax.forecasting.paths import Paths
from sqmc_jax.forecasting.predictive import Tabulated, check_has_law, tabulate
from sqmc_jax.forecasting.scores import SCORES, as_table, scored
from sqmc_jax.forecasting.starts import Scenario
from sqmc_jax.forms.feynman_kac import FeynmanKac, Model, lower, with_params


class Predictive(NamedTuple):
    """What the laws of a forecast's observations rest on, but for the model's functions.

    Attributes:
        particles: The whole ones, or None if they are just the states that are shown.
        params: The leaves of the first path's,
        by_path: and by their place those that differ by path.
        seed: For the scores' own random numbers.
    """

    particles: Any
    steps: Any
    params: list[Any]
    by_path: dict[int, Array]
    seed: Array


@compiled(5)
def _tabulate(
    seed: Array, form: Any, by_path: Any, paths: Paths, y: np.ndarray, columns: Names | None
) -> Tabulated:
    prepared, scenario = prepare(form, paths.steps), Scenario(form.params, by_path)
    return tabulate(as_threefry(seed), prepared, scenario, paths, y, columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """Paths ahead and their moments, with the steps on the first axis.

    Attributes:
        mean: Of the state.
        variance: Of each component of the state.
        observation_mean: Of the observation, from its law on each path; None for a hand-written
            `FeynmanKac`.
        observation_variance: Of each of its components.
        states: Of shape (steps, paths, ...), so that `[:, n]` is one path.
        observations: Those of each path, likewise.
        log_weights: Normalised, by step and path. They are equal unless a path was lost, or a
            hand-written `FeynmanKac` weighs it.
        params: With a `posterior`, each path's draw of its parameters, before any `change`.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> ahead = sq.forecast(key, model, 10, state=sq.sqmc(key, model, flow, 256).state)
        >>> round(float(ahead.observation_mean[0]), -2)
        800.0
    """

    mean: PyTree
    variance: PyTree
    observation_mean: PyTree
    observation_variance: PyTree
    states: PyTree
    observations: PyTree
    log_weights: Array
    _labels: Any = static(())
    params: PyTree = None
    _times: Aside | None = static(None)  # the labels of the steps, if the data or the run had any
    # Pickles of format 3 have none of these.
    _predictive: Predictive | None = None
    _columns: Aside | None = static(None)  # of y, as the run began with them
    _source: Aside | None = static(None)  # a form and the structure of its params; it is not saved

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    def quantiles(self, probs: ArrayLike) -> tuple[PyTree, PyTree]:
        """The quantiles of the states and of the observations, as (steps, len(probs), ...)."""
        return weighted_quantiles((self.states, self.observations), self.log_weights, probs)

    def to_frame(
        self, data: DataLike | None = None, *, quantiles: Sequence[float] | None = None
    ) -> DataFrame:
        """Return a DataFrame with a row for each step ahead, on its own dates or those of `data`.

        It has the state as `FilterResult.to_frame` does, and then "observation" likewise.
        """
        levels, seen = check_levels(quantiles), (self.observation_mean, self.observation_variance)
        points = (None, None) if levels is None else self.quantiles(np.array(levels))
        columns = moment_columns(
            self.mean, self.variance, points[0], levels, names=labelled(self.mean, self._labels)
        )
        names = observation_names(None, seen[0], "observation")
        columns = joined(
            columns.items(), moment_columns(*seen, points[1], levels, names=names).items()
        )
        own = self._times and self._times.value
        if own is None or (data is not None and index_of(as_data(data)) is not None):
            return to_frame(columns, data, self.log_weights[..., 0, 0])
        return to_frame(columns, None, self.log_weights[..., 0, 0]).set_axis(own)

    def _form(self, model: Model | None, params: list[Any]) -> FeynmanKac:
        if model is not None:
            form = lower(without_proposal(model))
            structure = jax.tree.structure(form.params)
        elif self._source is not None:
            form, structure = self._source.value
        else:
            raise ValueError("a forecast is saved without its model: call score(data, model=model)")
        check_has_law(form)
        return with_params(form, jax.tree.unflatten(structure, params))

    def score(self, data: DataLike, *, model: Model | None = None) -> DataFrame:
        r"""Judge the forecast against what came to pass.

        With F the predictive CDF, which is that of the observation's law averaged over the paths,

        $$\mathrm{CRPS} = \int (F(z) - 1\{y \le z\})^2 dz,$$

        in the units of y, and lower is better. The log score is the log of the predictive density
        at y, so higher is better. The PIT is F(y), drawn at random within any jump there. It is
        uniform if the forecast is calibrated.

        Args:
            data: The observations of the steps ahead. If they and the forecast have dates they are
                matched by those, so it may be the whole series. Steps that it lacks score NaN.
            model: The one that was forecast. Only a forecast that was saved or pickled needs it.

        Returns:
            A DataFrame of `log_score`, `crps` and `pit`, by `horizon` from 1, and by `series` if
            there are several. Each series is judged by its own law.

        Example:
            >>> from sqmc_jax import datasets, forecast, models, sqmc
            >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
            >>> ahead = forecast(key, model, 3, state=sqmc(key, model, flow[:97], 1024).state)
            >>> round(float(ahead.score(flow[97:])["log_score"].mean()), 1)
            -6.7

        References:
            Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation.
        """
        if (kept := self._predictive) is None:
            raise ValueError(
                "this forecast is an earlier release's, which kept no laws: make it anew"
            )
        if np.ndim(self.log_weights) != 2:
            raise ValueError("score needs one forecast, not a batch of them")
        n_steps, form = len(self.log_weights), self._form(model, kept.params)
        labels, columns = (None if x is None else x.value for x in (self._times, self._columns))
        y, columns = outcomes(as_data(data), n_steps, labels, columns)
        particles = self.states if kept.particles is None else kept.particles
        paths = Paths(particles, self.log_weights, kept.steps)
        table = _tabulate(kept.seed, form, kept.by_path, paths, y, columns)
        found = scored(table, y, np.random.default_rng(np.asarray(kept.seed).tolist()))
        axes = {"horizon": range(1, n_steps + 1)}
        return as_table({name: found[name] for name in SCORES}, axes, columns)

    def __repr__(self) -> str:
        return outline(self)
