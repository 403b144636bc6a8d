"""Newton's method for a panel: a step for each unit's own parameters, and one for the shared."""

from typing import Any

import numpy as np

from sqmc_jax.inference.fitting.newton import (
    FINE,
    LEAST_DROP,
    MOST_WINDOW,
    POLICY_ROUNDS,
    ROUGH,
    WORSE,
    Climber,
    Effort,
)
from sqmc_jax.inference.fitting.noise import height_of, noise_of, sd_of
from sqmc_jax.inference.fitting.quadratic import FURTHEST
from sqmc_jax.inference.fitting.surface import Request, Search
from sqmc_jax.inference.fitting.verdict import PART
from sqmc_jax.inference.panels.arrow import Arrow, ArrowGauge
from sqmc_jax.inference.panels.edges import look_along_axes
from sqmc_jax.inference.panels.surface import overall_sd

_ROUGH_SIGNAL, _FINE_SIGNAL = 8, 16  # a drop over its noise. Scoring needs half of it
_FINE_DROP = 1.0  # of a unit's own step, that runs are averaged to afford
_LISTEN, _MOST_RUNS = 4, 8  # runs at the centre at least, and at any point at most
_RADIUS, _FACTORS = 1, np.array([1, 0, 0.05, 0.3, 2.5])  # of Newton's step, for a line search
_CLEARLY = 3  # errors by which another factor must beat the first
_SETTLED = 0.05  # a member's gain that one more step is sure to take
_LEAST_GAIN, _STALLS = 0.01, 2  # a gain that counts, and the rounds with none that end a climb
_OTHERS, _EARLIER = 1 / 4, 4  # a unit's least variance over the median, and most over its newest
_LOOK_SHARE = 32  # a look along the axes gets this part of a round's runs at each point
_FIRM = 0.5  # a standard error, on a log scale, below which there is no need to look far


