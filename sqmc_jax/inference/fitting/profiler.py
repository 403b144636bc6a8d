"""The search behind a profile, which goes out from a fit's maximum along one coordinate."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

from sqmc_jax._support.checks import warn
from sqmc_jax.data.frames import components
from sqmc_jax.inference.fitting.intervals import interval_of
from sqmc_jax.inference.fitting.problem import (
    Problem,
    ranges_of,
    slopes_at,
    to_points,
    to_positions,
    values_at,
)
from sqmc_jax.inference.fitting.report import result_of
from sqmc_jax.inference.fitting.result import Profile
from sqmc_jax.inference.fitting.search import Fit
from sqmc_jax.inference.optimiser.objective import ENOUGH_RUNS, average, estimate_at
from sqmc_jax.inference.optimiser.optimiser import Optimiser
from sqmc_jax.inference.optimiser.stopping import FAIR


@dataclasses.dataclass(frozen=True)
class ProfileSettings:
    """Where a profile puts its points, and how hard it works at each.

    Attributes:
        error: That of the value at a point, which runs are averaged to reach,
        most_runs: with no more than these,
        budget_parts: nor than one in so many of a round's.
        guess_runs: Those that choose between two starts for a point.
        spacing: That of its own grid, in standard errors.
        widening: The factor by which that may grow in a step,
        longest: up to this on a log scale.
        max_points: On each side.
        max_rounds: The optimiser's, at each point.
        beyond: A side ends so far below the cutoff,
        clear: and so many Monte Carlo errors more.
        higher: A point above the fit by this, and by those errors, moves the fit,
        max_moves: at most so many times.
    """

    error: float = 0.05
    most_runs: int = 128
    budget_parts: int = 4
    guess_runs: int = 4
    spacing: float = 0.5
    widening: float = 1.5
    longest: float = 3.0
    max_points: int = 14
    max_rounds: int = 20
    beyond: float = 0.5
    clear: int = 3
    higher: float = 0.1
    max_moves: int = 3


PROFILE = ProfileSettings()
_FAR_OUT, _LOGS = 1e4, 80  # coordinates that stand for an end, and that bracket any value


class _Maximum(NamedTuple):
    """The best position with one coordinate held, its value, and whether the optimiser arrived."""

    position: np.ndarray
    value: float
    error: float
    arrived: bool


class Axis:
    """The one coordinate that moves a named number."""

    def __init__(self, problem: Problem, name: str, point: np.ndarray) -> None:
        names = list(components(values_at(problem, point)))
        if name not in names:
            raise ValueError(f"name must be one number among the parameters, {names}; got {name!r}")
        self._problem, self._name, self._point = problem, name, point
        _, moving = slopes_at(problem, 0.1 + 0 * point)[[names.index(name)]].nonzero()
        if len(moving) != 1:
            raise ValueError(
                f"{name!r} cannot be held alone, as its range depends on other parameters"
            )
        self.coordinate = int(moving[0])
        self._bounded, self._has_end = (flags[self.coordinate] for flags in ranges_of(problem))

    def value_at(self, place: float) -> float:
        """Return the parameter for a value of the coordinate."""
        point = np.where(np.arange(len(self._point)) == self.coordinate, place, self._point)
        return float(components(values_at(self._problem, point))[self._name])

    def end(self, side: int) -> float:
        """Return an end of the parameter's range."""
        return self.value_at(side * (_FAR_OUT if self._bounded else np.inf))

    def place_of(self, value: float) -> float:
        """Undo `value_at`."""
        low, high = sorted(map(self.end, (-1, 1)))
        if not low < value < high:
            raise ValueError(
                f"values must lie strictly between {low:g} and {high:g}, got {value:g}"
            )
        if not self._has_end:
            return value
        most = _LOGS if self._bounded else _LOGS * abs(value) + 1
        return optimize.brentq(lambda z: self.value_at(z) - value, -most, most)


