"""What a filter returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import DataFrame, PyTree
from sqmc_jax._support.compiling import standard_promotion, static
from sqmc_jax._support.numerics import compensated_sum
from sqmc_jax._support.printing import outline
from sqmc_jax._support.weighted import weighted_quantiles
from sqmc_jax.data.aliases import DataLike
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.frames import components, joined, labelled, moment_columns, to_frame


class Ledger(NamedTuple):
    """The log-likelihood so far, as a sum and its rounding error, and the first failure."""

    total: Array
    error: Array
    failed_at: Array

    @classmethod
    def empty(cls) -> "Ledger":
        """Return the ledger before any step."""
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.asarray(-1, jnp.int32))

    def add(self, t: Array, log_increments: Array) -> "Ledger":
        """Enter the increments of the steps `t`."""
        failed = log_increments == -jnp.inf
        terms = [self.total[None], self.error[None], jnp.where(failed, 0, log_increments)]
        failed_at = jnp.where(jnp.any(failed), t[jnp.argmax(failed)], -1)
        failed_at = jnp.where(self.failed_at < 0, failed_at, self.failed_at)
        return Ledger(*compensated_sum(jnp.concatenate(terms)), failed_at)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class FilterState:
    """The particles after the last step. Pass it as `state` to continue the run.

    Attributes:
        particles: The model's full state, with particles on the first axis.
        log_weights: Their normalised log-weights.
        weights: Their normalised weights.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> early = sq.sqmc(key, model, flow[:50], 256)
        >>> later = sq.sqmc(key, model, flow[50:], 256, state=early.state)
        >>> round(float(later.log_likelihood), -1)  # of all 100 years
        -640.0
    """

    particles: PyTree
    _log_weights: Array  # relative to the heaviest particle
    _total_weight: Array
    _ledger: Ledger
    _clock: Clock
    _carry: Any = None  # the recording's

    @property
    @standard_promotion
    def log_weights(self) -> Array:
        return self._log_weights - jnp.log(self._total_weight)[..., None]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def __repr__(self) -> str:
        return outline(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class History:
    """The particles of every step.

    Attributes:
        particles: Of shape (T, N, ...).
        log_weights: Normalised, of shape (T, N).
        ancestors: `ancestors[t, n]` is the parent of particle n among those of step t - 1. At
            the very first step it is n.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> history = sq.sqmc(key, model, flow, 256, history=True).history
        >>> history.particles.shape, history.quantiles([0.05, 0.95]).shape
        ((100, 256), (100, 2))
    """

    particles: PyTree
    log_weights: Array
    ancestors: Array

    def _held(self, length: Any) -> "History":
        """Let the particles stand still through any padding, given the length before that."""
        if length is None:
            return self
        n_steps, n = self.ancestors.shape
        rows = jnp.arange(n_steps)
        last = jax.tree.map(lambda x: x[jnp.minimum(rows, length - 1)], self)
        ancestors = jnp.where(
            rows[:, None] < length, self.ancestors, jnp.arange(n, dtype=jnp.int32)
        )
        return dataclasses.replace(last, ancestors=ancestors)

    def quantiles(self, probs: ArrayLike) -> PyTree:
        """Return the weighted quantiles of each component at each step, as (T, len(probs), ...)."""
        return weighted_quantiles(self.particles, self.log_weights, probs)

    def __repr__(self) -> str:
        return outline(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class FilterResult:
    """The outcome of a run. Fields by step have time on their first axis.

    Attributes:
        log_likelihood: The log of an unbiased estimate of the likelihood, including that of
            any run that this one continues.
        log_increments: Each step's share of it.
        mean: The filtering mean by step, shaped like the state.
        variance: The filtering variance of each component, by step.
        ess: The effective sample size of the weights, by step.
        summary: The weighted mean of `summary(x)` by step, or None.
        n_invalid: The number of particles whose potential was NaN or infinite, by step.
        failed_at: The step at which all weights vanished, or -1. From there on there is no
            filtering law: increments are -inf, moments are NaN and `ess` is 0.
        state: The last state.
        history: The particles of every step, or None.
        quantiles: The filtering quantiles of each component, as (T, levels, ...), or None.
        levels: Their levels.
        records: The rows of a `Recorder`, stacked by step, or None.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> result = sq.sqmc(key, model, flow, 256)
        >>> round(float(result.log_likelihood), -1), result.mean.shape
        (-640.0, (100,))
    """

    log_likelihood: Array
    log_increments: Array
    mean: PyTree
    variance: PyTree
    ess: Array
    summary: PyTree
    n_invalid: Array
    failed_at: Array
    state: FilterState
    history: History | None
    quantiles: PyTree = None
    levels: tuple[float, ...] | None = static(None)
    records: PyTree = None
    _samples: Any = None  # for the checks after a run, which drop it

    def to_frame(self, data: DataLike | None = None) -> DataFrame:
        """Return a DataFrame with a row for each step, on the index or the dates of `data`.

        A component "S" has its mean under "S", and then "S_variance" and such as "S_q0.05". For a
        scalar state they are "mean", "variance" and "q0.05".
        """
        origin = self.state._clock.origin
        names = labelled(self.mean, origin and origin.labels)
        columns = moment_columns(self.mean, self.variance, self.quantiles, self.levels, names=names)
        others = {
            "summary": self.summary,
            "records": self.records,
            "log_increment": self.log_increments,
            "ess": self.ess,
        }
        columns = joined(columns.items(), components(others, 1).items())
        return to_frame(columns, data, self.log_likelihood)

    def __repr__(self) -> str:
        return outline(self)
