"""What `forecast` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_levels
from sqmc_jax._support.compiling import Aside, static
from sqmc_jax._support.printing import outline
from sqmc_jax._support.weighted import weighted_quantiles
from sqmc_jax.data.frames import (
    index_of,
    joined,
    labelled,
    moment_columns,
    observation_names,
    to_frame,
)
from sqmc_jax.data.series import as_data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Forecast:
    """Paths ahead and their moments, with the steps on the first axis.

    Attributes:
        mean: Of the state.
        variance: Of each component of the state.
        observation_mean: Of the observation; None for a hand-written `FeynmanKac`.
        observation_variance: Of each of its components.
        states: Of shape (steps, paths, ...), so that `[:, n]` is one path.
        observations: Those of each path, likewise.
        log_weights: Normalised, by step and path. They are equal unless a path was lost, or a
            hand-written `FeynmanKac` weighs it.
        params: With a `posterior`, each path's draw of its parameters, before any `change`.
    """

    mean: Any
    variance: Any
    observation_mean: Any
    observation_variance: Any
    states: Any
    observations: Any
    log_weights: Array
    _labels: Any = static(())
    params: Any = None
    _times: Aside | None = static(None)  # the labels of the steps, if the data or the run had any

    def quantiles(self, probs: ArrayLike) -> tuple[Any, Any]:
        """The quantiles of the states and of the observations, as (steps, len(probs), ...)."""
        return weighted_quantiles((self.states, self.observations), self.log_weights, probs)

    def to_frame(self, data: Any = None, *, quantiles: Sequence[float] | None = None) -> Any:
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

    def __repr__(self) -> str:
        return outline(self)
