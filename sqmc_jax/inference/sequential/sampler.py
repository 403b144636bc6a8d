"""`smc2`: its arguments, its growth in N, and its result."""

import dataclasses
from collections.abc import Iterator
from operator import itemgetter
from os import PathLike
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import DataFrame, Devices, InferenceData, PyTree
from sqmc_jax._support.checks import warn
from sqmc_jax._support.compiling import compiled, standard_promotion
from sqmc_jax._support.devices import budget_on, own_device, to_host, workers
from sqmc_jax._support.driver import Driver
from sqmc_jax._support.printing import outline
from sqmc_jax._support.sources import made_from
from sqmc_jax.data.aliases import DataLike, Prior
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.padding import first_rows
from sqmc_jax.data.series import as_data
from sqmc_jax.data.steps import Interval, as_interval, step_at, widened
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.running import known_steps
from sqmc_jax.filtering.screening import bind
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forecasting.starts import Endings
from sqmc_jax.forms.feynman_kac import Model, lower, with_params
from sqmc_jax.inference.draws import as_frame, as_text, equally_weighted, summaries, to_arviz
from sqmc_jax.inference.identity import digest, open_checkpoint
from sqmc_jax.inference.likelihoods.series import SeriesLikelihood
from sqmc_jax.inference.sequential.course import MOST_GROWTH, N_MEMBERS, Course
from sqmc_jax.inference.sequential.population import Faults, Population
from sqmc_jax.inference.target.parameters import Space, fingerprint
from sqmc_jax.inference.target.starts import check_drawn

_NO_PANEL = (
    "smc2 takes one series in the order of time, and cannot move so many parameters as a "
    "panel's units have: use pmmh"
)


class SMC2State(NamedTuple):
    """All that a run needs to go on, as a pytree of NumPy arrays.

    Attributes:
        population: The members and their filters.
        steps: All the data so far, which the moves need.
        clock: Where those end.
        fingerprint: A checksum of the fixed parameters and the prior.
    """

    population: Population
    steps: Any
    clock: Clock
    fingerprint: int

    def __repr__(self) -> str:
        return outline(self)


@dataclasses.dataclass(frozen=True, repr=False)
class SMC2Result:
    """A weighted sample of the posterior, as NumPy arrays. Fields by step are for the data given.

    Attributes:
        samples: The parameters by name, with the members on the first axis.
        weights: Their normalised weights.
        log_evidence: The log of the marginal likelihood, including that of any run that this one
            continues.
        log_increments: Each step's share of it.
        mean: The posterior mean of each parameter, by step.
        acceptance_rate: Of the moves after each step; NaN where there were none.
        n_particles: The size that the filters ended with.
        state: Pass it as `state` to go on with new data.
        interrupted: Whether Ctrl-C ended the run early. All the rest is then as if the data had
            ended there, after `len(log_increments)` steps.

    Example:
        >>> import sqmc_jax as sq
        >>> key, model, flow = jax.random.key(0), sq.models.local_level(), sq.datasets.nile()
        >>> prior = {"level_variance": sq.dist.LogNormal(7.0, 1.0)}
        >>> found = sq.smc2(key, model, flow[:8], 64, prior=prior, n_samples=100, progress=False)
        >>> found.samples["level_variance"].shape, found.log_increments.shape
        ((100,), (8,))
    """

    samples: dict[str, PyTree]
    weights: np.ndarray
    log_evidence: float
    log_increments: np.ndarray
    mean: dict[str, PyTree]
    acceptance_rate: np.ndarray
    n_particles: int
    state: SMC2State
    interrupted: bool = False

    def _parameters(self, count: int) -> dict[str, Any]:
        return jax.tree.map(itemgetter(equally_weighted(self.weights, count)), self.samples)

    def _endings(self, n_paths: int | None) -> Endings:
        # The sample is random, so a fixed generator will do.
        n, random = n_paths or len(self.weights), np.random.default_rng(0)
        return Endings(*self.state.population.endings(n, random), self.state.clock)

    def to_frame(self) -> DataFrame:
        """Return the printed table as a DataFrame, with a row for each parameter."""
        return as_frame(summaries(self.samples, self.weights))

    def __repr__(self) -> str:
        sizes = f"{len(self.weights):,} values, worth {1 / np.sum(self.weights**2):,.0f}"
        last = f"log-evidence {self.log_evidence:.3f}; {sizes}; N={self.n_particles}"
        last += "; interrupted" * self.interrupted
        return as_text(summaries(self.samples, self.weights), last, "`to_frame()`")

    def to_arviz(self) -> InferenceData:
        """Return the sample as one chain for ArviZ, resampled to equal weights and shuffled."""
        index = equally_weighted(self.weights)[None]
        estimates = self.state.population.members.log_likelihood[index]
        draws = jax.tree.map(lambda x: x[index], self.samples)
        return to_arviz([draws], {"log_likelihood_estimate": estimates})


@compiled(0)
def _log_prior_somewhere(space: Space) -> Array:
    return space.log_prior(jnp.full(space.size, 0.3))


def _joined(state: SMC2State, steps: Any, n_samples: int | None, checksum: int) -> Any:
    """Check that a state can go on, and give its steps followed by the new ones."""
    if n_samples not in (None, count := len(state.population.log_weights)):
        raise ValueError(f"n_samples was {count} for this state and cannot change")
    if state.fingerprint != checksum:
        raise ValueError("state comes from a run with another prior or other fixed params")
    earlier = as_interval(state.steps) if isinstance(steps, Interval) else state.steps
    earlier, steps = widened(earlier, steps), widened(steps, earlier)
    before, after = (jax.tree.map(lambda x: x.shape[1:], x) for x in (earlier, steps))
    if before != after:
        raise ValueError(f"the state's steps were shaped {before}, but the data's are {after}")
    return jax.tree.map(lambda *parts: np.concatenate(parts), earlier, steps)


