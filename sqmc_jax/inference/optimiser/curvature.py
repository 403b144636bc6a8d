"""Two ways to measure the Hessian: by all pairs of steps, and by BHHH.

Both ends of d steps give the slope and the Hessian's diagonal. The rest of it takes d² more points,
or comes for nothing from the outer product of each observation's slope.

References:
    Berndt, Hall, Hall and Hausman (1974), Estimation and inference in nonlinear structural models.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import signal

from sqmc_jax.inference.optimiser.objective import CLEAR, ENOUGH_RUNS, average
from sqmc_jax.inference.optimiser.quadratic import QUADRATIC, Quadratic, profiled, with_diagonal
from sqmc_jax.inference.optimiser.stencil import Differences, Stencil
from sqmc_jax.inference.optimiser.step import StepRule
from sqmc_jax.inference.optimiser.stopping import Precision, StopRule
from sqmc_jax.inference.target.blocks import Group

FURTHEST = 1e12  # that anything moves or is scaled


class Lengths(NamedTuple):
    """Three lengths for each coordinate. On a log scale the first and the last are about one.

    Attributes:
        radius: How far it may be trusted to be quadratic.
        reach: Its longest difference.
        frame: Its unit, as the principal axes are found.
    """

    radius: np.ndarray
    reach: np.ndarray
    frame: np.ndarray


class Root(NamedTuple):
    """A root of a group's covariance, and the directions in which no curvature shows."""

    basis: np.ndarray
    flat: np.ndarray


class Curvature(Protocol):
    """A way to measure quadratics, with the rules that suit how far they can be trusted."""

    @property
    def step(self) -> StepRule: ...

    @property
    def stop(self) -> StopRule: ...

    def n_points(self, size: int) -> int:
        """Return the points that it takes for so many coordinates."""

    def signal(self, precision: Precision) -> float:
        """Return the drop that it needs, over the error of an average."""

    def n_runs(self, wanted: float, affordable: float) -> int:
        """Return the runs to average at each point."""

    def centre(self, runs: np.ndarray, count: int) -> np.ndarray:
        """Average the runs at the centre, of which the first `count` share the others' seeds."""

    def lengths(self, bounded: np.ndarray, scales: np.ndarray, widths: np.ndarray) -> Lengths:
        """Return them, from what the `Optimiser` has learnt."""

    def measure(
        self, stencil: Stencil, bases: Sequence[np.ndarray], precision: Precision
    ) -> list[Quadratic]:
        """Return a quadratic for each group, from a basis for each."""

    def root(
        self, quadratic: Quadratic, stencil: Stencil, sds: np.ndarray, bounded: np.ndarray
    ) -> Root:
        """Return a root of the covariance that is fit to report. The arrays are by unit."""


def _arrow(
    stencil: Stencil,
    found: Sequence[Differences],
    by_unit: np.ndarray,
    totals: Sequence[tuple[np.ndarray, np.ndarray]],
) -> list[Quadratic]:
    """Put each unit's Hessian together with each block's own diagonal and slope."""
    quadratics, first = [], 0
    groups = stencil.objective.blocks.groups
    for group, (basis, *_), (diagonal, slope) in zip(groups, found, totals, strict=True):
        steps, error = slice(first, first := first + basis.shape[2]), stencil.error(group)
        curvature = with_diagonal(group.total(by_unit[:, steps, steps]), diagonal)
        own = Quadratic(group, basis, slope, curvature, diagonal, error, stencil.drop(error))
        quadratics.append(own.without(np.count_nonzero(group.own(basis), axis=1) == 0))
    if len(quadratics) == 2:
        size = found[0].basis.shape[2]
        quadratics[0] = profiled(quadratics[0], quadratics[1], by_unit[:, size:, :size])
    return quadratics


