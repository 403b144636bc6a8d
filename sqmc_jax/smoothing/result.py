"""What `smooth` returns, and what it makes of its own answer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.aliases import DataFrame, PyTree
from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax._support.compiling import static
from sqmc_jax._support.numerics import blanked
from sqmc_jax._support.printing import outline
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.frames import labelled, moment_columns, to_frame
from sqmc_jax.data.padding import cut
from sqmc_jax.data.series import as_data, describe_row
from sqmc_jax.filtering.health import few_for, remedy_for
from sqmc_jax.filtering.preflight import Bound

# A share of steps with few particles that outliers give, unless they have so many times fewer.
_RARE, _ALONE = 0.02, 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SmoothingResult:
    """Smoothed moments by step, shaped like the state. They are NaN if the filter failed.

    Attributes:
        mean: The mean given all the data.
        variance: The variance of each component.
        lag_covariance: Each component's Cov(X_t, X_{t+1}), for T - 1 steps.
        paths: Sampled paths of shape (n_paths, T, ...), or None.
        log_likelihood: The filter's, or NaN over a posterior.
        failed_at: The filter's.
        method: The method that was used.
        quantiles: Those of each component, as (T, levels, ...), or None.
        levels: Their levels.
        n_distinct: By step, the effective number of different particles behind the answer.
        lag: For `method="lag"`, the further steps that each row is given.
        state: For that method, pass it as `state` to go on with new data, or to forecast.
        first_step: The step of the first row. A run that goes on revises the `lag` steps before it.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> smoothed, exact = sq.smooth(key, model, flow, 256), sq.kalman_smoother(model, flow)
        >>> [round(float(result.mean[50]), -1) for result in (smoothed, exact)]
        [830.0, 830.0]
    """

    mean: PyTree
    variance: PyTree
    lag_covariance: PyTree
    paths: PyTree
    log_likelihood: Array
    failed_at: Array
    method: str = static()
    quantiles: PyTree = None
    levels: tuple[float, ...] | None = static(None)
    _labels: Any = static(())
    n_distinct: PyTree = None
    lag: PyTree = None
    state: PyTree = None
    first_step: int = static(0)

    def _first_steps(self, n_steps: int) -> "SmoothingResult":
        """Drop the rows of any padding."""
        rows = {x: getattr(self, x) for x in ("mean", "variance", "quantiles", "n_distinct")}
        return dataclasses.replace(
            self,
            **cut(rows, n_steps),
            lag_covariance=cut(self.lag_covariance, n_steps - 1),
            paths=cut(self.paths, n_steps, axis=1),
        )

    def to_frame(self, data: DataLike | None = None) -> DataFrame:
        """Return a DataFrame with a row for each step, as `FilterResult.to_frame` does.

        For a run that went on, `data` may be the new stretch or the whole series.
        """
        names = labelled(self.mean, self._labels)
        columns = moment_columns(self.mean, self.variance, self.quantiles, self.levels, names=names)
        if self.state is None or np.ndim(self.log_likelihood):
            return to_frame(columns, data, self.log_likelihood)
        n_steps = self.first_step + len(self.n_distinct)
        data, n_new = (
            as_data(n_steps if data is None else data),
            n_steps - int(self.state._carry.began),
        )
        if len(data) not in (n_steps, n_new):
            raise ValueError(f"the result ends after {n_steps} steps, but the data has {len(data)}")
        rows = np.maximum(np.arange(-len(data), 0), -len(self.n_distinct))
        frame = to_frame({name: x[rows] for name, x in columns.items()}, data, None)
        return frame.iloc[-len(self.n_distinct) :]

    def __repr__(self) -> str:
        return outline(self)


def unless_failed(failed_at: Array, tree: Any) -> Any:
    """Return NaN, or -1 for counts, if the filter failed."""
    return blanked(failed_at >= 0, tree)


def effective_number(weights: Array) -> Array:
    """Return the effective sample size of weights on the last axis."""
    return jnp.sum(weights, axis=-1) ** 2 / jnp.sum(weights**2, axis=-1)


def n_thin(result: SmoothingResult, n_particles: int) -> int:
    """Count the steps that rest on a few particles, if outliers cannot account for them."""
    counts, few = np.asarray(result.n_distinct), few_for(n_particles)
    matters = np.mean(counts < few) > _RARE or np.any(_ALONE * counts < few)
    return int(np.sum(counts < few) * matters)


def check_distinct(result: SmoothingResult, bound: Bound, n_particles: int) -> None:
    """Warn if the answer rests on a few particles."""
    if not is_concrete(result) or not (few := n_thin(result, n_particles)):
        return
    counts, data = np.asarray(result.n_distinct), bound.data
    row = int(counts.argmin()) - (len(counts) - len(data))
    place = describe_row(data, row) if row >= 0 else f"{-row} step(s) before these data"
    remedy = remedy_for(bound.form, is_continued=result.first_step > 0)
    remedy = "method='lag', or " * (result.method == "genealogy") + remedy
    warn(
        f"the smoothed law rests on few different particles at {few} step(s), down to "
        f"{counts.min():.1f} at {place} (see `n_distinct`), so "
        f"it is too narrow and off centre there. Use {remedy}"
    )
