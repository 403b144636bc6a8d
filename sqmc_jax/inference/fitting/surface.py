"""Estimates of the objective at many points, by a filter that can be made more precise.

A search is a generator. It yields a `Request`, and is sent the objective as (points, seeds). So
several searches can go side by side, and be tested on known functions.
"""

from collections.abc import Callable, Generator
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checkpoint import Journal
from sqmc_jax._support.numerics import is_float
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.screening import is_noise_too_fine
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.fitting.noise import ENOUGH_RUNS, estimate_of, sd_of
from sqmc_jax.inference.fitting.problem import Problem, to_positions, values_at
from sqmc_jax.inference.target.likelihood import Likelihood
from sqmc_jax.proposals.automatic import following
from sqmc_jax.proposals.guard import is_lack_of_policy

# Work is counted in uniforms, of which a CPU core gets through some 40 million a second.
_WORK_PER_ROUND, _RUNS_PER_ROUND = 2**28, 4096
# The sd of a run above which twisting may repay its compilation: for real states, and for counts.
_NOISY, _NOISY_COUNTS = 0.35, 1.5
_EAGERNESS = 3  # by which a climb that does not settle lowers those
_WORTH_TWISTING, _WORTH_REFITTING = 1.4, 3  # factors by which the sd must fall
_PROGRESS = 2  # a rise, over one more than the sd, after which a policy may do better
_MOST_TO_REFIT = 8  # free coordinates, for each point to have a policy of its own
_EXACT = 0.003  # an sd that needs no help
_MOST_SD = 1.5  # above it, differences in the bias of a log begin to move the maximum
_GROWTH, _WORTH_GROWING = 4, 1.3  # of N, and the fall in sd that earns another


class Request(NamedTuple):
    """Points to run with each of the seeds. A policy fitted at `anchor` may serve them all.

    If `by_step`, a last axis has the objective and then the term of each step. If `by_unit`, the
    last axes have each unit's objective or terms likewise.
    """

    points: np.ndarray
    seeds: np.ndarray
    anchor: np.ndarray | None = None
    by_step: bool = False
    by_unit: bool = False


Found = TypeVar("Found")
Search = Generator[Request, np.ndarray, Found]


def estimate_at(problem: Problem, point: Array, key: Array) -> tuple[Array, Array, Array]:
    """Give one run's objective, whether the model is undefined, and the terms by step."""
    run = problem.run(key, problem.values(point))
    value = run.log_likelihood + problem.log_prior(point)
    undefined = (run.failed_at >= 0) & jnp.any(run.n_invalid == problem.n_particles)
    usable = problem.is_inside(point)
    if problem.looks_ahead:  # it could hit each observation to the last digit, and be overrated
        usable &= jnp.logical_not(is_noise_too_fine(lower(problem.model_at(point)), problem.data))
    value = jnp.nan_to_num(value, nan=-jnp.inf, neginf=-jnp.inf)
    return jnp.where(usable, value, jnp.nan), undefined, run.log_increments


def _estimate(problem: Problem, point: Array, seed: Array) -> Any:
    return estimate_at(problem, point, as_threefry(seed))


def _size_up(problem: Likelihood) -> tuple[int, bool]:
    """Give the uniforms that a particle takes in a step, and whether the state has counts."""
    found = []

    def measure(model: Any, data: Any) -> None:
        form, _, state, *_ = Bound(model, data).prepare()
        found.append((form.transition_dim or 1, not all(map(is_float, jax.tree.leaves(state)))))

    jax.eval_shape(measure, lower(problem.model), problem.data)
    return found[0]


