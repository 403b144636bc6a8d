"""`posterior`: its arguments, its stages, and what it tells the user."""

import dataclasses
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import jax
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import Devices
from sqmc_jax._support.checkpoint import Journal, StaleJournalError
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.devices import workers
from sqmc_jax._support.driver import Driver
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import DataLike, Prior
from sqmc_jax.filtering.randomness import generator_of
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.identity import digest, open_checkpoint
from sqmc_jax.inference.mcmc.kernel import PMMHKernel
from sqmc_jax.inference.mcmc.sampler import pmmh_kernel
from sqmc_jax.inference.mcmc.starting import moments_from
from sqmc_jax.inference.posterior.bridge import cross_bridge
from sqmc_jax.inference.posterior.by_chains import by_chains
from sqmc_jax.inference.posterior.estimator import NOISE, Estimator, Tuning
from sqmc_jax.inference.posterior.importance import IMPORTANCE, Importance, round_size
from sqmc_jax.inference.posterior.mixture import Mixture, fit_mixture
from sqmc_jax.inference.posterior.result import Posterior, PosteriorOfPanel
from sqmc_jax.inference.posterior.weights import Sample, pareto_k
from sqmc_jax.inference.sequential.moves import moments_of
from sqmc_jax.inference.target.evaluation import positions_within
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.starts import check_drawn, from_prior
from sqmc_jax.panels.results import with_labels

_QUIET_SECONDS = 1  # before a progress bar shows
_MOST_STILL, _MOST_ERROR, _MOST_NOISE = 0.8, 0.5, 2.5  # of a sample that can be trusted


def _first_proposal(space: Space, starts: FitResult | Posterior) -> Mixture:
    if isinstance(starts, FitResult):
        return Mixture.about(*moments_from(space, starts)).widened(IMPORTANCE.widening)
    shapes = {x: jax.tree.map(lambda v: v.shape[1:], own) for x, own in starts.samples.items()}
    if shapes != space.shapes:
        raise ValueError(
            f"previous is a posterior of {shapes}, but the prior is for {space.shapes}"
        )
    positions = positions_within(space, starts.samples, (len(starts.weights),))
    is_usable = np.isfinite(positions).all(axis=1) & (starts.weights > 0)
    if np.sum(is_usable) < 2 * (space.size + 2):
        raise ValueError("previous has hardly any draws within the support of this prior")
    log_weights = np.log(starts.weights[is_usable])
    return fit_mixture(positions[is_usable], log_weights).widened(IMPORTANCE.widening)


