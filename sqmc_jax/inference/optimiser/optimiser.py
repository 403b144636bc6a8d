"""One start on its way to a maximum."""

import copy
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from sqmc_jax.inference.optimiser.axes import Axes
from sqmc_jax.inference.optimiser.curvature import Curvature, CurvatureChoice, Lengths
from sqmc_jax.inference.optimiser.objective import (
    ENOUGH_RUNS,
    Objective,
    average,
    error_of,
    overall_sd,
)
from sqmc_jax.inference.optimiser.plateaus import Plateau, probe
from sqmc_jax.inference.optimiser.quadratic import Quadratic
from sqmc_jax.inference.optimiser.stencil import Sample, Stencil, sample_at
from sqmc_jax.inference.optimiser.step import PatternMove
from sqmc_jax.inference.optimiser.stopping import Precision


@dataclasses.dataclass(frozen=True)
class OptimiserSettings:
    """The rules of a round that are not those of one of its parts.

    Attributes:
        curvature: Chooses how the Hessian is measured.
        pattern: The move along a ridge that BHHH needs besides its steps.
        max_rounds: Of one call of `run`.
        few_runs: The runs that measure the noise under BHHH, whose rounds are short.
        policy_rounds: Under BHHH a policy costs as much as a round, so it is kept for so many.
        worse: The rise in a run's sd at which the other policy, new or kept, is tried too.
    """

    curvature: CurvatureChoice = CurvatureChoice()
    pattern: PatternMove = PatternMove()
    max_rounds: int = 60
    few_runs: int = 3
    policy_rounds: int = 4
    worse: float = 1.5


OPTIMISER = OptimiserSettings()


class Survey(NamedTuple):
    """What a round measured.

    Attributes:
        quadratics: One for each group of coordinates.
        sds: The standard deviation of each unit's run.
    """

    quadratics: list[Quadratic]
    sds: np.ndarray
    stencil: Stencil
    method: Curvature
    precision: Precision

    @property
    def sd(self) -> float:
        """One standard deviation that stands for all."""
        return overall_sd(self.sds)

    @property
    def error(self) -> float:
        """The standard error of an average of the whole objective."""
        return float(np.linalg.norm(self.stencil.errors))

    @property
    def gain(self) -> float:
        """What is left to gain, beyond what the noise would suggest on average."""
        return float(sum(np.subtract(*x.gain()).sum() for x in self.quadratics))


