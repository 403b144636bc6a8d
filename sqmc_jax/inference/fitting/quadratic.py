"""The objective near a point, as a quadratic measured by differences.

The differences are taken along a basis whose steps each lower the objective by about the same
`drop`: far enough to rise above the noise, and no further. That makes them blind to the units, and
keeps the quadratic well conditioned. All points share their seeds.

Both ends of d steps give the slope and the Hessian's diagonal. The rest of it comes from all pairs
of steps, at d² points, or for nothing from the outer product of each observation's slope, which is
Fisher's scoring.

References:
    Berndt, Hall, Hall and Hausman (1974), Estimation and inference in nonlinear structural models.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from sqmc_jax.inference.fitting.noise import height_of
from sqmc_jax.inference.fitting.surface import Request, Search

FURTHEST = 1e12  # that anything moves or is scaled
_MAX_RESIZES, _MOST_STRETCH, _MOST_SHRINKAGE = 10, 10, 100  # tries, and the factors of each
_FAINT = 0.02  # a curvature, over the drop, that higher terms can give to a flat direction
CLEAR = 4  # errors by which a difference must stand out
_DOUBT = 0.5  # the relative error of an expected curvature, such as the outer product
_LEAST_SHARE = 0.25  # of that curvature, which is kept whatever a second difference says
_MOST_TERM = 10  # one step's difference is cut to this, over the root of the drop: it is an outlier
_MOST_EXCESS = 0.4  # the share of a curvature that its quartic term may be, for a series to hold
_APART = 1.1  # a ratio that is clearly not one
_WIDTH = 3  # of a coordinate, over a step along it that proved quadratic
_PENALTIES = np.append(0, np.geomspace(1e-3, FURTHEST, 46))  # of Levenberg and Marquardt
_OFF_A_SADDLE = -3, -1, 1, 3  # lengths of the steps along a way up


class Quadratic(NamedTuple):
    """The objective at `centre + basis @ u`, as `height + slope @ u - u @ curvature @ u / 2`.

    Attributes:
        sd: The standard deviation of one run at the centre.
        noise: The error of each average that went into it.
        drop: What a step of the basis was meant to lose.
    """

    centre: np.ndarray
    basis: np.ndarray
    height: float
    slope: np.ndarray
    curvature: np.ndarray
    sd: float
    noise: float
    drop: float

    @property
    def floor(self) -> float:
        """The least curvature that can be told from none."""
        return floor_of(self.drop, self.noise)

    @property
    def is_flat(self) -> np.ndarray:
        """Which steps show no curvature."""
        return np.abs(np.diag(self.curvature)) < CLEAR * self.floor

    def concave(self) -> np.ndarray:
        """Give the curvature with each eigenvalue made positive, so that Newton's step goes up."""
        sizes, axes = np.linalg.eigh(self.curvature)
        return axes * np.maximum(np.abs(sizes), 2 * self.floor) @ axes.T

    def gain(self) -> tuple[float, float]:
        """Give what is left to gain, and how much the noise alone would suggest."""
        inverse = np.linalg.inv(self.concave())
        return self.slope @ inverse @ self.slope / 2, self.noise**2 * np.trace(inverse) / 4

    def way_up(self) -> np.ndarray | None:
        """Give a direction in which the objective clearly curves upwards, if there is one."""
        sizes, axes = np.linalg.eigh(self.curvature)
        clear = self.drop / 2 + CLEAR * self.noise * np.sqrt(len(sizes))
        return axes[:, 0] if len(sizes) and sizes[0] < -clear else None

    def root(self) -> np.ndarray:
        """Give a root of the covariance of the coordinates."""
        sizes, axes = np.linalg.eigh(self.concave())
        return self.basis @ axes / np.sqrt(sizes)

    def widths(self) -> np.ndarray:
        """Give a length for each coordinate whose step, along it alone, was felt at both ends."""
        ends = np.abs(np.abs(self.slope) + np.outer([-1, 1], np.diag(self.curvature) / 2))
        return _WIDTH * np.abs(self.basis[:, 2 * ends[0] > ends[1]]).max(axis=1, initial=0)

    def steps(self, units: np.ndarray, tries: Sequence[tuple[float, float]]) -> np.ndarray:
        """Give Newton's step for each try: held within a radius of units, and times a factor."""
        curvature, scaled, steps = self.concave(), self.basis / units[:, None], []
        for radius, factor in tries:
            for penalty in _PENALTIES * self.drop:
                step = np.linalg.solve(curvature + penalty * scaled.T @ scaled, self.slope)
                if np.abs(scaled @ step).max(initial=0) <= radius:
                    break
            steps.append(factor * step)
        if (way := self.way_up()) is not None:
            steps += [steps[0] + length * way for length in _OFF_A_SADDLE]
        return (
            np.array(steps)[np.sort(np.unique(steps, axis=0, return_index=True)[1])] @ self.basis.T
        )

    def along(self, kept: np.ndarray) -> "Quadratic":
        """Keep some steps of the basis."""
        curvature = self.curvature[np.ix_(kept, kept)]
        return self._replace(basis=self.basis[:, kept], slope=self.slope[kept], curvature=curvature)


