"""The stages of a fit whose values are known. It has a best point at every moment."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checkpoint import Journal
from sqmc_jax._support.driver import Driver
from sqmc_jax.data.frames import components
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.score import is_lack_of_gradient
from sqmc_jax.inference.fitting import walks
from sqmc_jax.inference.fitting.excursions import follow_ridge, try_inside
from sqmc_jax.inference.fitting.iterated import Iterated
from sqmc_jax.inference.fitting.limits import find_limits, loosened
from sqmc_jax.inference.fitting.newton import MAX_ROUNDS, ROUGH, Climber
from sqmc_jax.inference.fitting.noise import ENOUGH_RUNS, height_of, sd_of
from sqmc_jax.inference.fitting.problem import (
    Problem,
    ranges_of,
    slopes_at,
    to_points,
    to_positions,
    values_at,
)
from sqmc_jax.inference.fitting.result import FitResult
from sqmc_jax.inference.fitting.surface import Request, Search, Surface
from sqmc_jax.inference.fitting.verdict import Slopes, Verdict, judge, judge_unclimbed
from sqmc_jax.inference.fitting.walks import Course, Optimizer, Signs

N_FINAL_RUNS = 32
_N_STEPS = 60  # of the walk
# Where scoring follows, IF2 need only get near. Longer or bolder, it drifts far along each ridge to
# wherever its own noise costs least, and all starts end in that one basin.
_N_GENTLE_STEPS, _GENTLE = 20, 0.3
_MOST_SLACK = 10  # how much better than the walk's end another point must be, however noisy
# A start is dropped if, at its pace over the last rounds, it would take longer to catch up. Gains
# shrink by about a quarter in each round, so three rounds' worth is about all that is left.
_PACE_ROUNDS, _CATCH_UP_ROUNDS = 2, 3
_TWIST_WITHIN = 30  # sds of a run: once it promises less, scoring is held up by the noise
_MAX_ATTEMPTS, _N_ROUNDS = 4, 8  # of the finish, and in each before it tries a better filter


class Fit:
    """A fit in progress.

    Attributes:
        climbers: One for each start.
        verdict: On the best of them, once there is one.
        stage: What it is doing, for the progress line.
    """

    # A panel has its own of these.
    _surface: type[Surface] = Surface
    _climber: type[Climber] = Climber
    _iterated: type[Iterated] = Iterated

    def __init__(
        self,
        key: Array,
        problem: Problem,
        starts: np.ndarray,
        max_particles: int,
        devices: tuple[Any, ...],
        driver: Driver,
        journal: Journal,
    ) -> None:
        self._key, last = jax.random.split(key)
        self._seeds = np.asarray(jax.random.key_data(jax.random.split(last, N_FINAL_RUNS)))[:, :2]
        self.surface = self._surface(
            problem, self._seeds[0], max_particles, devices, journal, self._tick
        )
        self._driver, self._starts, self.stage = driver, np.asarray(starts, float), "start"
        self.verdict: Verdict | None = None
        self._chunks: list[Course] = []
        self._chosen: int | None = None
        self._method, self._likelihood, self._stops = "gradient", (np.nan, np.nan), dict[int, str]()
        self._place(self._starts)

    def run(self, method: str, optimizer: Any, n_steps: int | None, assess: bool) -> None:
        """Take so many steps, or as many as it needs. Then judge the best point, if asked."""
        if n_steps is None:
            self._find_limits()
            self._find_scales()
            self._get_near(method)
            self._race()
            self._finish()
        else:
            self._take_steps(method, optimizer, n_steps)
        self._conclude(assess)

    def move_to(self, position: np.ndarray, value: float) -> None:
        """Finish again, from a higher point than the best that was found."""
        best, self.verdict, self._likelihood = self.best, None, (np.nan, np.nan)
        self.climbers[self._best_start] = self._climber(
            to_points(self.surface.problem.limits, position), best.bounded, self.surface
        )
        self.best.course, self.best.value = best.course, value
        self.surface.follow(self.best.climb(ROUGH))
        self._finish()
        self._conclude(assess=True)

    @property
    def _best_start(self) -> int:
        values = [climber.value for climber in self.climbers]
        return int(np.argmax(values)) if self._chosen is None else self._chosen

    @property
    def best(self) -> Climber:
        """The climber that stands highest."""
        return self.climbers[self._best_start]

    def _tick(self, n_runs: int) -> None:
        best, note = self.best, self.stage
        if np.isfinite(best.value):
            note += f", best {best.value:.2f}"
        if best.local is not None:
            note += f", about {max(np.subtract(*best.local.gain()), 0):.2g} to gain"
        self.surface.journal.notes["points"] = [self._positions([x.point for x in self.climbers])]
        self._driver.report(n_runs, note)

    def _positions(self, points: Any) -> np.ndarray:
        return to_positions(self.surface.problem.limits, np.asarray(points))

    def _place(self, points: np.ndarray) -> None:
        bounded, self._ends = ranges_of(self.surface.problem)
        self.climbers = [self._climber(point, bounded, self.surface) for point in points]

    def _set_limits(self, limits: np.ndarray | None) -> None:
        """Put all that is known on another scale."""

        def moved(points: Any) -> np.ndarray:
            return to_points(limits, self._positions(points))

        before, self._starts = self.climbers, moved(self._starts)
        self._chunks = [chunk._replace(points=moved(chunk.points)) for chunk in self._chunks]
        courses = [[(moved(point), value) for point, value in old.course] for old in before]
        points = moved([old.point for old in before])
        self.surface.problem = self.surface.problem.replace(limits=limits)
        self._place(points)
        for new, old, course in zip(self.climbers, before, courses, strict=True):
            new.value, new.course = old.value, course

    def _find_limits(self) -> None:
        self._set_limits(find_limits(self.surface, self._starts))

    def _loosen(self) -> bool:
        """Drop the limits that held at the start but do not here. Tell whether there were any."""
        if (limits := loosened(self.surface, self.best.point)) is not None:
            self._set_limits(limits)
        return limits is not None

    def _find_scales(self) -> None:
        """Climb a little in the unbounded coordinates alone, where those are wildly off.

        They may have any size, and a walk would blow up the variances before it found that.
        One whose starts differ has had its size from the user.
        """
        known = np.ptp(self._starts, axis=0) > 0
        points = np.array([self.surface.follow(x.find_scales(known)) for x in self.climbers])
        if not np.array_equal(points, self._starts):
            values = height_of(self._runs_at(self._starts))[:, None]
            self._chunks = [Course(self._starts[:, None], values, np.isfinite(values))]
            self._starts = points
            self._place(points)

    def _runs_at(self, points: Any, anchor: Any = None) -> np.ndarray:
        count = ENOUGH_RUNS // (1 if self.best.is_small or anchor is not None else 2)
        return self.surface.answer(Request(np.asarray(points), self.surface.seeds(count), anchor))

    def _course(self, skipped: int = 0) -> Course:
        blank = self._starts[:, None][:, :0]
        chunks = Course(blank, blank[..., 0], blank[..., 0] > 0), *self._chunks[skipped:]
        return Course(*(np.concatenate(parts, axis=1) for parts in zip(*chunks, strict=True)))

    def _report(self, chunk: Course) -> None:
        self._chunks.append(chunk)
        for k, climber in enumerate(self.climbers):
            climber.point = chunk.points[k, -1]
            climber.value = np.fmax(chunk.objective[k, -1], -np.inf)
        self._tick(chunk.good.size)

    def _walk(self, problem: Problem, walker: Any, n_steps: int) -> Course:
        self.stage, surface, before = "walk", self.surface, len(self._chunks)
        options = surface.work, surface.devices, surface.journal, self._report
        walks.walk(self._key, problem, walker, self._starts, n_steps, *options)
        self._place(walks.ends_of(course := self._course(before)))
        return course

    def _unguided(self, walker: Callable[..., Any], n_steps: int) -> Course:
        """Walk with no automatic proposal, which each step would have to fit anew."""
        problem = self.surface.problem
        problem = problem.replace(model=without_proposal(problem.model))
        return self._walk(problem, walker(tuple(self.best.bounded.tolist())), n_steps)

    def _by_gradient(self, method: str, walk: Callable[[], Course]) -> Course | None:
        """Take a walk that needs a gradient, unless the method is another or there is none."""
        try:
            return None if method == "iterated" else walk()
        except (TypeError, ValueError, NotImplementedError) as error:
            if method == "gradient" or not is_lack_of_gradient(error):
                raise
        return None

    def _take_steps(self, method: str, optimizer: Any, n_steps: int) -> None:
        """Walk so many steps from each start, and choose the best end."""
        problem, walker = self.surface.problem, Optimizer(optimizer)
        if not self._by_gradient(method, lambda: self._walk(problem, walker, n_steps)):
            self._method = "iterated"
            self._find_limits()
            self._unguided(self._iterated, n_steps)
            if self._loosen():
                self._chunks = []
                self._unguided(self._iterated, n_steps)
        request = Request(np.array([x.point for x in self.climbers]), self._seeds[:ENOUGH_RUNS])
        for climber, runs in zip(self.climbers, self.surface.answer(request), strict=True):
            climber.value = np.nan_to_num(runs.mean(), nan=-np.inf, neginf=-np.inf)
        self._chosen = self._best_start
        self._stops = dict.fromkeys(range(len(self.climbers)), "took its steps")

    def _get_near(self, method: str) -> None:
        """Walk from each start. Go on from the end, or from a better point if the walk got lost."""
        if method == "auto" and not self.best.is_small and self.surface.has_substeps:
            method = "iterated"  # whose pass costs half a gradient, and gains more
        opening = list(self._chunks)
        course = self._by_gradient(method, lambda: self._unguided(Signs, _N_STEPS))
        if course is None or (method == "auto" and not course.good.any()):
            self._method, self._chunks = "iterated", opening
            gentle = not self.best.is_small
            walker = partial(self._iterated, boldness=_GENTLE if gentle else 1.0)
            course = self._unguided(walker, _N_GENTLE_STEPS if gentle else _N_STEPS)
        peaks = np.argmax(np.nan_to_num(course.objective, nan=-np.inf), axis=1)
        for k, old in enumerate(self.climbers):
            points = old.point, course.points[k, peaks[k]], self._starts[k]
            heights = height_of(runs := self._runs_at(points))
            slack = min(sd_of(runs[0]), _MOST_SLACK)
            chosen = int(np.argmax(heights + slack * (np.arange(len(points)) == 0)))
            self.climbers[k] = self._climber(points[chosen], old.bounded, self.surface)
            self.climbers[k].value = heights[chosen]

    def _is_behind(self, climber: Climber) -> bool:
        if len(climber.course) <= _PACE_ROUNDS or climber.value == -np.inf:
            return False
        pace = (climber.value - climber.course[-1 - _PACE_ROUNDS][1]) / _PACE_ROUNDS
        noise = np.hypot(climber.local.noise, self.best.local.noise if self.best.local else 0)
        return climber.value + _CATCH_UP_ROUNDS * max(pace, 0) + 2 * noise < self.best.value

    def _race(self) -> None:
        """Climb roughly from all starts, a round at a time, and choose the highest."""
        self.stage, surface = "race", self.surface
        for _ in range(MAX_ROUNDS):
            for k in (running := [k for k in range(len(self.climbers)) if k not in self._stops]):
                if (arrived := surface.follow(self.climbers[k].round(ROUGH))) is not None:
                    self._stops[k] = "reached a top" if arrived else "the filter failed"
            for k in running:
                if k not in self._stops and self._is_behind(self.climbers[k]):
                    self._stops[k] = "could not catch up"
            best = self.best
            is_near = best.local and best.local.gain()[0] < _TWIST_WITHIN * best.local.sd
            if running and is_near and not best.by_pairs:
                surface.twist(best.point, best.stride(), best.value, best.local.sd, eager=False)
        for climber in self.climbers if len(self.climbers) > 1 else ():
            runs = self._runs_at([climber.point], climber.policy_point)
            climber.value = float(height_of(runs[0]))
        self._chosen = self._best_start

    def sharpen(self, *, eager: bool = False) -> bool:
        """Make the filter more precise, if it is too noisy at the best point. Tell if it was."""
        best, surface = self.best, self.surface
        sd = best.local.sd if best.local else np.inf
        at = best.point, best.stride(), best.value, sd
        return (sd < np.inf and surface.twist(*at, eager=eager)) or surface.grow(sd)

    def _follow_ridge(self) -> None:
        if self.best.policy_point is not None and not self.best.by_pairs:
            self.climbers[self._best_start] = self.surface.follow(follow_ridge(self.best))

    def _try_inside(self) -> bool:
        return self.surface.follow(try_inside(self.best))

    def _finish(self) -> None:
        """Climb finely from the best start, with a filter that is precise enough for it."""
        self.stage, follow = "finish", self.surface.follow
        while self._loosen() or self.sharpen():
            follow(self.best.climb(ROUGH))
        self._follow_ridge()
        for attempt in range(_MAX_ATTEMPTS if self.best.local else 0):
            arrived = all(follow(self.best.climb(effort, _N_ROUNDS)) for effort in self.best.finish)
            unsettled = self.best.is_small and (attempt > 0 or not arrived)
            if self._loosen() or self.sharpen(eager=unsettled):
                follow(self.best.climb(ROUGH))
            elif arrived and not self._try_inside():
                break

    def _conclude(self, assess: bool) -> None:
        self.stage, surface, best = "verdict", self.surface, self.best
        value, error = surface.estimate(best.point, self._seeds, best.policy_point)
        self._likelihood = value - surface.problem.log_priors(best.point[None])[0], error
        if assess:
            self.verdict = surface.follow(self._judge(partial(slopes_at, surface.problem)))
            self._stops[self._best_start] = "not converged" if self.verdict.fault else "converged"

    def _judge(self, slopes: Slopes) -> Search[Verdict]:
        return (judge if self.best.local else judge_unclimbed)(self.best, slopes, self._ends)

    def result(self, interrupted: bool) -> FitResult:
        """Give what has been found so far."""
        problem, best, (points, objective, good) = self.surface.problem, self.best, self._course()
        if length := max(len(climber.course) for climber in self.climbers) or int(not good.size):
            rows = [(c.course + [(c.point, c.value)] * length)[:length] for c in self.climbers]
            points = np.concatenate([points, [[point for point, _ in row] for row in rows]], axis=1)
            objective = np.hstack([objective, [[value for _, value in row] for row in rows]])
        names = np.array(list(components(values_at(problem, best.point))))
        verdict, inside = self.verdict or Verdict.unknown(len(names), None), best.point.copy()
        for k, edge in best.edges.items():
            inside[k] = inside[k] if edge.inside is None else edge.inside
        ends = np.array([climber.point for climber in self.climbers])
        heights = [climber.value for climber in self.climbers] - problem.log_priors(ends)
        if not np.isnan(self._likelihood[0]):
            heights[self._best_start] = self._likelihood[0]
        unstopped = "interrupted" if interrupted else "ran out of rounds"
        return FitResult(
            model=self.surface.model_at(best.point),
            log_likelihood=jnp.asarray(heights[self._best_start], float),
            trace=dict(values_at(problem, points)),
            objective=jnp.asarray(objective, float),
            best_start=jnp.asarray(self._best_start),
            n_skipped=jnp.sum(~good, axis=1),
            log_likelihood_error=jnp.asarray(self._likelihood[1], float),
            covariance=verdict.covariance,
            converged=False if interrupted else self.verdict and not verdict.fault,
            on_bound=tuple(names[verdict.on_bound].tolist()),
            flat=tuple(names[verdict.flat].tolist()),
            method=self._method,
            interrupted=interrupted,
            n_particles=problem.n_particles,
            _n_free=len(best.point),
            _ends=(dict(values_at(problem, ends)), heights),
            _stops=tuple(self._stops.get(k, unstopped) for k in range(len(ends))),
            _inside=dict(values_at(problem, inside)),
        )


@singledispatch
def fit_for(problem: Problem) -> type[Fit]:
    """Give the kind of fit that a problem takes."""
    return Fit
