"""Newton's method on measured quadratics, with a search along each step."""

import copy
from collections.abc import Callable

import numpy as np

from sqmc_jax.inference.fitting.edges import Edge, look_along_axes
from sqmc_jax.inference.fitting.quadratic import Quadratic, height_of, measure, sd_of
from sqmc_jax.inference.fitting.surface import Request, Search

# How precisely to climb, as the loss over a step at which the noise must let differences be taken.
ROUGH, FAIR, FINE = np.inf, 1.0, 0.3
_MAX_ROUNDS = 60
_MOST_RUNS, _RUNS_PER_ROUND = 128, 4096
_BOUNDED_REACH = 1.5  # the longest difference on a log or logit scale
_LONGEST = 3000  # the longest along a ridge, in conditional standard errors


class Climber:
    """One start on its way up.

    Attributes:
        point: The best so far.
        value: The objective there.
        bounded: Which coordinates are on a scale like a log.
        held: Which ones a profile holds still.
        edges: By coordinate, those that stand still because they are on a bound or have no effect.
        scales: Each coordinate's standard error with the others fixed, as far as it is known.
        local: The last quadratic.
        course: The point and the value after each round.
    """

    def __init__(
        self, point: np.ndarray, bounded: np.ndarray, seeds: Callable[[int], np.ndarray]
    ) -> None:
        self.point, self.value, self.bounded, self.seeds = point, -np.inf, bounded, seeds
        self.held, self.edges = np.zeros(len(point), bool), dict[int, Edge]()
        self.scales = np.where(bounded | (point == 0), 0.1, 0.1 * np.abs(point))
        self.local: Quadratic | None = None
        self.course: list[tuple[np.ndarray, float]] = []
        self._basis: np.ndarray | None = None
        self._stalls = 0

    @property
    def free(self) -> np.ndarray:
        """Which coordinates move."""
        return ~self.held & ~np.isin(np.arange(len(self.point)), list(self.edges))

    def moved_to(self, point: np.ndarray) -> "Climber":
        """Give another climber that knows what this one does."""
        other = copy.copy(self)
        other.point, other.edges, other.course = point, dict(self.edges), []
        return other

    def hold(self, coordinate: int) -> None:
        """Keep a coordinate still from now on."""
        self.held = self.held | (np.arange(len(self.point)) == coordinate)
        self.edges.pop(coordinate, None)
        self._basis = None

    def steps(self) -> np.ndarray:
        """Give rows of about half a standard error, one for each free coordinate."""
        if self._basis is None or self.local is None:
            return np.diag(np.minimum(self.scales, self._reach()))[self.free] / 2
        return self._basis.T * min(1, np.sqrt(0.125 / self.local.drop))

    def _reach(self) -> np.ndarray:
        wide = 1e12 if self.local is None else np.minimum(_LONGEST * self.scales, 1e12)
        return np.where(self.bounded, _BOUNDED_REACH, wide)

    def n_runs(self, sd: float, precision: float) -> int:
        """Give the runs to average at each point."""
        size = self.free.sum()
        most = min(_MOST_RUNS, _RUNS_PER_ROUND // (size * (size + 3) + 1))
        return int(max(min((20 * min(sd, 1e3) / precision) ** 2, most), 2))

    def survey(self, precision: float) -> Search[Quadratic | None]:
        """Measure the quadratic here, and shape the next basis by it. None if the filter fails."""
        # A shared policy is at its best here, so the noise is taken with one from a step away.
        seeds, steps = self.seeds(8), self.steps()
        anchor = self.point + steps.sum(axis=0) / np.sqrt(max(len(steps), 1))
        values = (yield Request(self.point[None], seeds, anchor))[0]
        if (count := self.n_runs(sd_of(values), precision)) > len(seeds):
            seeds = self.seeds(count)
            values = (yield Request(self.point[None], seeds, anchor))[0]
        if np.isfinite(values).sum() < 2:
            return None
        # Failed runs go last, so that a few seeds are enough to compare with.
        order = np.argsort(~np.isfinite(values), kind="stable")
        if not np.isfinite(values).all():
            count = max(count, 8)
        basis = self.steps().T if self._basis is None else self._basis
        runs, seeds, fine = values[order], seeds[order][:count], precision == FINE
        local = yield from measure(self.point, runs, basis, self._reach(), seeds, fine=fine)
        self.local, self.value = local, float(height_of(values))
        self._learn(local)
        return local

    def _learn(self, local: Quadratic) -> None:
        """Turn the basis to the principal axes, the longest first, with a like drop along each."""
        if not (free := self.free).any():
            return
        sizes, axes = np.linalg.eigh(local.concave())
        root = local.basis[free] @ axes / np.sqrt(sizes)  # of the covariance
        units = np.linalg.norm(root, axis=1)
        self.scales = self.scales.copy()
        self.scales[free] = units / np.linalg.norm(np.linalg.pinv(root / units[:, None]), axis=0)
        axes, lengths, _ = np.linalg.svd(root / self.scales[free, None])
        self._basis = np.zeros_like(local.basis)
        self._basis[free] = self.scales[free, None] * axes * lengths * np.sqrt(2 * local.drop)

    def _candidates(self, local: Quadratic) -> np.ndarray:
        """Give Newton's step, held back on the bounded coordinates, and parts of it."""
        curvature, curved = local.concave(), local.basis[self.bounded]
        steps = []
        for radius in (2.0, 0.5, 4.0):
            for penalty in (0, *np.geomspace(1e-3, 1e12, 46) * local.drop):
                step = np.linalg.solve(curvature + penalty * curved.T @ curved, local.slope)
                if np.abs(curved @ step).max(initial=0) <= radius:
                    break
            steps.append(step)
        steps += [share * steps[0] for share in (0.02, 0.1, 0.3, 0.6, 2.0)]
        if (way := local.way_up()) is not None:
            steps += [steps[0] + length * way for length in (-3, -1, 1, 3)]
        distinct = np.sort(np.unique(steps, axis=0, return_index=True)[1])
        return self.point + np.array(steps)[distinct] @ local.basis.T

    def _step(self, local: Quadratic, precision: float) -> Search[bool]:
        """Take the best of the candidates, and tell whether that was a gain."""
        points = np.concatenate([self.point[None], self._candidates(local)])
        seeds = self.seeds(max(self.n_runs(local.sd, precision), 4))
        heights = height_of((yield Request(points, seeds, self.point)))
        if not np.isfinite(heights.max()):
            return False
        # The quadratic rests on more runs than these, so a near tie goes to its own step.
        best = 1 if heights[1] > heights.max() - 2 * local.noise else int(np.argmax(heights))
        self.point, self.value = points[best], float(heights[best])
        return bool(heights[best] - heights[0] > max(local.noise, 0.1 * min(local.gain()[0], 0.1)))

    def check_edges(self, precision: float) -> Search[bool]:
        """Look far along each axis. Tell whether that moved the point, or changed what is free."""
        assert self.local is not None
        seeds = self.seeds(max(self.n_runs(self.local.sd, precision), 8))
        before, edges = self.point, self.edges
        self.point, self.edges = yield from look_along_axes(
            before, self.scales, self.bounded, self.held, edges, seeds
        )
        changed = set(edges) != set(self.edges) or not np.array_equal(before, self.point)
        if changed:
            self._basis = None
        return changed

    def climb(self, precision: float, n_rounds: int = _MAX_ROUNDS) -> Search[bool]:
        """Go up until no more can be gained at this precision. Tell whether that point came."""
        for number in range(n_rounds):
            if (local := (yield from self.survey(precision))) is None:
                return False
            gain, by_noise = local.gain()
            enough = 0.002 if precision == FINE else 0.02
            settled = gain < enough + 3 * by_noise and local.way_up() is None
            gained = self.free.any() and (yield from self._step(local, precision))
            self._stalls = 0 if gained else self._stalls + 1
            self.course.append((self.point, self.value))
            if (over := settled or self._stalls >= 2) or number % 3 == 2:
                self._stalls = 0
                if not (yield from self.check_edges(precision)) and over:
                    return True
        return False

    def find_scales(self) -> Search[np.ndarray]:
        """Give the point after a few steps in the unbounded coordinates, while they gain much."""
        other = self.moved_to(self.point)
        other.held = self.bounded
        for _ in range(4 * other.free.any()):
            local = yield from other.survey(ROUGH)
            if (
                local is None
                or local.gain()[0] < 1000
                or not (yield from other._step(local, ROUGH))
            ):
                break
        return other.point

    def try_inside(self, precision: float) -> Search[bool]:
        """Climb again from inside each bound, as a ridge may lead off it. Tell if that won."""
        for coordinate, edge in self.edges.items():
            if edge.inside is None:
                continue
            other = self.moved_to(self.point.copy())
            other.point[coordinate], other._basis = edge.inside, None
            del other.edges[coordinate]
            yield from other.climb(max(precision, FAIR))
            if coordinate in other.edges or self.local is None:
                continue
            seeds = self.seeds(max(self.n_runs(self.local.sd, precision), 8))
            here, there = height_of((yield Request(np.array([self.point, other.point]), seeds)))
            if there > here + 0.005 + 2 * self.local.noise:
                self.point, self.edges, self._basis = other.point, other.edges, None
                return True
        return False