class _Run:
    """A call in progress. It has the last sample that was made, at every moment."""

    def __init__(self, key: Array, kernel: PMMHKernel[Any], driver: Driver, *how: Any) -> None:
        tuning, most, devices, journal = how
        self._space, self._driver, self._stage = kernel._space, driver, "starting"
        self.estimator = Estimator(
            kernel, tuning, most, generator_of(key), devices, journal, self._tick
        )
        self.sample: Sample | None = None
        self.method, self.still, self.prior_samples = "importance sampling", 0.0, None

    def _tick(self, n_runs: int) -> None:
        n, policy = self.estimator.tuning
        self._driver.report(n_runs, f"{self._stage}, N={n}" + ", twisted" * bool(policy))

    def _tell(self, stage: str) -> None:
        self._stage = stage

    def _keep(self, sample: Sample, stage: str) -> None:
        self.sample, self._stage = sample, stage
        self.method = "tempering" if stage == "tempering" else "importance sampling"

    def _from_prior(self, n_samples: int) -> Importance:
        """Take the first round from the prior itself, by the plain filter."""
        estimator, seed = (
            self.estimator,
            self.estimator.random.integers(2**32, size=2, dtype=np.uint32),
        )
        positions, self.prior_samples = from_prior(self._space, seed, round_size(self._space.size))
        check_drawn(self.prior_samples)
        positions = positions[np.isfinite(positions).all(axis=1)]
        wide = Mixture.about(
            np.median(positions, axis=0).astype(float),
            moments_of(positions, np.ones(len(positions)))[1],
        )
        sampler = Importance(estimator, wide, n_samples, self._keep)
        points = estimator(positions)
        sampler.learn(points, np.where(points.log_prior > -np.inf, points.log_likelihood, -np.inf))
        return sampler

    def go(self, starts: FitResult | Posterior | None, n_samples: int) -> None:
        """Sample by importance or, if that fails, by tempering."""
        if starts is None:
            sampler = self._from_prior(n_samples)
        else:
            self.prior_samples = getattr(starts, "_prior_samples", None)
            sampler = Importance(
                self.estimator, _first_proposal(self._space, starts), n_samples, self._keep
            )
        # No move gets past a noise that has defeated the weights.
        if sampler.sample() is None and self.estimator.variance <= _MOST_NOISE**2:
            self.still = cross_bridge(
                self.estimator, sampler.proposal, n_samples, self._keep, self._tell
            )[1]

    def result(self, clock: Any, interrupted: bool) -> tuple[Posterior, list[str]]:
        """Return what has been found, and any reasons not to trust it."""
        if (sample := self.sample) is None:
            raise KeyboardInterrupt
        is_weighted, (n, policy) = self.method != "tempering", self.estimator.tuning
        evidence, error = sample.evidence
        result = (PosteriorOfPanel if isinstance(clock, Mapping) else Posterior)(
            samples=sample.points.params,
            weights=sample.weights,
            log_evidence=evidence,
            log_evidence_error=error,
            ess=sample.ess if is_weighted else sample.ess_by_groups,
            pareto_k=pareto_k(sample.log_weights) if is_weighted else np.nan,
            converged=False,
            method=self.method,
            n_particles=n,
            is_twisted=bool(policy),
            noise=self.estimator.variance**0.5,
            n_runs=self.estimator.n_runs,
            interrupted=interrupted,
            _log_likelihood=sample.points.log_likelihood,
            _last=sample.points.last,
            _clock=clock,
            _prior_samples=self.prior_samples,
            _policy=policy,
        )
        return result, [*_faults(result, self.still)]


def _faults(result: Posterior, still: float) -> Iterator[str]:
    if result.noise > _MOST_NOISE:
        yield f"the log-likelihood's estimate has an sd of {result.noise:.2g}: use more particles"
    if still > _MOST_STILL:
        yield (
            "most of the draws could not be moved: put the parameters on scales on which they "
            "depend less on each other"
        )
    if result.log_evidence_error > _MOST_ERROR:
        yield "independent groups of the draws disagree on the evidence"


def _first_tuning(
    kernel: PMMHKernel[Any], n: int | None, most: int, previous: Posterior | None
) -> Tuning:
    likelihood = kernel._likelihood
    if previous is not None:
        return Tuning(
            n or min(previous.n_particles, most),
            previous._policy or ("fixed" if likelihood.looks_ahead else None),
        )
    if likelihood.looks_ahead:
        return Tuning(n or min(NOISE.twisted, most), "fixed")
    return Tuning(n or (1 if likelihood.is_exact else min(NOISE.first, most)), None)


def _judged(result: Posterior, faults: list[str], n_samples: int) -> Posterior:
    if result.interrupted:
        checks.warn(
            f"posterior was interrupted, and its draws are worth {result.ess:,.0f}", UserWarning
        )
        return result
    if result.ess < n_samples:
        faults = [f"its draws are worth {result.ess:,.0f}, and not {n_samples:,}", *faults]
    if faults:
        checks.warn("posterior has not converged: " + "; ".join(faults))
    return dataclasses.replace(result, converged=not faults)