def stretched(
    measure: Callable[..., Search[np.ndarray]], longest: np.ndarray, drop: Any, slack: float
) -> Search[tuple[np.ndarray, np.ndarray]]:
    """Stretch each step until it loses `drop`, within a factor of `slack`, or is at its longest.

    `measure(factors, which)` gives some steps' rows of `Gauge.either_way`.
    """
    size = np.minimum(1, longest)
    short, long, todo = np.zeros_like(size), np.full_like(size, np.inf), size > 0
    found = yield from measure(size, size >= 0)
    for _ in range(_MAX_RESIZES):
        ratio = np.abs(found[:, 0]) / (2 * drop)
        felt = np.maximum(ratio, np.sum(found[:, 2:] ** 2, axis=1) / (2 * drop))
        todo &= (ratio > slack) | ((felt < 1 / slack) & (size < longest))
        if not todo.any():
            break
        short, long = np.where(ratio < 1, size, short), np.where(ratio > 1, size, long)
        root = np.sqrt(np.where(ratio < np.inf, ratio, _MOST_STRETCH))
        wanted = size / np.clip(root, 1 / _MOST_STRETCH, _MOST_SHRINKAGE)
        # Where it is no quadratic, that may undo the last try. Then halve the bracket.
        between = np.sqrt(short * np.where(long < np.inf, long, 0))
        wanted = np.where((wanted > _APART * short) & (_APART * wanted < long), wanted, between)
        size = np.where(todo, np.minimum(wanted, longest), size)
        found[todo] = yield from measure(size, todo)
    found[:, 0] = np.where(np.isfinite(found[:, 0]), found[:, 0], 2 * drop)
    return size, found


def crossed(both: np.ndarray, own: np.ndarray, drop: Any) -> np.ndarray:
    """Give Hessians from the second differences along each step, and along each pair's sum."""
    first, second = np.triu_indices(own.shape[-1], 1)
    # A pair that shows more than the two steps can give has met a wall, far from the centre.
    sizes = np.maximum(np.abs(own), drop)
    most = _APART * np.sqrt(sizes[..., first] * sizes[..., second])
    terms = np.where(np.isfinite(both), both - own[..., first] - own[..., second], 0) / 2
    curvature = own[..., None] * np.eye(own.shape[-1])
    curvature[..., first, second] = curvature[..., second, first] = np.clip(terms, -most, most)
    return curvature


