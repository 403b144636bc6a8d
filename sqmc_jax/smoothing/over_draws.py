"""The hidden states given the data alone: paths from runs at many draws of the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from sqmc_jax._support import checks
from sqmc_jax._support.compiling import static
from sqmc_jax._support.devices import workers
from sqmc_jax.data.padding import resized
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of, without_proposal
from sqmc_jax.filtering.randomness import Purpose, as_threefry, generator_of
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.filter import BaseFilter
from sqmc_jax.forms.conditionally_linear import PART_NAMES
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.forms.params import check_names, named_params, set_params
from sqmc_jax.proposals.automatic import twisted
from sqmc_jax.proposals.policy import is_lack_of_policy
from sqmc_jax.smoothing.linear import completed
from sqmc_jax.smoothing.paths import trace_one_path
from sqmc_jax.smoothing.result import SmoothingResult


@dataclasses.dataclass(frozen=True)
class PoolSettings:
    """How many paths are pooled. One from a run is biased by about the variance of its likelihood.

    Attributes:
        n_draws: Of the parameters. Each gets two runs, whose paths are weighed against each other.
        noisy: The sd of their log-likelihoods above which the model is twisted,
        too_noisy: and above which the user is warned.
    """

    n_draws: int = 1024
    noisy: float = 1
    too_noisy: float = 2


POOL = PoolSettings()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Job:
    bound: Bound
    filter: BaseFilter = static()
    n_particles: int = static()


def _one_path(job: _Job, seeds: Array, params: Any) -> tuple[Array, Any, Any]:
    form, data = set_params(job.bound.form, params), job.bound.data
    run: Any = job.filter(as_threefry(seeds[0]), form, data, job.n_particles, record=Genealogy())
    path = trace_one_path(as_threefry(seeds[1]), run.history._held(data._length))
    return run.log_likelihood, completed(as_threefry(seeds[2]), form, data, path), run.state._clock


class _Pool(NamedTuple):
    """Paths, as (2 draws, T, ...), with the log-likelihoods of their runs, as (2, draws)."""

    estimates: np.ndarray
    paths: Any
    labels: Any

    @property
    def noise(self) -> float:
        with np.errstate(invalid="ignore"):
            apart = np.nan_to_num(np.abs(np.diff(self.estimates, axis=0)), nan=np.inf)
        return float(np.sqrt(np.mean(np.minimum(apart, 5 * POOL.too_noisy) ** 2) / 2))


def _pool(job: _Job, seeds: np.ndarray, params: Any) -> _Pool:
    n_steps, n = len(job.bound.data), job.n_particles
    if job.filter._skips_padding and not job.bound.form._structure.linear:
        job = dataclasses.replace(job, bound=job.bound.padded())
    twice = jax.tree.map(lambda x: np.concatenate([x, x])[: len(seeds)], params)
    runner = Runner(_one_path, workers(None), Cost(n, n * len(job.bound.data)))
    estimates, paths, clock = runner(job, seeds, twice)
    labels = PART_NAMES if job.bound.form._structure.linear else clock.origin.labels
    return _Pool(estimates.reshape(2, -1).astype(float), resized(paths, n_steps, 1), labels)


def _central(params: Any) -> Any:
    """Return the draw that lies nearest to the middle of them all."""
    columns = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(params)]).astype(float)
    apart = (columns - np.median(columns, axis=0)) / np.maximum(columns.std(axis=0), 1e-30)
    return jax.tree.map(lambda x: x[np.argmin(np.sum(apart**2, axis=1))], params)


def _best_pool(job: _Job, seeds: np.ndarray, params: Any) -> _Pool:
    """Run the model as it is and, if that is noisy, twisted. A few draws decide which."""
    form, data = job.bound[:2]
    few = seeds[: 2 * min(len(seeds) // 2, 32)], resized(params, min(len(seeds) // 2, 32))
    is_twisted = proposal_of(form).looks_ahead
    if is_twisted or (noise := _pool(job, *few).noise) > POOL.noisy:
        try:
            with checks.hold_warnings():
                centred = set_params(without_proposal(form), _central(params))
                other = dataclasses.replace(job, bound=bind(twisted(centred, data), data))
            job = other if is_twisted or _pool(other, *few).noise < noise else job
        except (TypeError, ValueError, NotImplementedError) as error:
            if not is_lack_of_policy(error):
                raise
    return _pool(job, seeds, params)


def _quantiles(x: np.ndarray, weights: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    return np.quantile(x, levels, axis=0, method="inverted_cdf", weights=weights).swapaxes(0, 1)


def smooth_over_draws(
    key: Array,
    model: Model,
    data: Any,
    n_particles: int,
    filter: BaseFilter,
    draws: Any,
    n_paths: int | None,
    levels: tuple[float, ...] | None,
) -> SmoothingResult:
    """Smooth one series over the draws of a sampler."""
    count = max(POOL.n_draws, n_paths or 0)
    params, random = draws._parameters(count), generator_of(key, Purpose.SMOOTHING)
    check_names("posterior", params, named_params(model))
    job = _Job(bind(set_params(model, _central(params)), data), filter, n_particles)
    pool = _best_pool(job, random.integers(2**32, size=(2 * count, 3, 2), dtype=np.uint32), params)
    if not (is_alive := np.isfinite(pool.estimates).any(axis=0)).any():
        raise ValueError("the filter failed at every draw: is this the data of that posterior?")
    if pool.noise > POOL.too_noisy:
        checks.warn(
            f"the log-likelihood has an sd of {pool.noise:.2g} or more over the draws, so the "
            "smoothed law is biased: use more particles"
        )
    weights = (special.softmax(np.where(is_alive, pool.estimates, 0), axis=0) * is_alive).ravel()
    paths = jax.tree.map(lambda x: x[weights > 0], pool.paths)
    weights = weights[weights > 0] / weights.sum()

    def mean_of(x: np.ndarray) -> np.ndarray:
        return np.tensordot(weights, x, 1)

    apart = jax.tree.map(lambda x: x - mean_of(x), paths)
    picked = random.choice(len(weights), n_paths or 0, p=weights)
    found = SmoothingResult(
        mean=jax.tree.map(mean_of, paths),
        variance=jax.tree.map(lambda x: mean_of(x**2), apart),
        lag_covariance=jax.tree.map(lambda x: mean_of(x[:, :-1] * x[:, 1:]), apart),
        paths=jax.tree.map(lambda x: x[picked], paths) if n_paths else None,
        log_likelihood=np.array(np.nan),  # type: ignore[arg-type]
        failed_at=np.int32(-1),  # type: ignore[arg-type]
        method="posterior",
        quantiles=levels and jax.tree.map(lambda x: _quantiles(x, weights, levels), paths),
        levels=levels,
        _labels=pool.labels,
        n_distinct=np.full(len(job.bound.data), 1 / (weights @ weights)),
    )
    return jax.device_put(found)
