"""The objective of a fit, estimated by a filter that can be made more precise."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checkpoint import Journal
from sqmc_jax.filtering.screening import is_noise_too_fine
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.fitting.problem import Problem, to_positions, values_at
from sqmc_jax.inference.optimiser.objective import ENOUGH_RUNS, overall_sd, sd_of
from sqmc_jax.proposals.automatic import following
from sqmc_jax.proposals.policy import is_lack_of_policy


@dataclasses.dataclass(frozen=True)
class ObjectiveSettings:
    """What a round may cost, and when the filter is made more precise.

    Attributes:
        work_per_round: In uniforms, of which a CPU core gets through some 40 million a second.
        runs_per_round: The most, however small they are.
        counted_units: A larger panel gets as many runs as one of so many units.
        twisting_cost: That of a twisted run, over a plain one's.
        noisy: The sd of a run above which twisting may repay its compilation,
        noisy_counts: or for a state of counts, where it gains less.
        eagerness: The factor by which an optimiser that does not settle lowers those.
        worth_twisting: The factor by which the sd must fall under one policy, to beat a larger N,
        worth_refitting: and under a policy for each point.
        progress: A rise, over one more than the sd, after which a new policy may do better.
        most_to_refit: The free coordinates up to which each point may have a policy.
        exact: An sd that needs no help.
        most_sd: Above it, differences in the bias of a log begin to move the maximum.
        growth: The factor by which N is raised,
        worth_growing: and the fall in the sd that earns another raise.
    """

    work_per_round: int = 2**28
    runs_per_round: int = 4096
    counted_units: int = 20
    twisting_cost: int = 4
    noisy: float = 0.35
    noisy_counts: float = 1.5
    eagerness: float = 3
    worth_twisting: float = 2
    worth_refitting: float = 3
    progress: float = 2
    most_to_refit: int = 8
    exact: float = 0.003
    most_sd: float = 1.5
    growth: int = 4
    worth_growing: float = 1.3


OBJECTIVE = ObjectiveSettings()


def _estimate(_: None, problem: Problem, key: Array, point: Array) -> tuple[Array, Array]:
    """Return whether a unit's model is undefined, and its objective followed by its terms."""
    likelihood, is_usable = problem.likelihood, problem.is_inside(point)
    terms = likelihood.terms(jax.random.key_data(key)[None], problem.values(point), key)
    if likelihood.looks_ahead:  # it could hit each observation to the last digit, and be overrated
        is_too_fine = is_noise_too_fine(lower(problem.model_at(point)), likelihood.data)
        is_usable &= jnp.logical_not(is_too_fine)
    value = jnp.nan_to_num(terms.by_unit + problem.log_prior(point), nan=-jnp.inf, neginf=-jnp.inf)
    return terms.is_undefined[0], jnp.append(jnp.where(is_usable, value, jnp.nan), terms.by_step)


