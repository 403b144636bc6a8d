"""Newton's method on measured quadratics, with a search along each step."""

import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg

from sqmc_jax.inference.fitting.edges import PLATEAU_NOISE, Edge, look_along_axes
from sqmc_jax.inference.fitting.noise import ENOUGH_RUNS, height_of, noise_of, sd_of
from sqmc_jax.inference.fitting.quadratic import FURTHEST, Gauge, Quadratic
from sqmc_jax.inference.fitting.surface import Request, Search


class Effort(NamedTuple):
    """Runs are averaged until a `drop` is `signal` times their error. `enough` may be left."""

    drop: float
    signal: float
    enough: float


ROUGH, FAIR, FINE = Effort(np.inf, 8, 0.02), Effort(1, 8, 0.02), Effort(0.7, 28, 0.002)
_SCORING_SIGNAL = 4  # the outer product needs less than second differences do
LEAST_DROP, _MOST_RUNS = 0.04, 128  # of a difference, and at one point
_FEW, _STEPS_EACH = 5, 5  # scoring pays above so many coordinates, given so many steps for each
_STEPS_FOR_ERRORS = 20  # for each coordinate, or the outer product is too rough for the errors
_SKIMP = 8  # all pairs with this part of the runs wanted still beat the outer product
_RUNS_BY_STEP = 3  # that tell the noise, as each step's term has a say
MOST_WINDOW = 16  # steps, over which a twisted run's terms are summed
MAX_ROUNDS = 60
_EVERY, POLICY_ROUNDS = 3, 4  # rounds between two looks along the axes, and two policies
# A policy is in doubt if a run's sd rises by a factor, or is above one after a gain of so many.
WORSE, _OUTGROWN = 1.5, 4
_STALLS, _SCORING_STALLS = 2, 4  # rounds with no gain that end a climb, whatever it promises
_TREND = 3  # rounds, whose mean is set against that of as many before
_FIRST_SCALE = 0.1  # a guess of a standard error, on a log scale or over the size of a value
# The longest difference: on a log scale for pairs and for scoring, and along a ridge of unbounded
# coordinates in their standard errors with the others fixed.
_PAIRS_REACH, _SCORING_REACH, _RIDGE_REACH = 1.5, 0.7, 3000
# What a line search tries: Newton's step, held to a radius on the log scale, times a factor.
_TRIES = (2, 1), (0.5, 1), (4, 1), (2, 0.02), (2, 0.1), (2, 0.3), (2, 0.6), (2, 2)
_SCORING_TRIES = (1, 1), (0.4, 1), (1, 0.4), (1, 0.1), (2, 1.5)
_TELLING, _PLAIN = 3, 20  # errors of a gain that a line search can confirm, and can by one run
_KEPT_PROMISE = 0.1  # of the gain that a step promised, or of this much, for it to count
_WILDLY_OFF, _SCALE_ROUNDS = 1000, 4  # a gain that shows a wrong scale, and the rounds to mend it
_LOOK_POINTS = 16  # that a look along the axes is taken to need for each


class Terrain(Protocol):
    """What a climber knows of a `Surface`."""

    policies: str | None
    n_steps: int

    @property
    def most_runs(self) -> int: ...

    def seeds(self, count: int) -> np.ndarray: ...