class Optimiser:
    """Maximises an objective from one start. It has its best point at every moment.

    Attributes:
        value: The objective at `point`.
        bounded: Which coordinates are on a scale like a log.
        held: Which ones a profile holds still.
        plateaus: By coordinate, those that stand still as they are on a bound or have no effect.
        survey: The last one.
        anchor: Where the policy was fitted, if the model is twisted.
        history: The point and the value after each round.
        least_size: Set for a short restart, so that it keeps the method of its optimiser.
        has_arrived: Whether the last round met the rule to stop.
    """

    def __init__(self, objective: Objective, point: np.ndarray, bounded: np.ndarray) -> None:
        self.objective, self.point, self.value, self.bounded = objective, point, -np.inf, bounded
        self.held, self.plateaus = np.zeros(len(point), bool), dict[int, Plateau]()
        self.axes = Axes.guess(objective.blocks, point, bounded)
        self.survey: Any = None
        self.least_size = 0
        self.history: list[tuple[np.ndarray, float]] = []
        self.has_arrived, self._stalls = False, np.zeros(1, int)
        self.anchor, self._policy_age, self._least_sd = point, OPTIMISER.policy_rounds, np.inf

    def fork(self, point: np.ndarray) -> Self:
        """Return another optimiser that knows what this one does, at another point."""
        other = copy.copy(self)
        other.point, other.plateaus, other.history = point, dict(self.plateaus), []
        other.has_arrived, other._stalls = False, 0 * self._stalls
        other._policy_age = OPTIMISER.policy_rounds
        return other

    def hold(self, coordinate: int) -> None:
        """Keep a coordinate still from now on."""
        self.held = self.held | (np.arange(len(self.point)) == coordinate)
        self.plateaus.pop(coordinate, None)

    @property
    def free(self) -> np.ndarray:
        """Which coordinates move."""
        return ~self.held & ~np.isin(np.arange(len(self.point)), list(self.plateaus))

    @property
    def size(self) -> int:
        """The most coordinates that move in one unit, by which its method is chosen."""
        return max(int(self.free[self.objective.blocks.places].sum(axis=1).max()), self.least_size)

    @property
    def is_small(self) -> bool:
        """Whether every round measures the full Hessian."""
        return OPTIMISER.curvature.is_small(self.size, self.objective.n_steps)

    @property
    def policy_point(self) -> np.ndarray:
        """Where to fit the policy for runs here: at the anchor, if that one has been tried."""
        return self.anchor if self._least_sd < np.inf and not self.is_small else self.point

    def lengths(self, method: Curvature | None = None) -> Lengths:
        """Return the lengths of the coordinates under a method, by default the last one."""
        method = method or (self.survey.method if self.survey else OPTIMISER.curvature.full)
        return method.lengths(self.bounded, self.axes.scales, self.axes.widths)

    def bases(self) -> list[np.ndarray]:
        """Return each group's principal axes, each a standard error long."""
        return self.axes.bases(self.free, self.lengths().frame)

    def covariances(self, coordinate: int) -> np.ndarray:
        """Return those of one coordinate with each."""
        blocks = self.objective.blocks
        found, chosen = np.zeros(blocks.places.shape), blocks.places == coordinate
        for group, basis in zip(blocks.groups, self.bases(), strict=True):
            rows = group.total(np.sum(basis * (chosen & blocks.is_first)[..., None], axis=1))
            found += (basis @ rows[..., None])[..., 0]
        return blocks.gathered(found)

    def standard_errors(self) -> np.ndarray:
        """Return rough ones, of each coordinate."""
        return self.objective.blocks.gathered(np.linalg.norm(np.dstack(self.bases()), axis=2))

    def stride(self) -> np.ndarray:
        """Return a step of about a standard error that moves every free coordinate."""
        blocks, axes = self.objective.blocks, np.concatenate(self.bases(), axis=2)
        lengths = np.abs(axes / self.lengths().radius[blocks.places][..., None]).max(axis=1)
        axes = axes / np.maximum(lengths, 1)[:, None]
        return blocks.gathered(axes.sum(axis=2)) / np.sqrt(max(axes.shape[2], 1))

    def _sample(self) -> Sample:
        """Measure the noise here, under the policy that is to serve this round."""
        objective, point = self.objective, self.point
        if self.is_small:  # a policy is at its best where it was fitted, so try it a step away too
            aside = [point + self.stride()] if objective.is_twisted and self.survey else []
            return sample_at(objective, np.array([point, *aside]), point, ENOUGH_RUNS)
        is_due = self._policy_age >= OPTIMISER.policy_rounds or not objective.is_twisted
        first, second = (point, self.anchor) if is_due else (self.anchor, point)
        sample = sample_at(objective, point[None], first, OPTIMISER.few_runs)
        if objective.is_twisted and overall_sd(sample.sds) > OPTIMISER.worse * self._least_sd:
            other = sample_at(objective, point[None], second, OPTIMISER.few_runs)
            sample, self._least_sd = min(sample, other, key=lambda x: overall_sd(x.sds)), np.inf
        if sample.anchor is point:
            self._policy_age, self._least_sd = 0, np.inf
        if objective.is_twisted:
            self._policy_age += 1
            self._least_sd = min(self._least_sd, overall_sd(sample.sds))
        else:
            self._policy_age = OPTIMISER.policy_rounds
        return sample

    def measure(self, precision: Precision) -> Survey | None:
        """Measure the quadratics here. Return None if the filter fails for every unit."""
        objective = self.objective
        runs, seeds, sds, self.anchor = self._sample()
        if not (usable := sds < np.inf).any():
            return None
        typical = float(np.sqrt(np.mean(sds[usable] ** 2)))
        sizes = self.size, objective.n_steps, objective.budget
        method, count = OPTIMISER.curvature(*sizes, precision, typical)
        if count > len(seeds):
            runs = objective.runs([self.point], seeds := objective.seeds(count), self.anchor)[0]
        count = count if np.isfinite(runs[usable]).all() else len(seeds)
        values = np.where(usable, method.centre(runs, count), -np.inf)
        errors = error_of(np.nan_to_num(values, neginf=0), np.where(usable, sds, 0), count)
        lengths, signal = self.lengths(method), method.signal(precision)
        reach = lengths.reach[objective.blocks.places]
        stencil = Stencil(
            objective, self.point, values, errors, signal, reach, seeds[:count], self.anchor
        )
        quadratics = method.measure(stencil, self.axes.bases(self.free, lengths.frame), precision)
        self.value, self.axes = float(average(runs).sum()), self.axes.after(quadratics, self.point)
        self.survey = Survey(quadratics, sds, stencil, method, precision)
        return self.survey

    def step(self) -> np.ndarray:
        """Step by the last survey, and tell which blocks gained.

        The shared step comes first, or the units would make up for it and get stranded.
        """
        quadratics, _, stencil, method, _ = self.survey
        radius, gained = self.lengths().radius[self.objective.blocks.places], []
        for quadratic in quadratics:
            own = np.zeros(quadratic.group.n_blocks, bool)
            if quadratic.basis.any():
                self.point, values, own = method.step.take(quadratic, stencil, self.point, radius)
                self.value = float(values.sum())
            gained.append(own)
        return np.concatenate(gained)

    def _move_on(self) -> bool:
        """Try a pattern move, and tell whether it gained."""
        pattern, stencil = OPTIMISER.pattern, self.survey.stencil
        way = (self.point - self.history[-1 - pattern.span][0]) * self.free
        if not way.any() or not (
            found := pattern.take(stencil, self.point, way, self.lengths().radius)
        ):
            return False
        self.history[-1] = self.point, self.value = found
        return True

    def probe(self) -> bool:
        """Probe far along the coordinates. Tell whether the point or what is free has changed.

        A unit changes in one coordinate at a time, as two variances may each be spared but not
        both.
        """
        blocks, survey, point = self.objective.blocks, self.survey, self.point.copy()
        found = probe(survey.stencil, point, survey.sds, self.axes.scales, self.bounded, self.held)
        changed, kinds, n_plateaus = (
            np.zeros(len(blocks.places), bool),
            blocks.kinds,
            len(self.plateaus),
        )
        for k, value, _, plateau in sorted(found, key=lambda finding: -finding.gain):
            units = blocks.places[:, kinds[k]] == k
            if changed[units].any() or (plateau and k in self.plateaus):
                continue
            self.plateaus.pop(k, None)
            self.plateaus |= {k: plateau} if plateau else {}
            point[k], changed[units] = value, plateau != Plateau(0)
        self.axes, self.point = self.axes.forgetting(point != self.point), point
        return bool(changed.any()) or len(self.plateaus) > n_plateaus

    def round(self, precision: Precision) -> bool | None:
        """Take one step up. Return None if there is more to do, or else whether it has arrived."""
        if (survey := self.measure(precision)) is None:
            return False
        rule, self._stalls = survey.method.stop, np.where(self.step(), 0, self._stalls + 1)
        self.history.append((self.point, self.value))
        self.has_arrived = rule.is_met(survey.quadratics, self._stalls, precision)
        n_spans, since = divmod(len(self.history) - 1, OPTIMISER.pattern.span)
        if n_spans and not self.is_small and (self.has_arrived or not since) and self._move_on():
            self.has_arrived, self._stalls = False, 0 * self._stalls
        if self.has_arrived:
            last = self.history[-max(min(self._stalls.min(), rule.n_averaged), 1) :]
            self.point = np.where(self.free, np.mean([x for x, _ in last], axis=0), self.point)
            self._stalls = 0 * self._stalls
            if self.is_small or precision.is_final:  # otherwise probes cost many rounds
                self.has_arrived = not self.probe()
        return bool(np.isfinite(self.value)) if self.has_arrived else None

    def run(self, precision: Precision, n_rounds: int = OPTIMISER.max_rounds) -> bool:
        """Go up until no more can be gained at this precision. Tell whether that point came."""
        for _ in range(n_rounds):
            if (arrived := self.round(precision)) is not None:
                return arrived
        return False