class Surface:
    """The log-likelihood plus the log-prior: -inf where the filter fails, NaN outside the ranges.

    Attributes:
        policies: How the model is twisted: None if it is not, "shared" for a policy that serves a
            whole request, or "own" for one at each point.
        n_steps: Those of the data that have an observation.
    """

    def __init__(
        self,
        problem: Problem,
        seed: Any,
        max_particles: int,
        devices: tuple[Any, ...],
        journal: Journal,
        tick: Callable[[int], Any],
    ) -> None:
        self.problem, self._random = problem, np.random.default_rng(np.asarray(seed).tolist())
        self.policies = "shared" if problem.looks_ahead else None
        self.devices, self.journal, self.tick = devices, journal, tick
        data, structure = problem.specimen.data, lower(problem.specimen.model)._structure
        y = np.zeros(len(data)) if data.y is None else np.asarray(data.y)
        self.n_steps = int(np.sum(~np.isnan(y).reshape(len(y), -1).all(axis=1)))
        self._uniforms, self._has_counts = _size_up(problem.specimen)
        self.has_substeps = structure.n_substeps > 1 or structure.schedule.has_slots
        self._least_particles, self._max_particles = problem.n_particles, max_particles
        self._grown_at = np.nan
        self._tried_at = 0.0, np.inf  # the sd and the height where twisting last did not help
        self._policy_at = lru_cache(maxsize=16)(self._fit_policy)

    @property
    def work(self) -> int:
        """The uniforms of one run."""
        return self._uniforms * len(self.problem.data) * self.problem.n_particles

    @property
    def most_runs(self) -> int:
        """How many runs a round may take before it stops averaging several at each point."""
        return self._runs_for(self.work)

    @staticmethod
    def _runs_for(work: int) -> int:
        return min(_WORK_PER_ROUND // work, _RUNS_PER_ROUND)

    def seeds(self, count: int) -> np.ndarray:
        """Draw new seeds for so many runs."""
        return self._random.integers(2**32, size=(count, 2), dtype=np.uint32)

    def model_at(self, point: np.ndarray) -> Any:
        """Give the user's model with the parameters at a point."""
        return self.problem.at(values_at(self.problem, point))

    def _fit_policy(self, position: tuple[float, ...]) -> Any:
        problem = self.problem.replace(limits=None)
        return jax.device_get(self.problem.policy_at(values_at(problem, np.array(position))))

    def _twisted(self, problem: Problem, anchor: np.ndarray) -> Problem:
        policy = self._policy_at(tuple(to_positions(problem.limits, anchor)))
        if problem.space.size <= _MOST_TO_REFIT:
            return problem.with_policy(policy)
        return problem.replace(model=following(problem.model, policy))

    def _run(self, problem: Problem, request: Request) -> list[np.ndarray]:
        """Give the answer and whether the model is undefined, by run, a chunk at a time."""
        points, seeds = request[:2]
        rows = np.repeat(points, len(seeds), axis=0), np.tile(seeds, (len(points), 1))
        runner = Runner(_estimate, self.devices, Cost(problem.n_particles, self.work))
        values, undefined, terms = runner(problem, *rows, report=self.tick)
        return [np.column_stack([values, terms]) if request.by_step else values, undefined]

    def _runs(self, request: Request, problem: Problem) -> list[np.ndarray]:
        (points, seeds, anchor, *_), problem = request, problem.with_limits()

        def compute() -> Any:
            if not self.policies:
                return self._run(problem, request)
            groups: Any = [(anchor, points)]
            if anchor is None or self.policies == "own":
                groups = [(point, point[None]) for point in points]
            parts = [
                self._run(self._twisted(problem, at), request._replace(points=x))
                for at, x in groups
            ]
            return [*map(np.concatenate, zip(*parts, strict=True))]

        found = self.journal.recall((request, problem.n_particles, bool(self.policies)), compute)
        return [x.astype(float).reshape(len(points), len(seeds), *x.shape[1:]) for x in found]

    def answer(self, request: Request) -> np.ndarray:
        """Give what a search asks for."""
        return self._runs(request, self.problem)[0]

    def is_undefined(self, positions: np.ndarray) -> np.ndarray:
        """Tell at which positions, whatever the limits, every particle of some step is invalid."""
        request = Request(positions, self.seeds(1), positions[0])
        return self._runs(request, self.problem.replace(limits=None))[1].ravel() > 0

    def estimate(self, point: np.ndarray, seeds: np.ndarray, anchor: Any) -> tuple[float, float]:
        """Give the objective to report at a point, and its standard error."""
        return estimate_of(self.answer(Request(point[None], seeds, anchor))[0])

    def sds_at(self, points: np.ndarray, anchor: Any) -> list[float]:
        """Measure the standard deviation of a run at each point."""
        return [*map(sd_of, self.answer(Request(points, self.seeds(ENOUGH_RUNS), anchor)))]

    def follow(self, search: Search[Found]) -> Found:
        """Take a search to its end, and give what it found."""
        try:
            request = next(search)
            while True:
                request = search.send(self.answer(request))
        except StopIteration as stop:
            return stop.value

    def twist(
        self, point: np.ndarray, step: np.ndarray, height: float, sd: float, *, eager: bool
    ) -> bool:
        """Twist the model, or twist it better, if that helps. Tell whether anything changed.

        Runs there have this `height` and `sd`. A policy must serve points a `step` away too.
        """
        before, can_refit = self.policies, np.count_nonzero(step) <= _MOST_TO_REFIT
        noisy = (_NOISY_COUNTS if self._has_counts else _NOISY) / (_EAGERNESS if eager else 1)
        if before == "own" or (before and not can_refit):
            return False
        is_new = sd > 2 * self._tried_at[0] or height > self._tried_at[1] + _PROGRESS * (1 + sd)
        if sd <= (_EXACT if before else noisy) or not is_new:
            return False
        self._tried_at, self.policies = (sd, height), "shared"
        try:
            sds = self.sds_at(np.array([point, point + step, point - step]), point)
        except (TypeError, ValueError, NotImplementedError) as error:
            if before or not is_lack_of_policy(error):
                raise
            self._tried_at, self.policies = (np.inf, np.inf), None
            return False
        shared = np.sqrt(np.mean(np.square(sds)))
        if can_refit and max(_WORTH_REFITTING * sds[0], _EXACT) < min(sd, shared):
            self.policies = "own"
        elif _WORTH_TWISTING * shared >= sd:
            self.policies = before
        elif not before:
            self._tried_at = 0.0, np.inf
            self._shrink(shared)
        return self.policies != before

    def _shrink(self, sd: float) -> None:
        """Give back particles that only the filter with no policy had need of."""
        n = self.problem.n_particles
        while n > self._least_particles and (sd := sd * _GROWTH**0.5) < _MOST_SD / 2:
            n = max(n // _GROWTH, self._least_particles)
        self.problem, self._grown_at = self.problem.replace(n_particles=n), np.nan

    def grow(self, sd: float) -> bool:
        """Raise N if a run's sd calls for it, and the last raise helped. Tell whether it did."""
        n = min(_GROWTH * self.problem.n_particles, self._max_particles)
        helped = not _WORTH_GROWING * sd >= self._grown_at
        if sd <= _MOST_SD or n == self.problem.n_particles or not helped:
            return False
        self.problem, self._grown_at = self.problem.replace(n_particles=n), sd
        return True
