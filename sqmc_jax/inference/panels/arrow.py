"""A panel's objective near a point: a quadratic for each unit, measured in the same runs.

Arrays have the units on their first axis, and coordinates in the order of one unit's. A basis has
the shared steps as its first columns. Those take each unit's own parameters along to their best
values, as far as these are known, and the other columns move only a unit's own.
"""

from typing import Any, NamedTuple

import numpy as np

from sqmc_jax.inference.fitting.noise import height_of
from sqmc_jax.inference.fitting.quadratic import (
    CLEAR,
    corrected,
    crossed,
    extrapolated,
    floor_of,
    outer_product,
    stretched,
)
from sqmc_jax.inference.fitting.surface import Request, Search

_BLANK = 1e-14  # an axis this short beside a block's longest is that of a held coordinate
_SLACK = 4  # the factor by which a step may miss its drop. Among many units some always seem to


class Axes(NamedTuple):
    """The principal axes of some blocks, each a standard error long.

    Attributes:
        steps: As columns, of shape (units, coordinates, axes).
        slope: Along each, as (blocks, axes).
        by_noise: The gain along each that the noise alone would suggest.
        is_flat: Whether no curvature shows along it.
    """

    steps: np.ndarray
    slope: np.ndarray
    by_noise: np.ndarray
    is_flat: np.ndarray

    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """Give by block what is left to gain, and what the noise alone would suggest."""
        return np.sum(self.slope**2, axis=1) / 2, self.by_noise.sum(axis=1)

    def newton(self, units: np.ndarray, radius: float) -> np.ndarray:
        """Give Newton's step, shrunk where it is mostly noise, and within a radius on each axis."""
        trust = np.maximum(1 - 2 * self.by_noise / np.maximum(self.slope**2, 1e-300), 0)
        lengths = np.abs(self.steps / units[..., None]).max(axis=1)
        lengths = lengths if len(self.slope) == len(lengths) else np.median(lengths, axis=0)
        most = radius / np.maximum(lengths, 1e-300)
        return (self.steps @ np.clip(trust * self.slope, -most, most)[..., None])[..., 0]