class Profiler:
    """Goes out from a fit's maximum on both sides. It has the maxima so far at every moment."""

    def __init__(self, name: str, values: np.ndarray | None, level: float) -> None:
        self._name, self._values, self._level = name, values, level
        self.maxima: list[_Maximum] = []

    def _maximum(self, optimiser: Optimiser, arrived: bool) -> _Maximum:
        objective, point, anchor = self._search.objective, optimiser.point, optimiser.policy_point
        found = estimate_at(objective, point, objective.seeds(ENOUGH_RUNS), anchor)
        most = min(
            PROFILE.most_runs, max(objective.budget // PROFILE.budget_parts, 2 * ENOUGH_RUNS)
        )
        if (wanted := min(ENOUGH_RUNS * (found[1] / PROFILE.error) ** 2, most)) > ENOUGH_RUNS:
            found = estimate_at(objective, point, objective.seeds(int(wanted) + 1), anchor)
        self.maxima.append(_Maximum(to_positions(objective.problem.limits, point), *found, arrived))
        return self.maxima[-1]

    def _walk_out(
        self, maximum: _Maximum, k: int, side: int, places: Sequence[float] | None
    ) -> None:
        """Go out on one side: through `places`, or until the profile is below the cutoff."""
        objective, best = self._search.objective, self._search.best
        optimiser, plateau = best.fork(best.point), best.plateaus.get(k)
        points, roots = [best.point], [0.0]
        optimiser.hold(k)
        if places is None and plateau is not None and plateau.side in (0, side):
            return
        most, way = PROFILE.longest if best.bounded[k] else np.inf, best.covariances(k)
        step = min(PROFILE.spacing * np.sqrt(way[k]) or best.axes.scales[k], most / 3)
        if plateau is not None and plateau.inside is not None and best.bounded[k]:
            step = max(abs(plateau.inside - best.point[k]) - most / 2, PROFILE.spacing)
        for place in [None] * PROFILE.max_points if places is None else places:
            last = points[-1]
            place = last[k] + side * step if place is None else place
            # Start from the better of the last point and the line that the maxima have followed.
            ahead = last + (place - last[k]) / (way[k] or np.inf) * way
            guesses = np.where(np.arange(len(last)) == k, place, [last, ahead])
            anchor = guesses[1] if optimiser.is_small else optimiser.anchor
            maxima = average(
                objective.runs(guesses, objective.seeds(PROFILE.guess_runs), anchor)
            ).sum(axis=1)
            optimiser = optimiser.fork(guesses[np.argmax(maxima)])
            arrived = bool(optimiser.held.all()) or optimiser.run(FAIR, PROFILE.max_rounds)
            found = self._maximum(optimiser, bool(arrived))
            points.append(optimiser.point)
            loss = maximum.value - found.value
            roots.append(np.sign(loss) * np.sqrt(2 * abs(loss)))
            way = points[-1] - points[max(len(points) - 3, 0)]
            depth = (
                stats.chi2.ppf(self._level, 1) / 2
                + PROFILE.beyond
                + PROFILE.clear * min(found.error, 1)
            )
            if places is None and loss > depth:
                break
            rise = max(abs(roots[-1] - roots[-2]), PROFILE.spacing / PROFILE.widening)
            step = min(min(step, most) * max(PROFILE.spacing / rise, PROFILE.widening**-3), most)

    def trace(self, search: Fit) -> None:
        """Find the maxima. If one is above the fit's own, the fit moves there."""
        self._search, self.maxima = search, []
        search.sharpen(eager=True)
        for move in range(PROFILE.max_moves + 1):
            search.stage, best = "profile", search.best
            axis, maximum = (
                Axis(search.objective.problem, self._name, best.point),
                self._maximum(best, True),
            )
            if not np.isfinite(maximum.value):
                raise ValueError("there is no profile, as the filter fails wherever the fit went")
            k, sides = axis.coordinate, list[Any]([None, None])
            if self._values is not None:
                places = np.unique([*map(axis.place_of, self._values)])[: None if move == 0 else 0]
                sides = [places[places < best.point[k]][::-1], places[places >= best.point[k]]]
            for side, places in zip((-1, 1), sides, strict=True):
                self._walk_out(maximum, k, side, places)
            peak = max(self.maxima, key=lambda x: x.value - PROFILE.clear * x.error)
            if peak.value - maximum.value < PROFILE.higher + PROFILE.clear * np.hypot(
                peak.error, maximum.error
            ):
                return
            if move < PROFILE.max_moves:
                search.move_to(peak.position, peak.value)
        warn("the profile keeps finding higher maxima than its fit: try more starts", UserWarning)

    def result(self, search: Fit, interrupted: bool) -> Profile:
        """Return what has been found so far."""
        problem, name = search.objective.problem, self._name
        fitted = result_of(search, interrupted and not search.verdict)
        position = to_positions(problem.limits, search.best.point)
        found = self.maxima or [_Maximum(position, search.best.value, np.nan, False)]
        positions, maxima, errors, arrived = map(np.array, zip(*found, strict=True))
        points, axis = to_points(problem.limits, positions), Axis(problem, name, search.best.point)
        z = points[:, axis.coordinate]
        order = np.lexsort((-maxima, z))
        order = order[np.unique(z[order], return_index=True)[1]]  # the highest at each place
        ends, cutoff = interval_of(z[order], maxima[order], errors[order], self._level)
        beyond = [
            np.nan if interrupted or self._values is not None else axis.end(x) for x in (-1, 1)
        ]
        interval = [axis.value_at(x) if np.isfinite(x) else beyond[k] for k, x in enumerate(ends)]
        values = np.array([*map(axis.value_at, z[order])])
        if axis.end(-1) > axis.end(1):
            interval, order, values = interval[::-1], order[::-1], values[::-1]
        if interrupted:
            warn("profile was interrupted, and gives the values so far", UserWarning)
        elif np.isnan(interval).any():
            warn(
                f"the interval for {name!r} reaches beyond the values given: widen them",
                UserWarning,
            )
        if not interrupted and not (arrived.all() and np.isfinite(maxima).all()):
            warn(
                "the profile has not converged at every value, so it may be too low there",
                UserWarning,
            )
        if self._values is not None:
            apart = np.abs(np.subtract.outer([*map(axis.place_of, self._values)], z[order]))
            done = (apart.min(axis=1) < 1e-6 * (1 + np.abs(z).max())) | (not interrupted)
            values, order = self._values[done], order[apart.argmin(axis=1)[done]]
        params = jax.tree.map(np.asarray, dict(values_at(problem, points[order])))
        by_value, both = (values, maxima[order], errors[order], params), (interval[0], interval[1])
        return Profile(name, *by_value, both, self._level, float(cutoff), fitted, interrupted)