@standard_promotion
def smc2(
    key: Array,
    model: Model,
    data: DataLike,
    n_particles: int,
    *,
    prior: Prior,
    n_samples: int | None = None,
    filter: FilterLike = sqmc,
    state: SMC2State | None = None,
    max_particles: int | None = None,
    memory_budget: int | None = None,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
) -> SMC2Result:
    """Return the posterior of the parameters and the evidence, as the data arrive.

    When the filters' noise makes the moves' acceptance fall, N is doubled and the steps so far are
    run again. Ctrl-C returns the posterior so far.

    Args:
        key: A JAX key.
        model: Any model.
        data: As for `sqmc`, but one series.
        n_particles: N to start with.
        prior: As for `pmmh`. It must be possible to draw from it.
        n_samples: The parameter values, each with a filter; 1,000 by default.
        filter: `sqmc`, `smc` or a `Filter`.
        state: The `state` of an earlier result, to go on from there with new data and its own N.
            With the same key the two stretches give what one long run gives.
        max_particles: The most that N may grow to; by default 64 times `n_particles`.
        memory_budget: The bytes of working memory on each device, as for `replicate`.
        devices: The devices to use; by default all, or all the cores of a CPU.
        progress: Whether to show a progress bar.
        checkpoint: A file in which to keep the progress. The same call goes on from it.

    Returns:
        An `SMC2Result`.

    Example:
        >>> from sqmc_jax import datasets, dist, models
        >>> key, model, flow = jax.random.key(0), models.local_level(), datasets.nile()
        >>> prior = {"level_variance": dist.LogNormal(7.0, 1.0)}
        >>> found = smc2(key, model, flow[:8], 64, prior=prior, n_samples=100, progress=False)
        >>> found.mean["level_variance"].shape
        (8,)

    References:
        Chopin, Jacob and Papaspiliopoulos (2013), SMC²: an efficient algorithm for sequential
        analysis of state space models.
    """
    filter = as_filter(filter)
    key, data, form = checks.as_key(key), as_data(data, _NO_PANEL), lower(model)
    if not checks.is_concrete((key, form, data)):
        raise TypeError("smc2 cannot run under jit or vmap")
    if proposal_of(model).looks_ahead:
        raise TypeError("smc2 cannot use a twisted model, which looks ahead: use guided(model)")
    if state is not None and not isinstance(state, SMC2State):
        raise TypeError(f"state must be the `state` of an smc2 result, got {type(state).__name__}")
    n = checks.check_count("n_particles", n_particles, maximum=checks.MAX_PARTICLES)
    most = checks.check_count("max_particles", max_particles or MOST_GROWTH * n, minimum=n)
    devices = workers(devices)
    budget = budget_on(own_device(devices), memory_budget)
    model, space = with_params(model, form.params), Space(model, prior, {})
    bound = bind(model, data, state and state.clock)
    steps, clock = known_steps(bound)
    checksum = fingerprint(model, space, np.round(_log_prior_somewhere(space), 2))
    now = None
    if state is not None:
        steps, now = _joined(state, steps, n_samples, checksum), state.population
        n_samples, n = now.members.path.log_weights.shape
    count = checks.check_count(
        "n_samples", N_MEMBERS if n_samples is None else n_samples, minimum=2
    )
    course, end = (
        Course(key, model, data, steps, space, filter, count, most, devices, budget),
        len(steps.t),
    )
    if state is None:
        check_drawn(course.drawn[1])
    identity = {"n_samples": str(count), "max_particles": str(most), "state": digest(state)}
    likelihood = SeriesLikelihood(model, bound.data, n_particles, filter)
    file = open_checkpoint(checkpoint, "smc2", key, likelihood, space, **identity)
    if file is not None and file.saved:
        members = course.sampler(n).filters.blank(*course.drawn, np.zeros((count, 2)))
        like = Population._make([members, 0, 0, 0, course.drawn[1], 0, 0])
        now = file.restored("population", like)
        now = now._replace(generation=int(now.generation), noisy=bool(now.noisy))
        n, course.faults = now.n_particles, Faults(*map(int, file.saved["faults"]))

    def chunks(now: Population | None) -> Iterator[tuple[Population, int, str]]:
        shown = 0
        for later in course.populations(now, n, [end]):
            yield later, later.n_steps - shown, f"N={later.n_particles}"
            shown = later.n_steps

    def parts(now: Population) -> dict[str, Any]:
        return {"population": to_host(now), "faults": course.faults}

    with Driver(progress, end, "step", checkpoint=file) as driver:
        now = to_host(driver.run(chunks(now), now, parts))
    n, new = now.n_particles, slice(end - len(data), None)
    if driver.interrupted:
        if (done := now.n_steps - new.start) <= 0:  # there is nothing new to give
            raise KeyboardInterrupt
        clock = known_steps(bound._replace(data=first_rows(bound.data, done)))[1]
        steps = step_at(steps, slice(now.n_steps))
        warn(f"smc2 was interrupted after {done} of {len(data)} steps", UserWarning)
    for message in course.faults.messages(count, n):
        warn(message)
    result = SMC2Result(
        samples=now.members.params,
        weights=np.exp(now.log_weights),
        log_evidence=float(now.log_increments.sum()),
        log_increments=now.log_increments[new],
        mean=jax.tree.map(lambda x: x[new], now.means),
        acceptance_rate=now.acceptance[new],
        n_particles=n,
        state=SMC2State(now._replace(noisy=False), steps, clock, checksum),
        interrupted=driver.interrupted,
    )
    return made_from(result, model, data)