class FilterObjective:
    """The log-likelihood plus the log-prior, as the optimiser's `Objective`.

    Attributes:
        policies: How the model is twisted: None if it is not, "shared" for one policy at the
            anchor, or "own" for one at each point.
    """

    def __init__(
        self,
        problem: Problem,
        seed: Any,
        max_particles: int,
        devices: tuple[Any, ...],
        journal: Journal,
        report: Callable[[int], Any],
    ) -> None:
        likelihood, self.blocks = problem.likelihood, problem.space.blocks
        self.problem, self._random = problem, np.random.default_rng(np.asarray(seed).tolist())
        self.policies = "shared" if likelihood.looks_ahead else None
        self.devices, self.journal, self._report = devices, journal, report
        data, structure = likelihood.specimen.data, lower(likelihood.specimen.model)._structure
        y = np.zeros(len(data)) if data.y is None else np.asarray(data.y)
        n_seen = int(np.sum(~np.isnan(y).reshape(len(y), -1).all(axis=1)))
        self.n_steps, self._draws = min(n_seen, likelihood.typical_length), likelihood.draws
        self._own_share = len(likelihood.unpadded().data) / len(likelihood.data)
        self._is_exact = likelihood.is_exact
        self.has_substeps = structure.n_substeps > 1 or structure.schedule.has_slots
        self._least_particles, self._max_particles = likelihood.n_particles, max_particles
        self._grown_at = np.nan
        self._tried_at = 0.0, np.inf  # the sd and the value where twisting last did not help
        self._policy_at = lru_cache(maxsize=16)(self._fit_policy)

    @property
    def n_particles(self) -> int:
        """The size of the filter."""
        return self.problem.likelihood.n_particles

    @property
    def is_twisted(self) -> bool:
        return self.policies is not None

    @property
    def work(self) -> int:
        """The uniforms of one run, with its padding, so that its programs stay the same."""
        return max(self._draws.later, 1) * len(self.problem.likelihood.data) * self.n_particles

    @property
    def budget(self) -> int:
        n_units = len(self.blocks.places)
        work = (
            self.work
            * self._own_share
            // n_units
            * (OBJECTIVE.twisting_cost if self.is_twisted else 1)
        )
        runs = min(int(OBJECTIVE.work_per_round // work), OBJECTIVE.runs_per_round)
        return runs // min(n_units, OBJECTIVE.counted_units)

    def seeds(self, count: int) -> np.ndarray:
        return self._random.integers(2**32, size=(count, 2), dtype=np.uint32)

    def model_at(self, point: np.ndarray) -> Any:
        """Return the user's model with the parameters at a point."""
        return self.problem.likelihood.unpadded().at(jax.device_put(values_at(self.problem, point)))

    def _fit_policy(self, position: tuple[float, ...]) -> Any:
        params = values_at(self.problem.replace(limits=None), np.array(position))
        return jax.device_get(self.problem.likelihood.policy_at(params))

    def _at_anchor(self, problem: Problem, anchor: np.ndarray) -> Problem:
        if not self.is_twisted:
            return problem
        policy = self._policy_at(tuple(to_positions(problem.limits, anchor)))
        if problem.space.size <= OBJECTIVE.most_to_refit:
            return problem.replace(likelihood=problem.likelihood.with_policy(policy))
        return problem.with_likelihood(model=following(problem.likelihood.model, policy))

    def _run(
        self, problem: Problem, points: Any, seeds: np.ndarray, anchor: Any, n_terms: int | None
    ) -> list[np.ndarray]:
        """Return both results of `_estimate`, cut to so many terms, as (points, ..., seeds)."""
        points, problem = np.asarray(points), problem.with_limits()
        run_seeds = seeds[:1] if self._is_exact else seeds

        def compute() -> Any:
            found = []
            groups = (
                [(x, x[None]) for x in points] if self.policies == "own" else [(anchor, points)]
            )
            for at, some in groups:
                rows = np.tile(run_seeds, (len(some), 1)), np.repeat(some, len(run_seeds), axis=0)
                runs = self._at_anchor(problem, at).map_runs(
                    _estimate, *rows, self.devices, self.work
                )
                for is_undefined, terms in runs:
                    found.append((is_undefined, terms[..., :n_terms].copy()))
                    self._report(len(terms))
            return [*map(np.concatenate, zip(*found, strict=True))]

        question = points, seeds, anchor, n_terms or 0, self.n_particles, self.is_twisted
        found = self.journal.recall(question, compute)
        found = [np.moveaxis(x.reshape(len(points), -1, *x.shape[1:]), 1, -1) for x in found]
        return [np.broadcast_to(x.astype(float), (*x.shape[:-1], len(seeds))) for x in found]

    def runs(self, points: Any, seeds: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return self._run(self.problem, points, seeds, anchor, 1)[1][:, :, 0]

    def terms(self, points: Any, seeds: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return self._run(self.problem, points, seeds, anchor, None)[1]

    def is_undefined(self, positions: np.ndarray) -> np.ndarray:
        """Tell at which positions, whatever the limits, every particle of some step is invalid."""
        problem = self.problem.replace(limits=None)
        by_unit = self._run(problem, positions, self.seeds(1), positions[0], 1)[0]
        return by_unit.sum(axis=(1, 2)) > 0

    def sds_at(self, points: Any, anchor: np.ndarray) -> list[float]:
        """Measure the standard deviation of a run at each point."""
        return [*map(overall_sd, sd_of(self.runs(points, self.seeds(ENOUGH_RUNS), anchor)))]

    def twist(
        self, point: np.ndarray, step: np.ndarray, value: float, sd: float, *, eager: bool
    ) -> bool:
        """Twist the model, or twist it better, if that helps. Tell whether anything changed.

        Runs there have this `value` and `sd`. A policy must serve points a `step` away too.
        """
        before, can_refit = self.policies, np.count_nonzero(step) <= OBJECTIVE.most_to_refit
        noisy = OBJECTIVE.noisy_counts if self._draws.has_counts else OBJECTIVE.noisy
        noisy = OBJECTIVE.exact if before else noisy / (OBJECTIVE.eagerness if eager else 1)
        if before == "own" or (before and not can_refit):
            return False
        last_sd, last_value = self._tried_at
        if sd <= noisy or not (
            sd > 2 * last_sd or value > last_value + OBJECTIVE.progress * (1 + sd)
        ):
            return False
        self._tried_at, self.policies = (sd, value), "shared"
        try:
            sds = self.sds_at([point, point + step, point - step], point)
        except (TypeError, ValueError, NotImplementedError) as error:
            if before or not is_lack_of_policy(error):
                raise
            self._tried_at, self.policies = (np.inf, np.inf), None
            return False
        shared = np.sqrt(np.mean(np.square(sds)))
        if can_refit and max(OBJECTIVE.worth_refitting * sds[0], OBJECTIVE.exact) < min(sd, shared):
            self.policies = "own"
        elif OBJECTIVE.worth_twisting * shared >= sd:
            self.policies = before
        elif not before:
            self._tried_at = 0.0, np.inf
            self._shrink(shared)
        return self.policies != before

    def _shrink(self, sd: float) -> None:
        """Give back particles that only the filter with no policy had need of."""
        n, growth = self.n_particles, OBJECTIVE.growth
        while n > self._least_particles and (sd := sd * growth**0.5) < OBJECTIVE.most_sd / 2:
            n = max(n // growth, self._least_particles)
        self.problem, self._grown_at = self.problem.with_likelihood(n_particles=n), np.nan

    def grow(self, sd: float) -> bool:
        """Raise N if a run's sd calls for it, and the last raise helped. Tell whether it did."""
        n = min(OBJECTIVE.growth * self.n_particles, self._max_particles)
        has_helped = not OBJECTIVE.worth_growing * sd >= self._grown_at
        if sd <= OBJECTIVE.most_sd or n == self.n_particles or not has_helped:
            return False
        self.problem, self._grown_at = self.problem.with_likelihood(n_particles=n), sd
        return True