def _axes(
    curvature: np.ndarray, basis: np.ndarray, frame: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the axes of some blocks in terms of their bases, and which of them are flat."""
    sizes, vectors = np.linalg.eigh(curvature)
    root = vectors / np.sqrt(np.maximum(np.abs(sizes), 2 * floor[:, None]))[:, None]
    if root.size:
        root = root @ np.linalg.svd(basis @ root / frame[..., None], full_matrices=False)[2].mT
    bend = np.sum(root * (curvature @ root), axis=1)
    return root, bend < CLEAR * floor[:, None] * np.sum(root**2, axis=1)


class Arrow(NamedTuple):
    """The objective near a point. It has what a fit asks of a `Quadratic`.

    Attributes:
        own: Each unit's axes, with the shared parameters fixed.
        shared: One block, with each unit at its best.
        heights: Of each unit, which is -inf if its filter fails. It then has no say.
        sds: Those of one run of each.
        sd: The `overall_sd`.
        noise: The error of each sum that went into it.
    """

    own: Axes
    shared: Axes
    heights: np.ndarray
    sds: np.ndarray
    sd: float
    noise: float

    def gain(self) -> tuple[float, float]:
        """Give what is left to gain, and how much the noise alone would suggest."""
        gain, by_noise = (
            a.sum() + b.sum() for a, b in zip(self.own.gains(), self.shared.gains(), strict=True)
        )
        return float(gain), float(by_noise)


class ArrowGauge(NamedTuple):
    """How differences are taken about a centre, at which the units have these `heights`.

    Attributes:
        noises: The error of each unit's average.
        drops: What each unit's own steps are to lose.
        drop: What a shared one is to lose in all.
        reach: The furthest that each coordinate may move.
        frame: A length for each, by which to tell the principal axes.
    """

    space: Any
    centre: np.ndarray
    heights: np.ndarray
    noises: np.ndarray
    drops: np.ndarray
    drop: float
    reach: np.ndarray
    frame: np.ndarray
    seeds: np.ndarray
    anchor: np.ndarray

    @property
    def n_shared(self) -> int:
        return int(np.sum(~self.space.is_own))

    @property
    def noise(self) -> float:
        return float(np.linalg.norm(self.noises))

    def either_way(self, steps: np.ndarray, *, by_step: bool = False) -> Search[np.ndarray]:
        """Give by unit and column the curvature, the slope and, if asked, its terms."""
        if not steps.shape[2]:
            return np.zeros((len(steps), 0, 2))
        moves = self.space.gathered(np.moveaxis(steps, 2, 0))
        points = self.centre + np.concatenate([moves, -moves])
        runs = yield Request(points, self.seeds, self.anchor, by_step, True)
        runs = np.moveaxis(runs if by_step else runs[..., None], 1, -1)
        ahead, behind = height_of(runs).reshape(2, len(moves), len(steps), -1).swapaxes(1, 2)
        live = np.isfinite(self.heights)[:, None]
        finite = (np.isfinite(ahead + behind)[..., 0] & live)[..., None]
        slopes = (np.where(finite, ahead, 0) - np.where(finite, behind, 0)) / 2
        own = np.where(
            live, 2 * np.where(live, self.heights[:, None], 0) - ahead[..., 0] - behind[..., 0], 0
        )
        return np.concatenate([own[..., None], slopes], axis=-1)

    def _by_member(self, values: np.ndarray) -> np.ndarray:
        """Give a row for each shared column, summed, and then for each own column of each unit."""
        own = values[:, self.n_shared :].reshape(-1, *values.shape[2:])
        return np.concatenate([values[:, : self.n_shared].sum(axis=0), own])

    def _by_column(self, members: np.ndarray) -> np.ndarray:
        shared = np.broadcast_to(members[: self.n_shared], (len(self.heights), self.n_shared))
        return np.hstack([shared, members[self.n_shared :].reshape(len(shared), -1)])

    def _resized(self, basis: np.ndarray, by_step: bool) -> Search[tuple[np.ndarray, np.ndarray]]:
        """Give steps that each lose their drop, and the differences along them."""
        s, reach, found = self.n_shared, self.reach[..., None], dict[int, np.ndarray]()

        def sized(size: np.ndarray) -> np.ndarray:
            return np.clip(basis * self._by_column(size)[:, None], -reach, reach)

        def measure(size: np.ndarray, which: np.ndarray) -> Search[np.ndarray]:
            columns = np.flatnonzero(self._by_column(which).any(axis=0))
            rows = yield from self.either_way(sized(size)[..., columns], by_step=by_step)
            found.update(zip(columns.tolist(), rows.swapaxes(0, 1), strict=True))
            return self._by_member(np.stack([*found.values()], axis=1)[..., :2])[which]

        with np.errstate(divide="ignore"):
            room = reach / np.abs(basis)
        shared = room[0, ~self.space.is_own, :s].min(axis=0, initial=np.inf)
        own = np.where(np.isfinite(self.heights)[:, None], room[..., s:].min(axis=1), 0)
        longest = np.nan_to_num(np.append(shared, own), posinf=0)  # a blank column stays so
        drops = np.append([self.drop] * s, np.repeat(self.drops, basis.shape[2] - s))
        size, _ = yield from stretched(measure, longest, drops, _SLACK)
        rows = np.stack([*found.values()], axis=1)
        wall = 2 * np.where(np.arange(basis.shape[2]) < s, self.drop, self.drops[:, None])
        rows[..., 0] = np.where(np.isfinite(rows[..., 0]), rows[..., 0], wall)
        return sized(size), rows

    def by_pairs(self, basis: np.ndarray, *, fine: bool) -> Search[tuple[Axes, Axes]]:
        """Measure each unit's whole Hessian. If `fine`, double steps cancel the next two terms."""
        basis, found = yield from self._resized(basis, False)
        (own, slope), (first, second) = np.moveaxis(found, 2, 0), np.triu_indices(found.shape[1], 1)
        both = (yield from self.either_way(basis[..., first] + basis[..., second]))[..., 0]
        curvature = crossed(both, own, self.drops[:, None])
        own, slope = self._by_member(found).T
        if fine:
            far = self._by_member((yield from self.either_way(2 * basis)))
            own, slope = extrapolated((own, slope), far.T, self._member_noises(basis))
        return self._solved(basis, curvature, own, slope)

    def by_scoring(self, basis: np.ndarray, window: int) -> Search[tuple[Axes, Axes]]:
        """Measure along the steps alone, and correct the outer products by what they show."""
        basis, found = yield from self._resized(basis, True)
        outer = outer_product(found[..., 2:], window, self.drops[:, None, None])
        own, slope = self._by_member(found[..., :2]).T
        before = self._by_member(np.diagonal(outer, axis1=1, axis2=2))
        own, shrink = corrected(before, own, self._member_noises(basis))
        shrink = self._by_column(shrink)
        return self._solved(basis, outer * shrink[:, None] * shrink[..., None], own, slope)

    def _member_noises(self, basis: np.ndarray) -> np.ndarray:
        own = np.repeat(self.noises, basis.shape[2] - self.n_shared)
        return np.append([self.noise] * self.n_shared, own)

    def _solved(
        self, basis: np.ndarray, curvature: np.ndarray, diagonal: np.ndarray, slope: np.ndarray
    ) -> tuple[Axes, Axes]:
        """Eliminate the units' own parameters. The diagonal and the slope are by member."""
        s, eye = self.n_shared, np.eye(basis.shape[2])
        curvature = np.where(eye, self._by_column(diagonal)[..., None], curvature)
        floors = floor_of(self.drops, self.noises)
        root, flat = _axes(curvature[:, s:, s:], basis[..., s:], self.frame, floors)
        own = self._along(basis[..., s:], root, self._by_column(slope)[:, s:], self.noises, flat)
        # A flat axis has only noise to say of how it would follow the shared parameters.
        coupling = np.where(flat[..., None], 0, root.mT @ curvature[:, s:, :s])
        ways = basis[..., :s] - own.steps @ coupling
        whole = np.where(eye[:s, :s], diagonal[:s], curvature[:, :s, :s].sum(axis=0))
        rest = whole - np.sum(coupling.mT @ coupling, axis=0)
        left = slope[:s] - np.einsum("uks,uk->s", coupling, own.slope)
        shared, floor = ~self.space.is_own, np.array([floor_of(self.drop, self.noise)])
        root, flat = _axes(rest[None], ways[:1, shared], self.frame[:1, shared], floor)
        return own, self._along(ways, root, left[None], np.array([self.noise]), flat)

    @staticmethod
    def _along(basis: Any, root: Any, slope: Any, noises: np.ndarray, flat: np.ndarray) -> Axes:
        steps = basis @ root
        lengths = np.abs(steps[: len(root)]).max(axis=1)
        moves = lengths > _BLANK * lengths.max(axis=1, initial=0, keepdims=True)
        by_noise = noises[:, None] ** 2 * np.sum(root**2, axis=1) / 4
        return Axes(
            steps, moves * np.einsum("uk,ukj->uj", slope, root), moves * by_noise, moves & flat
        )
