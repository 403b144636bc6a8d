"""The stages of a fit whose values are known. It has a best point at every moment."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.driver import Driver
from sqmc_jax.data.frames import components
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.inference.fitting import walks
from sqmc_jax.inference.fitting.iterated import Iterated
from sqmc_jax.inference.fitting.limits import find_limits, to_points
from sqmc_jax.inference.fitting.newton import FINE, ROUGH, Climber
from sqmc_jax.inference.fitting.problem import (
    Problem,
    bounded_coordinates,
    flat_and_slopes,
    values_at,
)
from sqmc_jax.inference.fitting.quadratic import height_of, noise_of, sd_of
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.fitting.surface import Request, Surface, size_up
from sqmc_jax.inference.fitting.verdict import Verdict, judge, judge_unclimbed
from sqmc_jax.inference.fitting.walks import Course, Optimizer, Signs

N_RUNS_AFTER_STEPS = 4
_N_STEPS, _N_FINAL_RUNS = 60, 32  # before the climb, and after it
_MAX_ATTEMPTS, _N_FINE_ROUNDS = 8, 3
# What differentiating raises for a model with no valid gradient. A fault of any other kind is
# raised again by iterated filtering.
_NO_GRADIENT = TypeError, ValueError, NotImplementedError


class Fit:
    """A fit in progress.

    Attributes:
        climbers: One for each start.
        verdict: On the best of them, once there is one.
    """

    def __init__(
        self, key: Array, problem: Problem, starts: Array, devices: tuple[Any, ...], driver: Driver
    ) -> None:
        self._key, last = jax.random.split(key)
        self._seeds = np.asarray(jax.random.key_data(jax.random.split(last, N_RUNS_AFTER_STEPS)))
        self._devices, self._driver, self._starts = devices, driver, np.asarray(starts, float)
        self.surface = Surface(problem, self._seeds.ravel(), devices, driver.report)
        self.verdict: Verdict | None = None
        self._opening: list[Course] = []
        self._chunks: list[Course] = []
        self._chosen: int | None = None
        self._method, self._likelihood = "gradient", (np.nan, np.nan)
        self._place(self._starts)

    @property
    def _best_start(self) -> int:
        values = [climber.value for climber in self.climbers]
        return int(np.argmax(values)) if self._chosen is None else self._chosen

    @property
    def best(self) -> Climber:
        """The climber that stands highest."""
        return self.climbers[self._best_start]

    def _place(self, points: np.ndarray) -> None:
        bounded = bounded_coordinates(self.surface.problem, points.shape[1])
        self.climbers = [Climber(point, bounded, self.surface.seeds) for point in points]

    def _course(self) -> Course:
        blank = self._starts[:, None][:, :0]
        chunks = Course(blank, blank[..., 0], blank[..., 0] > 0), *self._chunks
        return Course(*(np.concatenate(parts, axis=1) for parts in zip(*chunks, strict=True)))

    def _report(self, chunk: Course) -> None:
        self._chunks.append(chunk)
        for k, climber in enumerate(self.climbers):
            climber.point = chunk.points[k, -1]
            climber.value = np.fmax(chunk.objective[k, -1], -np.inf)
        self._driver.report(chunk.good.size, f"objective {self.best.value:.2f}")

    def _walk(self, problem: Problem, walker: Any, n_steps: int) -> None:
        self._chunks = list(self._opening)
        options: Any = {"devices": self._devices, "report": self._report}
        work = size_up(problem)[0]
        walks.walk(self._key, problem, walker, self._starts, n_steps, work=work, **options)
        self._place(walks.ends_of(self._course()))

    def _find_limits(self) -> None:
        limits = find_limits(self.surface, self._starts)
        self._starts = to_points(limits, self._starts)
        self.surface.problem = self.surface.problem.replace(limits=limits)
        self._place(self._starts)

    def _find_scales(self) -> None:
        """Climb a little in the unbounded coordinates alone, where those are wildly off.

        They may have any size, and a walk would blow up the variances before it found that.
        """
        points = self.surface.follow(*(climber.find_scales() for climber in self.climbers))
        if not np.array_equal(points, self._starts):
            self._rank()
            values = np.array([[climber.value] for climber in self.climbers])
            self._opening = [Course(self._starts[:, None], values, np.isfinite(values))]
            self._starts = np.array(points)
            self._place(self._starts)

    def _plain(self) -> tuple[Problem, tuple[bool, ...]]:
        """Give the problem with no automatic proposal, which each step would have to fit anew."""
        problem = self.surface.problem
        problem = problem.replace(model=without_proposal(problem.model))
        return problem, tuple(self.best.bounded.tolist())

    def _iterate(self, n_steps: int) -> None:
        (problem, bounded), self._method = self._plain(), "iterated"
        self._walk(problem, Iterated(bounded), n_steps)

    def _take_steps(self, method: str, optimizer: Any, n_steps: int) -> None:
        """Walk so many steps from each start, and choose the best end."""
        if method != "iterated":
            try:
                self._walk(self.surface.problem, Optimizer(optimizer), n_steps)
            except _NO_GRADIENT:
                if method == "gradient":
                    raise
                method = "iterated"
        if method == "iterated":
            self._find_limits()
            self._iterate(n_steps)
        points, seeds = np.array([c.point for c in self.climbers]), self._seeds[:, :2]
        values = self.surface.answer(Request(points, seeds))[0].mean(axis=1)
        self._chosen = int(np.argmax(np.nan_to_num(values, nan=-np.inf)))
        runs = self.surface.log_likelihoods(self.best.point, seeds)
        self._likelihood = runs.mean(), noise_of(runs.mean(), sd_of(runs), len(runs))

    def _rank(self, *, or_start: bool = False) -> None:
        """Run each climber's point anew. With `or_start`, it goes back if its start was better."""
        points, seeds = np.array([c.point for c in self.climbers]), self.surface.seeds(8)
        values = self.surface.answer(Request(points, seeds))[0]
        for climber, height in zip(self.climbers, height_of(values), strict=True):
            climber.value = height
        if not or_start:
            return
        for k, height in enumerate(height_of(self.surface.answer(Request(self._starts, seeds))[0])):
            if height > (old := self.climbers[k]).value + min(sd_of(values[k]), 10):
                self.climbers[k] = Climber(self._starts[k], old.bounded, old.seeds)
                self.climbers[k].value, self.climbers[k].course = height, old.course

    def _climb_roughly(self) -> None:
        self._rank(or_start=True)
        self.surface.follow(*(climber.climb(ROUGH) for climber in self.climbers))
        self._rank()

    def _converge(self, method: str) -> None:
        """Walk and climb roughly from each start, and go on to the top from the best."""
        self._find_limits()
        self._find_scales()
        if method != "iterated":
            try:
                problem, bounded = self._plain()
                self._walk(problem, Signs(bounded), _N_STEPS)
            except _NO_GRADIENT:
                if method == "gradient":
                    raise
        if method != "gradient" and not self._course().good[:, len(self._opening) :].any():
            self._iterate(_N_STEPS)
        self._climb_roughly()
        surface = self.surface
        if np.isfinite(self.best.value) and surface.sharpen(self.best.point, self.best.steps()):
            self._climb_roughly()
        self._chosen, best = self._best_start, self.best
        for attempt in range(_MAX_ATTEMPTS if np.isfinite(best.value) else 0):
            arrived = surface.follow(best.climb(FINE, _N_FINE_ROUNDS))[0]
            if surface.sharpen(best.point, best.steps(), eager=attempt > 0 or not arrived):
                surface.follow(best.climb(ROUGH))
            elif arrived and not surface.follow(best.try_inside(FINE))[0]:
                break
        runs = surface.log_likelihoods(best.point, surface.seeds(_N_FINAL_RUNS))
        height = float(height_of(runs))
        self._likelihood = height, noise_of(height, sd_of(runs), len(runs))

    def run(self, method: str, optimizer: Any, n_steps: int | None, assess: bool) -> None:
        """Take so many steps, or as many as it needs. Then judge the best point, if asked."""
        if n_steps is None:
            self._converge(method)
        else:
            self._take_steps(method, optimizer, n_steps)
        if assess:
            way = judge_unclimbed if self.best.local is None else judge
            slopes = flat_and_slopes(self.surface.problem, self.best.point)[1]
            self.verdict = self.surface.follow(way(self.best, slopes))[0]

    def result(self, interrupted: bool) -> FitResult:
        """Give what has been found so far."""
        problem, best, (points, objective, good) = self.surface.problem, self.best, self._course()
        if length := max(len(climber.course) for climber in self.climbers) or int(not good.size):
            rows = [(c.course + [(c.point, c.value)] * length)[:length] for c in self.climbers]
            points = np.concatenate([points, [[point for point, _ in row] for row in rows]], axis=1)
            objective = np.hstack([objective, [[value for _, value in row] for row in rows]])
        size = len(flat_and_slopes(problem, best.point)[0])
        verdict = self.verdict or Verdict.unknown(size, None)
        names = np.array(list(components(values_at(problem, best.point))))
        log_likelihood, error = self._likelihood
        if interrupted and np.isnan(log_likelihood):
            log_likelihood = best.value - float(problem.log_prior(jnp.asarray(best.point)))
        return FitResult(
            model=self.surface.model_at(best.point),
            log_likelihood=jnp.asarray(log_likelihood, float),
            trace=dict(values_at(problem, points)),
            objective=jnp.asarray(objective, float),
            best_start=jnp.asarray(self._best_start),
            n_skipped=jnp.sum(~good, axis=1),
            log_likelihood_error=jnp.asarray(error, float),
            covariance=verdict.covariance,
            converged=False if interrupted else self.verdict and not verdict.fault,
            on_bound=tuple(names[verdict.on_bound].tolist()),
            flat=tuple(names[verdict.flat].tolist()),
            method=self._method,
            interrupted=interrupted,
            _n_free=len(best.point),
        )