@standard_promotion
def posterior(
    key: Array,
    model: Model,
    data: DataLike,
    n_particles: int | None = None,
    *,
    prior: Prior,
    n_samples: int = 1000,
    starts: FitResult | None = None,
    previous: Posterior | None = None,
    max_particles: int = NOISE.most,
    filter: FilterLike = sqmc,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
) -> Posterior:
    """Sample the exact posterior of the parameters, and estimate the evidence.

    It weighs draws from an adapted proposal q by prior(θ) L̂(θ) / q(θ), where L̂ is the filter's
    unbiased estimate. If those weights are poor it goes on by tempering and Metropolis moves, and
    if that fails too it warns. It needs no gradient. Ctrl-C returns the draws so far.

    Args:
        key: A JAX key.
        model: Any model. It is twisted where that pays.
        data: As for `sqmc`. A panel whose units have parameters of their own goes to `pmmh`.
        n_particles: N. By default it is chosen from the noise that is measured.
        prior: Distributions by parameter name, or a `Joint`; other parameters stay fixed.
        n_samples: How many independent draws the result is to be worth.
        starts: What `fit` gave, to start about its estimate and not from the prior.
        previous: An earlier result for this model, to start from. The data may have changed in any
            way, and the answer is the posterior given the new data alone.
        max_particles: The most that N is raised to.
        filter: `sqmc`, `smc` or a `Filter`.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar.
        checkpoint: A file in which to keep the progress. The same call goes on from it.

    Returns:
        A `Posterior`.

    Example:
        >>> from sqmc_jax import datasets, dist, models
        >>> prior = {"level_variance": dist.LogNormal(7.0, 1.0)}
        >>> model, flows = models.local_level(), datasets.nile()
        >>> found = posterior(jax.random.key(0), model, flows, prior=prior, progress=False)
        >>> round(found.log_evidence)
        -642

    References:
        Tran, Scharth, Pitt and Kohn (2013), Importance sampling squared for Bayesian inference
        in latent variable models; Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto
        smoothed importance sampling.
    """
    key, n_samples = checks.as_key(key), checks.check_count("n_samples", n_samples)
    most = checks.check_count("max_particles", max_particles, maximum=checks.MAX_PARTICLES)
    if not isinstance(starts, FitResult | None):
        raise TypeError(f"starts must be what fit gave, got {type(starts).__name__}")
    if not isinstance(previous, Posterior | None):
        raise TypeError(f"previous must be what posterior gave, got {type(previous).__name__}")
    if starts is not None and previous is not None:
        raise ValueError("starts has no effect beside previous, so give just one of them")
    kernel = pmmh_kernel(
        model, data, 1 if n_particles is None else n_particles, prior=prior, filter=filter
    )
    if not checks.is_concrete((key, kernel)) or not checks.is_eager():
        raise TypeError("posterior cannot run under jit or vmap")
    n, begin = n_particles and kernel._likelihood.n_particles, previous or starts
    if kernel._space.blocks.is_own.any():
        options = {"prior": prior, "filter": filter, "devices": devices, "progress": progress}
        found = by_chains(
            key, model, data, kernel, n, most, n_samples, begin, checkpoint, **options
        )
        return made_from(_judged(*found, n_samples), model, data)
    tuning, devices = _first_tuning(kernel, n, most, previous), workers(devices)
    identity = {"n_samples": str(n_samples), "max_particles": str(most), "tuning": str(tuning)}
    identity["starts"] = digest((starts and starts.params, previous and previous.weights))
    file = open_checkpoint(
        checkpoint, "posterior", key, kernel._likelihood, kernel._space, **identity
    )
    journal = Journal(file)
    with Driver(progress, None, " runs", _QUIET_SECONDS, file) as driver:
        while True:
            run = _Run(key, kernel, driver, tuning, None if n else most, devices, journal)
            try:
                with driver.stoppable():
                    run.go(begin, n_samples)
                break
            except StaleJournalError:  # another machine or release has rounded differently
                journal.clear()
    found = run.result(with_labels(kernel._likelihood.clock, data), driver.interrupted)
    return made_from(_judged(*found, n_samples), model, data)
