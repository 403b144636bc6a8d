"""Estimates of the objective at many points, in batches over the devices.

A search is a generator. It yields a `Request`, and is sent the objective as (points, seeds). So
several searches can share each batch.
"""

from collections.abc import Callable, Generator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.devices import shard
from sqmc_jax._support.numerics import is_float
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.screening import is_noise_too_fine
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.fitting.problem import Problem, values_at

_WORK_PER_BATCH, _MAX_BATCH = 2**19, 16  # particle moves, and runs, on a device
_N_TRIALS = 8
# The sd of a run above which twisting is tried: for real states, and for counts.
_NOISY, _NOISY_COUNTS = 0.35, 1.5
_MOST_TO_REFIT = 8  # free coordinates


class Request(NamedTuple):
    """Points to run with each of the seeds. A policy fitted at `anchor` may serve them all."""

    points: np.ndarray
    seeds: np.ndarray
    anchor: np.ndarray | None = None


Found = TypeVar("Found")
Search = Generator[Request, np.ndarray, Found]


def _estimates(problem: Problem, rows: Any) -> Any:
    def one(point: Array, seed: Array, policy: Any) -> tuple[Array, Array, Array]:
        likelihood = problem if policy is None else problem.with_policy(policy)
        run = likelihood.run(as_threefry(seed), problem.values(point))
        log_prior = problem.log_prior(point)
        value = jnp.nan_to_num(run.log_likelihood + log_prior, nan=-jnp.inf, neginf=-jnp.inf)
        undefined = (run.failed_at >= 0) & jnp.any(run.n_invalid == problem.n_particles)
        usable = problem.is_inside(point)
        if policy is not None:  # it would hit each observation to the last digit, and be overrated
            form = lower(problem.model_at(point))
            usable &= jnp.logical_not(is_noise_too_fine(form, problem.data))
        return jnp.where(usable, value, jnp.nan), log_prior, undefined

    return jax.vmap(one)(*rows)


@lru_cache(maxsize=16)
def _program(devices: tuple[Any, ...]) -> Any:
    return shard(_estimates, devices)


def size_up(problem: Problem) -> tuple[int, bool]:
    """Give the uniforms that a run takes, and whether the state has counts."""
    found = []

    def measure(model: Any, data: Any) -> None:
        form, _, state, _ = Bound(model, data).prepare()
        found.append((form.transition_dim or 1, not all(map(is_float, jax.tree.leaves(state)))))

    jax.eval_shape(measure, lower(problem.model), problem.data)
    return found[0][0] * problem.n_particles * len(problem.data), found[0][1]


def _variance(values: np.ndarray) -> float:
    if not np.isfinite(values).all():
        return np.inf
    return float(np.mean(np.var(values, axis=1, ddof=1)))


