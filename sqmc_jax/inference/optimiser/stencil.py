"""Finite differences of a noisy objective.

They are taken along a basis whose steps each lower the objective by about the same `drop`: far
enough to rise above the noise, and no further. That makes them blind to the units, and keeps the
quadratic well conditioned. All the points share their seeds.

A basis has the shape (units, coordinates, steps).
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.optimiser.objective import Objective, average, sd_of
from sqmc_jax.inference.target.blocks import Group


@dataclasses.dataclass(frozen=True)
class StencilSettings:
    """How a step is resized until it loses its drop.

    Attributes:
        least_drop: A loss well above the rounding of a log-likelihood in float32.
        n_tries: With `most_stretch`, it lets a first guess of a scale be ten orders too short.
        most_stretch: The factor of one try, small enough not to pass far beyond a wall.
        most_shrinkage: The factor of one try at shortening.
        distinct: The ratio of two lengths that are clearly not the same.
        runs_of_terms: The variance of the steps' terms counts as much as so many more whole runs.
    """

    least_drop: float = 0.04
    n_tries: int = 10
    most_stretch: float = 10
    most_shrinkage: float = 100
    distinct: float = 1.1
    runs_of_terms: int = 4


STENCIL = StencilSettings()


class Sample(NamedTuple):
    """Some runs at one point, as (units, seeds), and the standard deviation of each unit's."""

    runs: np.ndarray
    seeds: np.ndarray
    sds: np.ndarray
    anchor: np.ndarray


def sample_at(objective: Objective, points: np.ndarray, anchor: np.ndarray, count: int) -> Sample:
    """Run at the first point. The noise is the mean over all, since a policy must serve them all.

    A few runs tell little of a variance, so that of each step's term has a say too.
    """
    terms = objective.terms(points, seeds := objective.seeds(count), anchor)
    whole, weight = sd_of(terms[:, :, 0]) ** 2, STENCIL.runs_of_terms
    with np.errstate(invalid="ignore"):
        by_step = terms[:, :, 1:].var(axis=-1, ddof=1).sum(axis=-1)
    both = ((count - 1) * whole + weight * by_step) / (count - 1 + weight)
    variances = np.where(np.isfinite(by_step), both, whole)
    variances = np.where(np.isfinite(variances), variances, variances[0])
    return Sample(terms[0, :, 0], seeds, np.sqrt(variances.mean(axis=0)), anchor)


class Differences(NamedTuple):
    """The steps of a basis, and what was found along each, as (units, steps).

    Attributes:
        curvature: Minus the second difference, which is infinite where a run fails.
        terms: The slope of each observation's term, on a last axis, if that was asked for.
    """

    basis: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray
    terms: np.ndarray


class Stencil(NamedTuple):
    """Takes differences about a centre.

    Attributes:
        values: Each unit's there. One whose filter fails has -inf, and then no say.
        errors: The standard error of each unit's average.
        signal: A step's drop over that error.
        reach: The furthest that each coordinate may move, by unit.
    """

    objective: Objective
    centre: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    signal: float
    reach: np.ndarray
    seeds: np.ndarray
    anchor: np.ndarray

    def error(self, group: Group) -> np.ndarray:
        """Return the standard error of each block's average."""
        return np.sqrt(group.total(self.errors**2))

    def drop(self, errors: np.ndarray) -> np.ndarray:
        """Return what a step is to lose, to be seen above these errors."""
        return np.maximum(self.signal * errors, STENCIL.least_drop)

    def along(self, basis: np.ndarray, *, by_step: bool = False) -> Differences:
        """Run at both ends of each step."""
        if not basis.size:
            return Differences(basis, basis[:, 0], basis[:, 0], basis[:, 0, :, None])
        moves = self.objective.blocks.gathered(np.moveaxis(basis, 2, 0))
        given = self.centre + np.concatenate([moves, -moves]), self.seeds, self.anchor
        runs = self.objective.terms(*given) if by_step else self.objective.runs(*given)[:, :, None]
        ahead, behind = (x.swapaxes(0, 1) for x in np.split(average(runs), 2))
        runs_there = np.isfinite(self.values)[:, None]
        with np.errstate(invalid="ignore"):
            curvature = 2 * self.values[:, None] - ahead[..., 0] - behind[..., 0]
            slopes = np.where(np.isfinite(curvature)[..., None], ahead - behind, 0) / 2
        return Differences(
            basis, np.where(runs_there, curvature, 0), slopes[..., 0], slopes[..., 1:]
        )

    def resized(
        self, group: Group, basis: np.ndarray, slack: float, *, by_step: bool = False
    ) -> Differences:
        """Resize each step until it loses its drop, within a factor of `slack`, or meets its reach.

        The steps are given as one standard error long.
        """
        wanted, reach = 2 * self.drop(self.error(group))[:, None], self.reach[..., None]
        basis, runs_there = basis * np.sqrt(wanted)[:, None], group.total(np.isfinite(self.values))
        with np.errstate(divide="ignore"):
            longest = group.own(reach / np.abs(basis)).min(axis=1)
        longest = np.where(np.isfinite(longest) & (runs_there[:, None] > 0), longest, 0)
        size, unsettled = np.minimum(1, longest), longest > 0
        short, long = np.zeros_like(size), np.full_like(size, np.inf)
        found = self.along(np.clip(basis * size[:, None], -reach, reach), by_step=by_step)
        for _ in range(STENCIL.n_tries):
            ratio = np.abs(group.total(found.curvature)) / wanted
            felt = np.maximum(ratio, group.total(np.sum(found.terms**2, axis=2)) / wanted)
            unsettled &= (ratio > slack) | ((felt < 1 / slack) & (size < longest))
            if not (columns := unsettled.any(axis=0)).any():
                break
            short, long = np.where(ratio < 1, size, short), np.where(ratio > 1, size, long)
            size = np.where(unsettled, np.minimum(_next(size, ratio, short, long), longest), size)
            steps = np.clip(basis * size[:, None], -reach, reach)[..., columns]
            again = self.along(steps, by_step=by_step)
            found.basis[..., columns] = steps
            for old, new in zip(found[1:], again[1:], strict=True):
                old[:, columns] = new
        at_a_wall = ~np.isfinite(found.curvature)
        return found._replace(curvature=np.where(at_a_wall, wanted, found.curvature))


def _next(size: np.ndarray, ratio: np.ndarray, short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """Return the length that suits a quadratic, or the middle of a bracket that it would leave."""
    root = np.sqrt(np.where(ratio < np.inf, ratio, STENCIL.most_stretch))
    size = size / np.clip(root, 1 / STENCIL.most_stretch, STENCIL.most_shrinkage)
    is_inside = (size > STENCIL.distinct * short) & (STENCIL.distinct * size < long)
    return np.where(is_inside, size, np.sqrt(short * np.where(long < np.inf, long, 0)))