class Climber:
    """One start on its way up.

    Attributes:
        point: The best so far.
        value: The objective there.
        bounded: Which coordinates are on a scale like a log.
        held: Which ones a profile holds still.
        edges: By coordinate, those that stand still because they are on a bound or have no effect.
        scales: Each coordinate's standard error with the others fixed, as far as it is known.
        root: Of the covariance, if that is known, with a column for each free coordinate.
        local: The last quadratic. `gauge` measured it with an `effort`, `by_pairs` or by scoring.
        anchor: Where its policy was fitted, if the model is twisted.
        course: The point and the value after each round.
        passed: Other points on the crest of its ridge, each with its height and that one's error.
    """

    def __init__(self, point: np.ndarray, bounded: np.ndarray, terrain: Terrain) -> None:
        self.point, self.value, self.bounded, self.terrain = point, -np.inf, bounded, terrain
        self.held, self.edges = np.zeros(len(point), bool), dict[int, Edge]()
        self.scales = _FIRST_SCALE * np.where(bounded | (point == 0), 1, np.abs(point))
        self.course: list[tuple[np.ndarray, float]] = []
        self.passed: list[tuple[np.ndarray, float, float]] = []
        self.root: Any = None
        self.local: Any = None
        self._widths: Any = None
        self.by_pairs, self.has_arrived, self._stalls = True, False, 0
        self.anchor, self._age, self._was_twisted = point, 0, False  # of the policy, in rounds
        self._least_sd = np.inf  # under that policy

    @property
    def free(self) -> np.ndarray:
        """Which coordinates move."""
        return ~self.held & ~np.isin(np.arange(len(self.point)), list(self.edges))

    @property
    def _n_moving(self) -> int:
        return int(self.free.sum())

    def _reach(self) -> np.ndarray:
        """Give the longest difference in each coordinate."""
        if not self.by_pairs:
            return _SCORING_REACH * self.units()
        ridge = np.minimum(_RIDGE_REACH * self.scales, FURTHEST) if self.local else FURTHEST
        return np.where(self.bounded, _PAIRS_REACH, ridge)

    @property
    def is_small(self) -> bool:
        """Whether scoring would not pay, as the coordinates are few or the series is short."""
        size = self._n_moving
        return bool(size <= _FEW or self.terrain.n_steps < _STEPS_EACH * size)

    @property
    def finish(self) -> list[Effort]:
        """The efforts with which to end a climb."""
        return [FAIR, FINE] if self.is_small else [FINE]

    @property
    def policy_point(self) -> np.ndarray | None:
        """Where to fit the policy for runs near here. None for a new one at each point."""
        return self.anchor if self._was_twisted and not self.is_small else None

    def moved_to(self, point: np.ndarray) -> "Climber":
        """Give another climber that knows what this one does."""
        other = copy.copy(self)
        other.point, other.edges, other.course, other._stalls = point, dict(self.edges), [], 0
        other._age, other.has_arrived = POLICY_ROUNDS, False
        return other

    def hold(self, coordinate: int) -> None:
        """Keep a coordinate still from now on."""
        if self.root is not None and self.free[coordinate]:
            self.root = self.root @ linalg.null_space(self.root[[coordinate]])
            self.root[coordinate] = 0
        self.held = self.held | (np.arange(len(self.point)) == coordinate)
        self.edges.pop(coordinate, None)

    def axes(self) -> np.ndarray:
        """Give columns of about a standard error, one for each free coordinate."""
        return np.diag(self.scales)[:, self.free] if self.root is None else self.root

    def stride(self) -> np.ndarray:
        """Give a step of about a standard error that moves every free coordinate."""
        axes, units = self.axes(), self.units()[:, None]
        axes = axes / np.maximum(np.abs(axes / units).max(axis=0, initial=0), 1)
        return axes.sum(axis=1) / np.sqrt(max(axes.shape[1], 1))

    def units(self) -> np.ndarray:
        """Give how far each coordinate may be trusted to be quadratic.

        An unbounded one is often a log too, with a plateau on one side and a wall on the other.
        Scoring cannot afford to feel for that, so it takes them all as such, but those that its
        first differences showed to be wide.
        """
        if self.by_pairs or self._widths is None:
            return np.where(self.bounded, 1, FURTHEST)
        wide = np.maximum(self._widths, _FIRST_SCALE * np.abs(self.point))
        return np.where(self.bounded, 1, np.maximum(wide, 1))

    def plan(self, effort: Effort, sd: float) -> tuple[bool, int]:
        """Tell whether to measure all pairs, and the runs to average at each point."""
        size, budget, sd = int(self.free.sum()), self.terrain.most_runs, min(sd, _WILDLY_OFF)
        wanted = max(int((effort.signal * sd / effort.drop) ** 2), 2)
        most = min(budget // (size * (size + 3) + 1), _MOST_RUNS)
        short = self.terrain.n_steps < _STEPS_FOR_ERRORS * size
        if self.is_small or (effort == FINE and (wanted <= _SKIMP * most or short)):
            return True, max(min(wanted, most), 2)
        wanted = round((_SCORING_SIGNAL * sd / effort.drop) ** 2)
        return False, max(min(wanted, -(-budget // (2 * size)), _MOST_RUNS), 1)

    def _listen(self, anchor: np.ndarray) -> Search[tuple[float, np.ndarray, np.ndarray]]:
        """Give the sd of a run here under a policy, some runs, and their seeds."""
        # A policy is at its best where it was fitted, so a fresh one is tried a step away too.
        small = self.is_small
        aside = bool(small and self.terrain.policies and self.local)
        points = np.array([self.point, self.point + self.stride()][: 1 + aside])
        seeds = self.terrain.seeds(ENOUGH_RUNS if small else _RUNS_BY_STEP)
        runs = np.atleast_3d((yield Request(points, seeds, anchor, not small)))
        sds = [*map(sd_of, runs[..., 0])]
        if not small and np.isfinite(runs[0, :, 0]).all():
            sds = [np.sqrt(runs[0, :, 1:].var(axis=0, ddof=1).sum())]
        sd = np.sqrt(np.mean([sds[0] ** 2, *(x**2 for x in sds[1:] if x < np.inf)]))
        return sd, runs[0, :, 0], seeds

    def _gauge(self, effort: Effort) -> Search[Gauge | None]:
        """Measure the noise here, and plan by it. None if the filter fails."""
        # Scoring keeps a policy for some rounds. If the old or new one does badly, try the other.
        keeps = bool(self.terrain.policies and not self.is_small and self._was_twisted)
        anchors = [self.point, self.anchor][: 1 + keeps][:: -1 if self._age < POLICY_ROUNDS else 1]
        anchor, heard = anchors[0], (yield from self._listen(anchors[0]))
        far = keeps and self.value - self.local.height > _OUTGROWN * self.local.sd
        doubted = keeps and (heard[0] > WORSE * self._least_sd or (far and heard[0] > 1))
        if doubted and (other := (yield from self._listen(anchors[1])))[0] < heard[0]:
            anchor, heard = anchors[1], other
        self._least_sd = (
            heard[0] if doubted or anchor is self.point else min(heard[0], self._least_sd)
        )
        self._age = 1 if anchor is self.point else self._age + 1
        self.anchor, self._was_twisted = anchor, bool(self.terrain.policies)
        sd, values, seeds = heard
        if sd == np.inf:
            return None
        self.by_pairs, count = self.plan(effort, sd)
        if count > len(seeds):
            seeds = self.terrain.seeds(count)
            values = (yield Request(self.point[None], seeds, self.anchor))[0]
            sd = sd if self.terrain.policies or count < ENOUGH_RUNS else sd_of(values)
        if np.isfinite(values).sum() < 2:
            return None
        count = count if np.isfinite(values).all() else len(seeds)
        self.value, height = float(height_of(values)), float(height_of(values[:count]))
        noise = noise_of(height, sd, count)
        if not self.by_pairs and count < ENOUGH_RUNS:  # the seeds then share too little to count
            height = self.value
        drop = max(LEAST_DROP, (effort.signal if self.by_pairs else _SCORING_SIGNAL) * noise)
        return Gauge(self.point, height, sd, noise, drop, self._reach(), seeds[:count], self.anchor)

    def survey(self, effort: Effort) -> Search[Quadratic | None]:
        """Measure the quadratic here, and shape the next basis by it. None if the filter fails."""
        if (gauge := (yield from self._gauge(effort))) is None:
            return None
        basis = self.axes() * np.sqrt(2 * gauge.drop)
        if self.by_pairs:
            local = yield from gauge.by_pairs(basis, fine=effort == FINE)
        else:
            window = min(self.terrain.n_steps // (2 * basis.shape[1]), MOST_WINDOW)
            local = yield from gauge.by_scoring(basis, window if self.terrain.policies else 1)
            self._widths = local.widths() if self._widths is None else self._widths
        self.gauge, self.local, self.effort = gauge, local, effort
        if (free := self.free).any():
            root, self.scales = local.root()[free], self.scales.copy()
            sds = np.linalg.norm(root, axis=1)
            self.scales[free] = sds / np.linalg.norm(np.linalg.pinv(root / sds[:, None]), axis=0)
            # The principal axes keep a ridge, or a plateau, apart from the firm directions.
            frame = (self.scales if self.by_pairs else self.units())[free, None]
            axes, lengths, _ = np.linalg.svd(root / frame)
            self.root = np.zeros_like(local.basis)
            self.root[free] = frame * axes * lengths
        return local

    def _step(self, local: Quadratic) -> Search[bool]:
        """Take the best of some steps, and tell whether that was a gain."""
        steps = local.steps(self.units(), _TRIES if self.by_pairs else _SCORING_TRIES)
        (gain, by_noise), count = local.gain(), len(self.gauge.seeds)
        if gain < _TELLING * local.noise and local.way_up() is None:
            # A part of the step averages the noise of this round with that of the last.
            steps = steps[:1] * (1 - min(by_noise / max(gain, 1 / FURTHEST), 0.5))
        seeds = self.terrain.seeds(
            max(count, 4 if self.by_pairs else 1 + (gain < _PLAIN * local.noise))
        )
        points = np.vstack([self.point, self.point + steps])
        heights = height_of((yield Request(points, seeds, self.anchor)))
        if not np.isfinite(heights.max()):
            return False
        # The quadratic rests on more runs than these, so a near tie goes to its own step.
        noise = noise_of(local.height, local.sd, len(seeds))
        best = 1 if heights[1] > heights.max() - 2 * noise else int(np.argmax(heights))
        self.point, self.value = points[best], float(heights[best])
        luck = local.noise if self.by_pairs else noise * np.sqrt(len(steps))  # of the best one
        return bool(
            heights[best] - heights[0] > max(luck, min(gain * _KEPT_PROMISE, _KEPT_PROMISE**2))
        )

    def check_edges(self, effort: Effort) -> Search[bool]:
        """Look far along each axis. Tell whether that moved the point, or changed what is free."""
        affordable = max(self.terrain.most_runs // (_LOOK_POINTS * len(self.point)), 2)
        wanted = int((min(self.local.sd, 1) / PLATEAU_NOISE) ** 2) + 1
        seeds = self.terrain.seeds(
            min(max(wanted, self.n_runs(effort)), affordable if self.by_pairs else 2)
        )
        before, edges, anchor = self.point, self.edges, self.policy_point
        self.point, self.edges = yield from look_along_axes(
            before, self.scales, self.bounded, self.held, edges, seeds, anchor, self.local.sd
        )
        if set(edges) != set(self.edges):
            self.root = None
        return set(edges) != set(self.edges) or not np.array_equal(before, self.point)

    def n_runs(self, effort: Effort) -> int:
        """Give the runs by which to compare two points."""
        return max(self.plan(effort, self.local.sd)[1], ENOUGH_RUNS)

    def _is_creeping(self) -> bool:
        """Tell whether it still rises, as along a ridge, by less than one round can confirm."""
        values = np.array([value for _, value in self.course[-2 * _TREND :]])
        if len(values) < 2 * _TREND:
            return False
        rise = values[_TREND:].mean() - values[:_TREND].mean()
        return bool(rise > max(self.local.noise, ROUGH.enough))

    def round(self, effort: Effort) -> Search[bool | None]:
        """Take one step up. Give None if there is more to do, or else whether it has arrived."""
        if (local := (yield from self.survey(effort))) is None:
            return False
        gain, by_noise = local.gain()
        settled = gain < effort.enough + _TELLING * by_noise and local.way_up() is None
        self._stalls = 0 if self.free.any() and (yield from self._step(local)) else self._stalls + 1
        self.course.append((self.point, self.value))
        if self.by_pairs:
            over = settled or self._stalls >= _STALLS
            look = over or len(self.course) % _EVERY == 0
        else:  # whose promises are less sure, and whose looks are dear
            over = self._stalls >= (_STALLS if settled else _SCORING_STALLS)
            over = over and not (effort == FINE and self._is_creeping())
            look = over and effort == FINE
            if over:  # the last steps were mostly noise
                last = self.course[-min(self._stalls, _SCORING_STALLS) :]
                self.point = np.mean([point for point, _ in last], axis=0)
                self.point = np.where(self.free, self.point, self.course[-1][0])
        if over or look:
            self._stalls = 0
        changed = look and (yield from self.check_edges(effort))
        self.has_arrived = over and not changed
        return self.has_arrived or None

    def climb(self, effort: Effort, n_rounds: int = MAX_ROUNDS) -> Search[bool]:
        """Go up until no more can be gained with this effort. Tell whether that point came."""
        for _ in range(n_rounds):
            if (arrived := (yield from self.round(effort))) is not None:
                return arrived
        return False

    def find_scales(self, known: np.ndarray) -> Search[np.ndarray]:
        """Give the point after a few steps in the coordinates of unknown size, if far off."""
        other = self.moved_to(self.point)
        other.held = self.bounded | known
        for _ in range(_SCALE_ROUNDS * other.free.any()):
            local, other._widths = (yield from other.survey(ROUGH)), None
            if not (local and local.gain()[0] > _WILDLY_OFF and (yield from other._step(local))):
                break
        return other.point