@dataclasses.dataclass(frozen=True)
class FullHessian:
    """Second differences along each step, and along the sum of each pair.

    Attributes:
        reach: The longest difference on a log scale.
        ridge_reach: That of an unbounded coordinate, in its standard errors with the others fixed.
        slack: The factor by which a step may miss its drop.
        most_correlation: A pair that shows more than this has met a wall, far from the centre.
        most_quartic: The share of a curvature that its next term may be, for the series to hold.
    """

    step: StepRule = StepRule(
        tries=((2, 1), (0.5, 1), (4, 1), (2, 0.02), (2, 0.1), (2, 0.3), (2, 0.6), (2, 2)), n_runs=4
    )
    stop: StopRule = StopRule(patience_if_settled=0, patience=2, n_averaged=1)
    reach: float = 1.5
    ridge_reach: float = 3000
    slack: float = 2
    most_correlation: float = 1.1
    most_quartic: float = 0.4

    def n_points(self, size: int) -> int:
        return size * (size + 3) + 1

    def signal(self, precision: Precision) -> float:
        return precision.signal

    def n_runs(self, wanted: float, affordable: float) -> int:
        return max(int(min(wanted, affordable)), 2)

    def centre(self, runs: np.ndarray, count: int) -> np.ndarray:
        return average(runs[:, :count])

    def lengths(self, bounded: np.ndarray, scales: np.ndarray, widths: np.ndarray) -> Lengths:
        ridge = np.where(widths < FURTHEST, self.ridge_reach * scales, FURTHEST)
        reach = np.where(bounded, self.reach, np.minimum(ridge, FURTHEST))
        return Lengths(np.where(bounded, 1, FURTHEST), reach, scales)

    def _by_unit(self, stencil: Stencil, found: Sequence[Differences]) -> np.ndarray:
        basis, own = (np.concatenate(x, axis=-1) for x in zip(*(x[:2] for x in found), strict=True))
        first, second = np.triu_indices(own.shape[1], 1)
        both = stencil.along(basis[..., first] + basis[..., second]).curvature
        sizes = np.maximum(np.abs(own), stencil.drop(stencil.errors)[:, None])
        most = self.most_correlation * np.sqrt(sizes[:, first] * sizes[:, second])
        across = np.where(np.isfinite(both), both - own[:, first] - own[:, second], 0) / 2
        hessians = np.zeros((*own.shape, own.shape[1]))
        hessians[:, first, second] = hessians[:, second, first] = np.clip(across, -most, most)
        return hessians

    def _extrapolated(self, stencil: Stencil, group: Group, near: Differences) -> np.ndarray:
        """Cancel the next terms of the curvature and the slope by double steps, as Richardson."""
        own, far = (
            np.array([*map(group.total, x[1:3])]) for x in (near, stencil.along(2 * near.basis))
        )
        excess = (far / np.reshape([4, 2], (2, 1, 1)) - own) / 3
        most = self.most_quartic * np.abs(own[0]) + 2 * stencil.error(group)[:, None]
        return own - np.where(np.abs(excess[0]) <= most, excess, 0)

    def measure(
        self, stencil: Stencil, bases: Sequence[np.ndarray], precision: Precision
    ) -> list[Quadratic]:
        groups = stencil.objective.blocks.groups
        found = [stencil.resized(*x, self.slack) for x in zip(groups, bases, strict=True)]
        totals = [
            tuple(self._extrapolated(stencil, group, own))
            if precision.is_final
            else (group.total(own.curvature), group.total(own.slope))
            for group, own in zip(groups, found, strict=True)
        ]
        return _arrow(stencil, found, self._by_unit(stencil, found), totals)

    def root(
        self, quadratic: Quadratic, stencil: Stencil, sds: np.ndarray, bounded: np.ndarray
    ) -> Root:
        flat = quadratic.is_flat
        return Root(quadratic.without(flat).root(), quadratic.basis * flat[:, None])


