"""The stages of a fit whose values are known. It has a best point at every moment."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sqmc_jax._support.checkpoint import Journal
from sqmc_jax._support.driver import Driver
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.filtering.score import is_lack_of_gradient
from sqmc_jax.inference.fitting import walks
from sqmc_jax.inference.fitting.iterated import Iterated
from sqmc_jax.inference.fitting.limits import find_limits, loosened
from sqmc_jax.inference.fitting.objective import FilterObjective
from sqmc_jax.inference.fitting.problem import (
    Problem,
    ranges_of,
    to_points,
    to_positions,
)
from sqmc_jax.inference.fitting.walks import Course, Optimizer, Signs, Walker
from sqmc_jax.inference.optimiser.objective import ENOUGH_RUNS, average, estimate_at, sd_of
from sqmc_jax.inference.optimiser.optimiser import Optimiser
from sqmc_jax.inference.optimiser.restarts import Ridge, Value
from sqmc_jax.inference.optimiser.stages import maximise, race, rescale
from sqmc_jax.inference.optimiser.stopping import ROUGH
from sqmc_jax.inference.optimiser.ties import across, ridge_through, runner_up
from sqmc_jax.inference.optimiser.verdict import Verdict, judge, judge_point


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    """How a fit gets near its maximum, and how it ends.

    Attributes:
        n_steps: Those of the walk.
        n_gentle_steps: Those of IF2 where BHHH follows,
        gentle: and the size of its random walk there. Longer or bolder, it drifts far along each
            ridge to wherever its own noise costs least, and all starts end in that one basin.
        lost: A panel walks only if a run's sd is above this, since a round costs but a few passes.
        near: A series takes no walk if Newton's method promises less than this for each parameter.
        most_slack: How much better than the walk's end another point must be, however noisy.
        twist_within: Once a round promises fewer sds of a run than this, the noise holds BHHH up.
        n_final_runs: Those that give the log-likelihood to report.
    """

    n_steps: int = 60
    n_gentle_steps: int = 20
    gentle: float = 0.3
    lost: float = 10
    near: float = 10
    most_slack: float = 10
    twist_within: float = 30
    n_final_runs: int = 32


SEARCH = SearchSettings()


class Fit:
    """A fit in progress.

    Attributes:
        optimisers: One for each start.
        verdict: On the best of them, once there is one.
        stage: What it is doing, for the progress line.
        method: How it got near.
        stops: By start, why it has stopped.
        likelihood: The log-likelihood at the best point and its error, once it has concluded.
        has_end: Which coordinates have a bound.
    """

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
        keys = jax.random.split(last, SEARCH.n_final_runs)
        self._seeds = np.asarray(jax.random.key_data(keys))[:, :2]
        self.objective = FilterObjective(
            problem, self._seeds[0], max_particles, devices, journal, self._tick
        )
        self._driver, self._starts, self.stage = driver, np.asarray(starts, float), "start"
        self.verdict: Verdict | None = None
        self._chunks: list[Course] = []
        self._chosen: int | None = None
        self.method, self.likelihood, self.stops = "gradient", (np.nan, np.nan), dict[int, str]()
        self._place(self._starts)

    def run(self, method: str, optimizer: Any, n_steps: int | None, assess: bool) -> None:
        """Take so many steps, or as many as it needs. Then judge the best point, if asked."""
        ridges: list[Ridge] = []
        if n_steps is None:
            self._set_limits(find_limits(self.objective, self._starts))
            self._find_scales()
            self._get_near(method)
            self._race()
            ridges = self._finish_leaders()
        else:
            self._take_steps(method, optimizer, n_steps)
        self._conclude(ridges, assess)

    def move_to(self, position: np.ndarray, value: float) -> None:
        """Finish again, from a higher point than the best that was found."""
        best, self.verdict, self.likelihood = self.best, None, (np.nan, np.nan)
        point = to_points(self.objective.problem.limits, position)
        self._lead(Optimiser(self.objective, point, best.bounded))
        self.best.history, self.best.value = best.history, value
        self.best.run(ROUGH)
        self._conclude(self._finish(), assess=True)

    @property
    def best_start(self) -> int:
        """The start that has been chosen, or until then the highest."""
        values = [optimiser.value for optimiser in self.optimisers]
        return int(np.argmax(values)) if self._chosen is None else self._chosen

    @property
    def best(self) -> Optimiser:
        """The optimiser that stands highest."""
        return self.optimisers[self.best_start]

    def _lead(self, optimiser: Optimiser) -> None:
        self.optimisers[self.best_start] = optimiser

    def _tick(self, n_runs: int) -> None:
        best, note = self.best, self.stage
        if np.isfinite(best.value):
            note += f", best {best.value:.2f}"
        if best.survey is not None:
            note += f", about {max(best.survey.gain, 0):.2g} to gain"
        self.objective.journal.notes["points"] = [
            self._positions([x.point for x in self.optimisers])
        ]
        self._driver.report(n_runs, note)

    def _positions(self, points: Any) -> np.ndarray:
        return to_positions(self.objective.problem.limits, np.asarray(points))

    def _place(self, points: np.ndarray) -> None:
        bounded, self.has_end = ranges_of(self.objective.problem)
        self.optimisers = [Optimiser(self.objective, point, bounded) for point in points]

    def _set_limits(self, limits: np.ndarray | None) -> None:
        """Put all that is known on another scale."""

        def moved(points: Any) -> np.ndarray:
            return to_points(limits, self._positions(points))

        before, self._starts = self.optimisers, moved(self._starts)
        self._chunks = [chunk._replace(points=moved(chunk.points)) for chunk in self._chunks]
        histories = [[(moved(point), value) for point, value in old.history] for old in before]
        points = moved([old.point for old in before])
        self.objective.problem = self.objective.problem.replace(limits=limits)
        self._place(points)
        for new, old, history in zip(self.optimisers, before, histories, strict=True):
            new.value, new.history = old.value, history

    def _loosen(self) -> bool:
        """Drop the limits that held at the start but do not here. Tell whether there were any."""
        if (limits := loosened(self.objective, self.best.point)) is not None:
            self._set_limits(limits)
        return limits is not None

    def _runs_at(self, points: Any, count: int = ENOUGH_RUNS) -> np.ndarray:
        """Run at points that may be far apart, so that each needs a policy of its own."""
        seeds = self.objective.seeds(count)
        return np.concatenate([self.objective.runs([x], seeds, x) for x in points])

    def _find_scales(self) -> None:
        """Optimise a little in the unbounded coordinates alone, where those are wildly off.

        They may have any size, and a walk would blow up the variances before it found that.
        One whose starts differ has had its size from the user.
        """
        points = np.array([rescale(x, np.ptp(self._starts, axis=0) > 0) for x in self.optimisers])
        if not np.array_equal(points, self._starts):
            values = average(self._runs_at(self._starts)).sum(axis=1, keepdims=True)
            self._chunks = [Course(self._starts[:, None], values, np.isfinite(values))]
            self._starts = points
            self._place(points)

    def course(self, skipped: int = 0) -> Course:
        """Return that of the walks, but for their first few chunks."""
        blank = self._starts[:, None][:, :0]
        chunks = Course(blank, blank[..., 0], blank[..., 0] > 0), *self._chunks[skipped:]
        return Course(*(np.concatenate(parts, axis=1) for parts in zip(*chunks, strict=True)))

    def _report(self, chunk: Course) -> None:
        self._chunks.append(chunk)
        for k, optimiser in enumerate(self.optimisers):
            optimiser.point = chunk.points[k, -1]
            optimiser.value = np.fmax(chunk.objective[k, -1], -np.inf)
        self._tick(chunk.good.size)

    def _walk(self, problem: Problem, walker: Walker, n_steps: int) -> Course:
        self.stage, objective, before = "walk", self.objective, len(self._chunks)
        options = objective.work, objective.devices, objective.journal, self._report
        walks.walk(self._key, problem, walker, self._starts, n_steps, *options)
        self._place(walks.ends_of(course := self.course(before)))
        return course

    def _unguided(self, walker: Callable[..., Walker], n_steps: int) -> Course:
        """Walk with no automatic proposal, which each step would have to fit anew."""
        problem, bounded = self.objective.problem, self.best.bounded
        problem = problem.with_likelihood(model=without_proposal(problem.likelihood.model))
        return self._walk(problem, walker(tuple(bounded.tolist())), n_steps)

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
        problem, walker = self.objective.problem, Optimizer(optimizer)
        if not self._by_gradient(method, lambda: self._walk(problem, walker, n_steps)):
            self.method = "iterated"
            self._set_limits(find_limits(self.objective, self._starts))
            self._unguided(Iterated, n_steps)
            if self._loosen():
                self._chunks = []
                self._unguided(Iterated, n_steps)
        for optimiser in self.optimisers:
            runs = self.objective.runs(
                [optimiser.point], self._seeds[:ENOUGH_RUNS], optimiser.point
            )
            optimiser.value = np.nan_to_num(runs.sum(axis=1).mean(), nan=-np.inf, neginf=-np.inf)
        self._chosen = self.best_start
        self.stops = dict.fromkeys(range(len(self.optimisers)), "took its steps")

    def _is_near(self) -> bool:
        """Tell whether a lone start is so good that a walk would not repay its compilation."""
        if len(self.optimisers) > 1 or len(self.objective.blocks.places) > 1:
            return False
        survey = self.best.fork(self.best.point).measure(ROUGH)
        return bool(
            survey and survey.sd < SEARCH.lost and survey.gain < SEARCH.near * self.best.size
        )

    def _get_near(self, method: str) -> None:
        """Walk from each start. Go on from the end, or from a better point if the walk got lost."""
        objective, is_small, opening = self.objective, self.best.is_small, list(self._chunks)
        if method == "auto" and self._is_near():
            self.method = "newton"
            return
        if method == "auto" and len(objective.blocks.places) > 1:
            if all(objective.sds_at([x], x)[0] < SEARCH.lost for x in self._starts):
                self.method = "newton"
                return
            method = "iterated"
        if method == "auto" and not is_small and objective.has_substeps:
            method = "iterated"  # whose pass costs half a gradient, and gains more
        course = self._by_gradient(method, lambda: self._unguided(Signs, SEARCH.n_steps))
        if course is None or (method == "auto" and not course.good.any()):
            self.method, self._chunks = "iterated", opening
            walker = partial(Iterated, boldness=1.0 if is_small else SEARCH.gentle)
            course = self._unguided(walker, SEARCH.n_steps if is_small else SEARCH.n_gentle_steps)
        peaks = np.argmax(np.nan_to_num(course.objective, nan=-np.inf), axis=1)
        for k, old in enumerate(self.optimisers):
            points = old.point, course.points[k, peaks[k]], self._starts[k]
            runs = self._runs_at(points, ENOUGH_RUNS if is_small else ENOUGH_RUNS // 2)
            values, slack = average(runs).sum(axis=1), np.linalg.norm(sd_of(runs[0]))
            chosen = int(np.argmax(values + min(slack, SEARCH.most_slack) * np.array([1, 0, 0])))
            self.optimisers[k] = Optimiser(objective, points[chosen], old.bounded)
            self.optimisers[k].value = values[chosen]

    def _race(self) -> None:
        """Optimise roughly from all starts, and choose the highest."""
        self.stage, objective = "race", self.objective
        for best in race(self.optimisers, self.stops):
            survey = best.survey
            if survey and not best.is_small and survey.gain < SEARCH.twist_within * survey.sd:
                objective.twist(best.point, best.stride(), best.value, survey.sd, eager=False)
        for x in self.optimisers if len(self.optimisers) > 1 else ():
            x.value = float(
                average(
                    objective.runs([x.point], objective.seeds(ENOUGH_RUNS), x.policy_point)
                ).sum()
            )
        self._chosen = self.best_start

    def sharpen(self, *, eager: bool) -> bool:
        """Make the filter more precise, if it is too noisy at the best point. Tell if it was."""
        best, objective = self.best, self.objective
        sd = best.survey.sd if best.survey else np.inf
        at = best.point, best.stride(), best.value, sd
        return (
            sd < np.inf and objective.twist(*at, eager=eager and best.is_small)
        ) or objective.grow(sd)

    def _finish(self) -> list[Ridge]:
        """Optimise finely from the best start, with a filter that is precise enough for it."""

        def improve(_: Optimiser, is_unsettled: bool) -> Optimiser | None:
            return self.best if self._loosen() or self.sharpen(eager=is_unsettled) else None

        self.stage = "finish"
        return maximise(self.best, improve, self._lead)[1]

    def _value_at(self, optimiser: Optimiser) -> float:
        seeds = self.objective.seeds(SEARCH.n_final_runs)
        return estimate_at(self.objective, optimiser.point, seeds, optimiser.policy_point)[0]

    def _finish_leaders(self) -> list[Ridge]:
        """Finish the best start, and settle any tie with one that ended elsewhere."""
        if (second := runner_up(self.optimisers, self.best)) is None:
            return self._finish()
        if profile := across(self.best, self.optimisers[second]):
            return self._finish_ridge(*profile)
        ridges, self._chosen = {self.best_start: self._finish()}, second
        self.best.run(ROUGH)  # as the filter or the scale may have changed
        ridges[second] = self._finish()
        for k in ridges:
            self.optimisers[k].value = self._value_at(self.optimisers[k])
        self._chosen = max(ridges, key=lambda k: self.optimisers[k].value)
        return ridges[self._chosen]

    def _finish_ridge(self, k: int, profile: list[Value]) -> list[Ridge]:
        """Finish from the highest point of a profile, whose ends tell how long its ridge is."""
        ends = self._positions([x.optimiser.point for x in profile[:2]])
        highest = max(profile, key=lambda x: x.value).optimiser
        if highest in self.optimisers:
            self._chosen = self.optimisers.index(highest)
        self._lead(highest)
        ridges = self._finish()
        offsets = to_points(self.objective.problem.limits, ends) - self.best.point
        losses = self._value_at(self.best) - np.array([x.value for x in profile[:2]])
        return [*ridges, ridge_through(k, offsets, losses)]

    def _conclude(self, ridges: list[Ridge], assess: bool) -> None:
        self.stage, problem, best = "verdict", self.objective.problem, self.best
        value, error = estimate_at(self.objective, best.point, self._seeds, best.policy_point)
        self.likelihood = value - problem.log_priors(best.point[None])[0], error
        if assess:
            names = problem.likelihood.unit_names
            self.verdict = judge(best, ridges, names) if best.survey else judge_point(best, names)
            self.stops[self.best_start] = "not converged" if self.verdict.fault else "converged"