def extrapolated(near: Any, far: Any, noise: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give a curvature and a slope without their next terms, from those by twice the step."""
    excess = (far[0] / 4 - near[0]) / 3
    holds = np.abs(excess) <= _MOST_EXCESS * np.abs(near[0]) + 2 * noise
    skew = (far[1] / 2 - near[1]) / 3
    return near[0] - np.where(holds, excess, 0), near[1] - np.where(holds, skew, 0)


def outer_product(terms: np.ndarray, window: int, drop: Any) -> np.ndarray:
    """Give it for each step's slopes, as (..., directions, steps).

    They are first summed over a window, as a twisted run spreads each observation's slope over the
    steps near it (Newey and West, 1987).
    """
    most, ones = _MOST_TERM * drop**0.5, np.ones((*[1] * (terms.ndim - 1), window))
    terms = signal.convolve(np.clip(terms, -most, most), ones, method="direct")
    return terms @ terms.swapaxes(-1, -2) / window


def corrected(before: np.ndarray, own: np.ndarray, noise: Any) -> tuple[np.ndarray, np.ndarray]:
    """Correct an outer product's diagonal by second differences. Give also how its rows shrink."""
    before = before + noise**2 * _FAINT
    doubt = (_DOUBT * np.maximum(before, own)) ** 2
    after = before + (own - before) * doubt / (doubt + 3 * noise**2)
    after = np.maximum(after, _LEAST_SHARE * before)
    return after, np.sqrt(np.minimum(after / before, 1))


def floor_of(drop: Any, noise: Any) -> Any:
    """Give the least curvature that can be told from none."""
    return _FAINT * drop + np.minimum(noise, drop / (2 * CLEAR))


class Gauge(NamedTuple):
    """How differences are taken about a centre, whose `height` is that by the same seeds.

    Attributes:
        reach: The furthest that each coordinate may move.
    """

    centre: np.ndarray
    height: float
    sd: float
    noise: float
    drop: float
    reach: np.ndarray
    seeds: np.ndarray
    anchor: np.ndarray

    def either_way(self, steps: np.ndarray, *, by_step: bool = False) -> Search[np.ndarray]:
        """Give for each row of `steps` the curvature, the slope and, if asked, its terms.

        The curvature is infinite where a run fails.
        """
        if not len(steps):
            return np.zeros((0, 2))
        points = np.concatenate([self.centre + steps, self.centre - steps])
        runs = np.atleast_3d((yield Request(points, self.seeds, self.anchor, by_step)))
        ahead, behind = height_of(runs.swapaxes(1, 2)).reshape(2, len(steps), -1)
        finite = np.isfinite(ahead + behind)[:, :1]
        slopes = (np.where(finite, ahead, 0) - np.where(finite, behind, 0)) / 2
        return np.column_stack([2 * self.height - ahead[:, 0] - behind[:, 0], slopes])

    def resized(
        self, basis: np.ndarray, slack: float, *, by_step: bool = False
    ) -> Search[tuple[np.ndarray, np.ndarray]]:
        """Give the factors by which the steps are `stretched`, and the differences there."""

        def measure(size: np.ndarray, which: np.ndarray) -> Search[np.ndarray]:
            return self.either_way((basis * size).T[which], by_step=by_step)

        with np.errstate(divide="ignore"):
            longest = np.min(self.reach[:, None] / np.abs(basis), axis=0, initial=np.inf)
        return (yield from stretched(measure, longest, self.drop, slack))

    def _quadratic(self, basis: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> Quadratic:
        return Quadratic(self.centre, basis, self.height, slope, curvature, *self[2:5])

    def by_pairs(self, basis: np.ndarray, *, fine: bool) -> Search[Quadratic]:
        """Measure the whole Hessian. If `fine`, double steps cancel the next two terms."""
        size, found = yield from self.resized(basis, slack=2)
        basis, (own, slope) = basis * size, found.T
        first, second = np.triu_indices(len(own), 1)
        both = (yield from self.either_way((basis[:, first] + basis[:, second]).T))[:, 0]
        curvature = crossed(both, own, self.drop)
        if fine:
            own, slope = extrapolated(
                found.T, (yield from self.either_way(2 * basis.T)).T, self.noise
            )
            np.fill_diagonal(curvature, own)
        return self._quadratic(basis, slope, curvature)

    def by_scoring(self, basis: np.ndarray, window: int) -> Search[Quadratic]:
        """Measure along the steps alone, and correct the outer product by what they show."""
        size, found = yield from self.resized(basis, slack=16, by_step=True)
        outer = outer_product(found[:, 2:], window, self.drop)
        own, shrink = corrected(np.diag(outer), found[:, 0], self.noise)
        curvature = outer * np.outer(shrink, shrink)
        np.fill_diagonal(curvature, own)
        return self._quadratic(basis * size, found[:, 1], curvature)