@dataclasses.dataclass(frozen=True)
class OuterProduct:
    """BHHH, with its diagonal corrected by the second differences.

    Attributes:
        reach: The longest difference, over the radius.
        drop_over_error: It needs less than second differences do.
        slack: The factor by which a step may miss its drop.
        most_window: A twisted run spreads an observation's slope over the steps near it, so the
            terms are first summed over up to so many (Newey and West, 1987).
        outlier: One term's difference is cut to this, over the root of the drop.
        doubt: The outer product's relative error, as it is weighed against a second difference.
        least_share: The part of it that is kept whatever that says.
        check_signal: The drop over its error, for the differences that check the standard errors.
        check_reach: Their reach on a log scale, over the usual one.
        check_runs: The runs at their centre, for each at an end.
    """

    step: StepRule = StepRule(
        tries=((1, 1), (0.4, 1), (1, 0.4), (1, 0.1), (2, 1.5)), n_runs=1, bold_tries=(5, 25)
    )
    stop: StopRule = StopRule(patience_if_settled=2, patience=4, n_averaged=4)
    reach: float = 0.7
    drop_over_error: float = 4
    slack: float = 16
    most_window: int = 16
    outlier: float = 10
    doubt: float = 0.5
    least_share: float = 0.25
    check_signal: float = 16
    check_reach: float = 3
    check_runs: int = 4

    def n_points(self, size: int) -> int:
        return 2 * max(size, 1)

    def signal(self, precision: Precision) -> float:
        return self.drop_over_error

    def n_runs(self, wanted: float, affordable: float) -> int:
        return max(round(min(wanted, np.ceil(affordable))), 1)

    def centre(self, runs: np.ndarray, count: int) -> np.ndarray:
        """So few runs share too little with the others to make up for their noise."""
        return average(runs if count < ENOUGH_RUNS else runs[:, :count])

    def lengths(self, bounded: np.ndarray, scales: np.ndarray, widths: np.ndarray) -> Lengths:
        """An unbounded coordinate is often a log too, unless its first difference was wide."""
        radius = np.where(bounded, 1, np.maximum(widths, 1))
        return Lengths(radius, self.reach * radius, np.where(widths < FURTHEST, radius, scales))

    def _by_unit(self, stencil: Stencil, found: Sequence[Differences]) -> np.ndarray:
        objective, window = stencil.objective, 1
        if not (terms := [x.terms for x in found if x.terms.size]):
            return np.zeros((len(stencil.values), 0, 0))
        slopes = np.concatenate(terms, axis=1)
        most = self.outlier * np.sqrt(stencil.drop(stencil.errors))[:, None, None]
        if objective.is_twisted:
            window = max(min(objective.n_steps // (2 * slopes.shape[1]), self.most_window), 1)
        ones = np.ones((1, 1, window))
        slopes = signal.convolve(np.clip(slopes, -most, most), ones, method="direct")
        return slopes @ slopes.mT / window

    def measure(
        self, stencil: Stencil, bases: Sequence[np.ndarray], precision: Precision
    ) -> list[Quadratic]:
        groups, totals, first = stencil.objective.blocks.groups, [], 0
        found = [
            stencil.resized(*x, self.slack, by_step=True) for x in zip(groups, bases, strict=True)
        ]
        outer = self._by_unit(stencil, found)
        squares, shrinkage = np.diagonal(outer, axis1=1, axis2=2), np.ones(outer.shape[:2])
        for group, own in zip(groups, found, strict=True):
            steps = slice(first, first := first + own.slope.shape[1])
            noise, measured = stencil.error(group)[:, None] ** 2, group.total(own.curvature)
            expected = group.total(squares[:, steps]) + QUADRATIC.faint * noise
            doubt = (self.doubt * np.maximum(expected, measured)) ** 2
            diagonal = expected + (measured - expected) * doubt / (doubt + 3 * noise)
            diagonal = np.maximum(diagonal, self.least_share * expected)
            shrinkage[:, steps] = np.sqrt(np.minimum(diagonal / expected, 1))
            totals.append((diagonal, group.total(own.slope)))
        return _arrow(stencil, found, outer * shrinkage[:, None] * shrinkage[..., None], totals)

    def root(
        self, quadratic: Quadratic, stencil: Stencil, sds: np.ndarray, bounded: np.ndarray
    ) -> Root:
        """Take each error from a second difference along that coordinate's profile.

        The outer product is the information only if the model is true. Here it sets just the
        directions, and an error in those has only a second-order effect.
        """
        group, root, objective = quadratic.group, quadratic.root(), stencil.objective
        moves = group.own(root).any(axis=(0, 2))
        group = group._replace(rows=np.flatnonzero(group.rows)[moves])
        errors = np.linalg.norm(group.own(root), axis=2)
        ways = root @ group.own(root).mT / np.where(errors > 0, errors, 1)[:, None]
        wanted = min((2 * self.check_signal * np.median(sds)) ** 2, objective.budget / 2)
        count = max(int(wanted / max(len(group.rows), 1)), 2 * len(stencil.seeds))
        seeds = objective.seeds(self.check_runs * count)
        runs = objective.runs([stencil.centre], seeds, stencil.anchor)[0]
        stencil = stencil._replace(
            values=average(runs.reshape(len(runs), -1, count)).mean(axis=1),
            errors=stencil.errors * np.sqrt(len(stencil.seeds) / count),
            signal=self.check_signal,
            reach=np.where(bounded, self.check_reach * stencil.reach, FURTHEST),
            seeds=seeds[:count],
        )
        found = stencil.resized(group, ways, slack=1.5)
        curvature, least = group.total(found.curvature), CLEAR * stencil.error(group)[:, None]
        lengths = np.abs(np.diagonal(group.own(found.basis), axis1=1, axis2=2))
        checked = lengths / np.sqrt(np.maximum(curvature, least))
        factors = np.ones((group.n_blocks, root.shape[1]))
        factors[:, group.rows] = own = checked / np.where(errors > 0, errors, 1)
        # The units' own parameters, as they follow the shared ones, take the typical factor.
        factors[:, ~quadratic.group.rows] = np.median(own) if own.size else 1
        alone = np.eye(root.shape[1])[:, group.rows] * ((curvature < least) & (errors > 0))[:, None]
        return Root(root * factors[..., None], np.broadcast_to(alone, ways.shape))


@dataclasses.dataclass(frozen=True)
class CurvatureChoice:
    """When BHHH takes the place of the full Hessian.

    Attributes:
        few: It pays above so many coordinates,
        steps_each: given so many steps of the data for each.
        steps_for_errors: With fewer for each it is too rough for the standard errors.
        least_share: The full Hessian with this share of the runs that it wants still gives better
            standard errors.
        most_runs: At any one point.
    """

    full: FullHessian = FullHessian()
    bhhh: OuterProduct = OuterProduct()
    few: int = 5
    steps_each: int = 5
    steps_for_errors: int = 20
    least_share: float = 1 / 8
    most_runs: int = 128

    def is_small(self, size: int, n_steps: int) -> bool:
        """Tell whether BHHH never pays, as the coordinates are few or the series is short."""
        return size <= self.few or n_steps < self.steps_each * size

    def __call__(
        self, size: int, n_steps: int, budget: int, precision: Precision, sd: float
    ) -> tuple[Curvature, int]:
        """Choose a method, and the runs to average at each point."""

        def runs_of(method: Curvature) -> tuple[float, float]:
            wanted = (method.signal(precision) * sd / precision.drop) ** 2
            return wanted, min(budget / method.n_points(size), self.most_runs)

        wanted, affordable = runs_of(self.full)
        is_cheap = self.least_share * max(wanted, 2) <= int(affordable)
        is_short = n_steps < self.steps_for_errors * size
        is_full = self.is_small(size, n_steps) or (precision.is_final and (is_cheap or is_short))
        method: Curvature = self.full if is_full else self.bhhh
        return method, method.n_runs(*runs_of(method))