class Surface:
    """The log-likelihood plus the log-prior: -inf where the filter fails, NaN outside the ranges.

    Attributes:
        policies: How the model is twisted: None if it is not, "shared" for a policy that serves a
            whole request, or "own" for one at each point.
    """

    def __init__(
        self, problem: Problem, seed: Any, devices: tuple[Any, ...], tick: Callable[[int], Any]
    ) -> None:
        self.problem, self.random = problem, np.random.default_rng(np.asarray(seed).tolist())
        self.policies = "shared" if problem.looks_ahead else None
        self._program, self._tick = _program(devices), tick
        work, self._has_counts = size_up(problem)
        self._batch = len(devices) * min(max(_WORK_PER_BATCH // work, 1), _MAX_BATCH)
        self._last_policy: tuple[Any, Any] = None, None
        self._tried_at = 0.0

    def seeds(self, count: int) -> np.ndarray:
        """Draw new seeds for so many runs."""
        return self.random.integers(2**32, size=(count, 2), dtype=np.uint32)

    def model_at(self, point: np.ndarray) -> Any:
        """Give the user's model with the parameters at a point."""
        return self.problem.at(values_at(self.problem, point))

    def _policy_at(self, point: np.ndarray) -> Any:
        if not np.array_equal(point, self._last_policy[0]):
            policy = self.problem.policy_at(values_at(self.problem, point))
            self._last_policy = point, jax.device_get(policy)
        return self._last_policy[1]

    def _rows(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """Give the objective, the log-prior, and whether the model is undefined, for each run."""
        rows = [
            (point, seed, point if anchor is None or self.policies == "own" else anchor)
            for points, seeds, anchor in requests
            for point in points
            for seed in seeds
        ]
        problem, found = self.problem, []
        if problem.limits is None:  # one program serves with limits and without
            problem = problem.replace(limits=np.outer([-np.inf, np.inf], np.ones(len(rows[0][0]))))
        if self.policies:
            problem = problem.with_policy(None)
        for begin in range(0, len(rows), self._batch):
            some = rows[begin : begin + self._batch]
            points, seeds, anchors = zip(*some, *some[-1:] * (self._batch - len(some)), strict=True)
            policies = None
            if self.policies:
                policies = jax.tree.map(lambda *x: np.stack(x), *map(self._policy_at, anchors))
            found.append(self._program(problem, (np.array(points), np.array(seeds), policies)))
            self._tick(len(some))
        columns = map(np.concatenate, zip(*found, strict=True))
        return [column[: len(rows)].astype(float) for column in columns]

    def is_undefined(self, points: np.ndarray) -> np.ndarray:
        """Tell at which points every particle of some step has an invalid weight."""
        return self._rows([Request(points, self.seeds(1))])[2] > 0

    def log_likelihoods(self, point: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Give estimates at a point, without the prior."""
        values, log_priors, _ = self._rows([Request(point[None], seeds)])
        return values - log_priors

    def answer(self, *requests: Request) -> list[np.ndarray]:
        """Give the objective for each request."""
        sizes = [len(request.points) * len(request.seeds) for request in requests]
        parts = np.split(self._rows(requests)[0], np.cumsum(sizes)[:-1])
        return [x.reshape(-1, len(r.seeds)) for x, r in zip(parts, requests, strict=True)]

    def follow(self, *searches: Search[Found]) -> list[Found]:
        """Take searches to their ends side by side, and give what they found."""
        answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
        found = {}
        while answers:
            requests = {}
            for k, answer in answers.items():
                try:
                    requests[k] = searches[k].send(answer)
                except StopIteration as stop:
                    found[k] = stop.value
            values = self.answer(*requests.values()) if requests else []
            answers = dict(zip(requests, values, strict=True))
        return [found[k] for k in range(len(searches))]

    def sharpen(self, point: np.ndarray, steps: np.ndarray, *, eager: bool = False) -> bool:
        """Twist the model if it is noisy about a point and that helps; tell whether it changed.

        `steps` has rows that lead to the kind of points that a policy would have to serve. A
        climb that does not settle is `eager`, and tries at less noise.
        """
        if self.policies == "own":
            return False
        around = np.concatenate([point[None], point + steps[:4], point - steps[:4]])
        request, before = Request(around, self.seeds(_N_TRIALS), point), self.policies
        now = _variance(values := self.answer(request)[0])
        noisy = (_NOISY_COUNTS if self._has_counts else _NOISY) / (3 if eager else 1)
        if before is None and now <= max(noisy**2, 4 * self._tried_at):
            return False
        self._tried_at, self.policies = now, "shared"
        try:
            values = self.answer(request)[0] if before is None else values
        except (TypeError, ValueError):  # the model is too large, or of a kind that is not twisted
            self._tried_at, self.policies = np.inf, before
            return False
        shared, own = _variance(values), _variance(values[:1])
        if len(steps) <= _MOST_TO_REFIT and own < min(now, shared) / 10 and shared > 1e-5:
            self.policies = "own"
        elif shared >= now / 2:
            self.policies = before
        return self.policies != before