class PanelClimber(Climber):
    """One start on its way up. Its members are the units, and last the shared parameters.

    Attributes:
        basis: The axes of the last `Arrow`, where they still hold.
        sds: Those of one run of each unit.
        stalls: By member, the rounds since it last gained.
    """

    def __init__(self, point: np.ndarray, bounded: np.ndarray, terrain: Any) -> None:
        super().__init__(point, bounded, terrain)
        self.space, self._surface = terrain.problem.space, terrain
        self.basis: Any = None
        self.sds: Any = None
        self.stalls = np.zeros(len(self.space.places) + 1, int)
        self._filter: Any = None  # what `sds` were measured with

    @property
    def _n_moving(self) -> int:
        return len(self.space.is_own)

    @property
    def finish(self) -> list[Effort]:
        return [FINE]

    @property
    def policy_point(self) -> np.ndarray | None:
        return self.anchor if self._was_twisted else None

    def moved_to(self, point: np.ndarray) -> Climber:
        other: Any = super().moved_to(point)
        other.stalls = 0 * self.stalls
        return other

    def hold(self, coordinate: int) -> None:
        self.held = self.held | (np.arange(len(self.point)) == coordinate)
        self.edges.pop(coordinate, None)

    def _basis(self) -> np.ndarray:
        """Give the last axes, or the coordinates' own in a block that has changed since."""
        free, is_own = self.free[self.space.places], self.space.is_own
        plain = (free * self.scales[self.space.places])[..., None] * np.eye(len(is_own))
        plain = plain[..., np.argsort(is_own, kind="stable")]
        if self.basis is None:
            return plain
        moved, s = np.any(self.basis != 0, axis=2), np.sum(~is_own)
        basis = np.where(np.any((moved != free) & is_own, axis=1)[:, None, None], plain, self.basis)
        basis[..., :s] = (plain if np.any((moved != free) & ~is_own) else self.basis)[..., :s]
        return basis * free[..., None]

    def axes(self) -> np.ndarray:
        basis, places, s = self._basis(), self.space.places, np.sum(~self.space.is_own)
        own = np.zeros((len(self.point), len(places), basis.shape[2] - s))
        own[places, np.arange(len(places))[:, None]] = basis[..., s:]
        shared = self.space.gathered(np.moveaxis(basis[..., :s], 2, 0)).T if s else own[:, 0, :0]
        return np.hstack([shared, own.reshape(len(own), -1)])

    def stride(self) -> np.ndarray:
        basis = self._basis()
        step = self.space.gathered(basis.sum(axis=2) / basis.shape[2] ** 0.5)
        return np.clip(step, -self.units(), self.units())

    def units(self) -> np.ndarray:
        wide = FURTHEST if self.by_pairs else np.maximum(3 * self.scales, 1)
        return np.where(self.bounded, 1, wide)

    def _runs_at(self, points: Any, seeds: np.ndarray) -> Search[np.ndarray]:
        """Give them as (points, units, runs)."""
        return (yield Request(np.asarray(points), seeds, self.anchor, by_unit=True)).swapaxes(1, 2)

    def _hear(self) -> Search[tuple[np.ndarray, np.ndarray]]:
        """Give some runs here and their seeds, under a new policy if it is due, and learn `sds`."""
        twisted = bool(self.terrain.policies)
        if self._age >= POLICY_ROUNDS or not (twisted and self._was_twisted):
            self.anchor, self._age = self.point, 0
        seeds, self._age = self.terrain.seeds(_LISTEN), self._age + 1
        (runs,) = yield from self._runs_at([self.point], seeds)
        variances = np.nan_to_num([sd_of(own) ** 2 for own in runs], posinf=0)
        # So few runs tell little of one unit, so the other units' and the last round's have a say.
        variances = np.maximum(variances, _OTHERS * np.median(variances) * (variances > 0))
        if (filter := (twisted, self._surface.problem.n_particles)) == self._filter:
            if twisted and self._age > 1 and variances.sum() > WORSE**2 * np.sum(self.sds**2):
                self._age = POLICY_ROUNDS
                return (yield from self._hear())
            variances = (variances + np.minimum(self.sds**2, _EARLIER * variances)) / 2
        self.sds, self._filter, self._was_twisted = np.sqrt(variances), filter, twisted
        return runs, seeds

    def _plan(self, effort: Effort, live: np.ndarray) -> tuple[float, int]:
        """Choose between pairs and scoring. Give a drop over its noise, and the runs to average."""
        size, budget = self._n_moving, self.terrain.most_runs
        most = budget // (size * (size + 3))
        self.by_pairs = self.is_small or (effort == FINE and most > 0)
        signal: float = _FINE_SIGNAL if effort == FINE else _ROUGH_SIGNAL
        if not self.by_pairs:
            signal, most = signal / 2, budget // (2 * size)
        wanted = 1 if effort == ROUGH else np.mean((signal * self.sds[live] / _FINE_DROP) ** 2)
        return signal, int(max(min(wanted, most, _MOST_RUNS), 1))

    def _frame(self) -> np.ndarray:
        return np.where(self.bounded, 1, self.scales)[self.space.places]

    def _gauge(self, effort: Effort) -> Search[Any]:
        runs, seeds = yield from self._hear()
        if not (live := np.isfinite(runs).any(axis=1)).any():
            return None
        signal, count = self._plan(effort, live)
        if count > len(seeds):
            (runs,) = yield from self._runs_at([self.point], seeds := self.terrain.seeds(count))
        self.value, heights = float(height_of(runs).sum()), height_of(runs[:, :count])
        noises = noise_of(np.nan_to_num(heights, neginf=0), self.sds, count)
        drops = (np.maximum(signal * x, LEAST_DROP) for x in (noises, np.linalg.norm(noises)))
        lengths = self._reach()[self.space.places], self._frame()
        parts = (
            self.space,
            self.point,
            heights,
            noises,
            *drops,
            *lengths,
            seeds[:count],
            self.anchor,
        )
        return ArrowGauge._make(parts)

    def survey(self, effort: Effort) -> Search[Any]:
        if (gauge := (yield from self._gauge(effort))) is None:
            return None
        size, free = self._n_moving, self.free[self.space.places]
        drops = np.where(np.arange(size) < gauge.n_shared, gauge.drop, gauge.drops[:, None])
        basis = self._basis() * np.sqrt(2 * drops)[:, None]
        if self.by_pairs:
            own, shared = yield from gauge.by_pairs(basis, fine=effort != ROUGH)
        else:
            window = min(self.terrain.n_steps // (2 * size), MOST_WINDOW)
            own, shared = yield from gauge.by_scoring(basis, window if self.terrain.policies else 1)
        sd = overall_sd(self.sds) if np.isfinite(gauge.heights).all() else np.inf
        self.gauge, self.effort = gauge, effort
        self.local = Arrow(own, shared, gauge.heights, self.sds, sd, gauge.noise)
        self.basis = np.concatenate([shared.steps, own.steps], axis=2) * free[..., None]
        errors = self.space.gathered(np.linalg.norm(self.basis, axis=2))
        self.scales = np.where(errors > 0, errors, self.scales)
        return self.local

    def _search(self, step: np.ndarray, *, by_unit: bool) -> Search[np.ndarray]:
        """Take the best multiple of a step, for each unit or for all. Tell which of them gained."""
        if not step.any():
            return np.zeros(len(step) if by_unit else 1, bool)
        seeds = self.terrain.seeds(min(len(self.gauge.seeds), 2))
        points = self.point + _FACTORS[:, None] * self.space.gathered(step)
        heights = height_of((yield from self._runs_at(points, seeds)))
        live = np.isfinite(self.local.heights)
        noises = noise_of(np.where(live, self.local.heights, 0), self.sds, len(seeds)) * 2**0.5
        if not by_unit:
            heights, noises = heights[:, live].sum(axis=1, keepdims=True), np.linalg.norm(noises)
        top = heights.max(axis=0)
        best = np.where(heights[0] >= top - _CLEARLY * noises, 0, heights.argmax(axis=0))
        best = np.where(np.isfinite(top), best, 1)
        self.point = self.point + self.space.gathered(_FACTORS[best, None] * step)
        with np.errstate(invalid="ignore"):
            gains = np.take_along_axis(heights, best[None], 0)[0] - heights[1]
        self.value += np.nan_to_num(gains, posinf=0).sum()
        return gains > np.maximum(noises, _LEAST_GAIN)

    def _step(self, local: Any) -> Search[bool]:
        units = self.units()[self.space.places]
        # The shared step comes first, or the units would make up for it and get stranded.
        shared = yield from self._search(local.shared.newton(units, _RADIUS), by_unit=False)
        own = yield from self._search(local.own.newton(units, _RADIUS), by_unit=True)
        self.stalls = np.where(gained := np.append(own, shared), 0, self.stalls + 1)
        return bool(gained.any())

    def left(self) -> np.ndarray:
        """Give by member the gain that was promised beyond what the noise of so many could."""
        gain, by_noise = map(np.append, self.local.own.gains(), self.local.shared.gains())
        return gain - by_noise * (3 + 2 * np.log(len(gain)))

    def flat(self) -> np.ndarray:
        """Tell which coordinates are part of an axis along which no curvature shows."""
        found, frame, is_own = [], self._frame(), self.space.is_own
        for axes, part in ((self.local.own, is_own), (self.local.shared, ~is_own)):
            shares = np.abs(axes.steps / frame[..., None]) * part[:, None] * axes.is_flat[:, None]
            found.append(np.any(shares > PART * shares.max(axis=1, keepdims=True), axis=2))
        return self.space.gathered(found[0] | found[1])

    def check_edges(self, effort: Effort) -> Search[bool]:
        failed = np.zeros(len(self.point), bool)
        failed[self.space.places[~np.isfinite(self.local.heights)]] = True
        doubted = self.flat() | failed | (self.bounded & (self.scales > _FIRM)) | ~self.free
        if not (doubted := doubted & ~self.held).any():
            return False
        seeds = self.terrain.seeds(min(max(self.terrain.most_runs // _LOOK_SHARE, 1), _LISTEN))
        point, edges = self.point, set(self.edges)
        self.point, self.edges = yield from look_along_axes(self, doubted, seeds)
        return edges != set(self.edges) or not np.array_equal(point, self.point)

    def round(self, effort: Effort) -> Search[bool | None]:
        if (local := (yield from self.survey(effort))) is None:
            return False
        settled = self.left() < _SETTLED
        yield from self._step(local)
        self.course.append((self.point, self.value))
        over = np.all(settled | (self.stalls >= _STALLS))
        self.has_arrived = bool(over and not (yield from self.check_edges(effort)))
        return bool(np.isfinite(self.value)) if self.has_arrived else None
