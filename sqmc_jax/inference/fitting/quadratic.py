"""The objective near a point, as a quadratic measured by differences.

The differences are taken along a basis whose steps each lower the objective by about the same
`drop`: far enough to rise above the noise, and no further. That makes them blind to the units, and
keeps the quadratic well conditioned. All points share their seeds.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sqmc_jax.inference.fitting.surface import Request, Search

_MAX_RESIZES = 10
_LEAST_DROP = 0.04


def height_of(values: np.ndarray) -> np.ndarray:
    """Average runs along the last axis, undoing the bias of their logs where that can be told."""
    finite = np.isfinite(values)
    count = finite.sum(axis=-1)
    mean = np.where(finite, values, 0).sum(axis=-1) / np.maximum(count, 1)
    if values.shape[-1] >= 8:
        squares = np.where(finite, values - mean[..., None], 0) ** 2
        mean = mean + np.minimum(squares.sum(axis=-1) / np.maximum(count - 1, 1), 1) / 2
    return np.where(count > 0, mean + np.log(np.maximum(count, 1) / values.shape[-1]), -np.inf)


def sd_of(values: np.ndarray) -> float:
    """Give the standard deviation of one run. Runs that failed count as a likelihood of zero."""
    finite = values[np.isfinite(values)]
    if len(finite) < 2:
        return np.inf
    return float(np.sqrt(np.var(finite, ddof=1) + len(values) / len(finite) - 1))


def noise_of(height: float, sd: float, n_runs: int) -> float:
    """Give the error of an average of runs, which is never less than its rounding."""
    return max(sd / np.sqrt(n_runs), 4 * float(jnp.finfo(float).eps) * abs(height), 1e-6)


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
        return 0.02 * self.drop + self.noise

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
        clear = 0.5 * self.drop + 4 * self.noise * np.sqrt(len(sizes))
        return axes[:, 0] if len(sizes) and sizes[0] < -clear else None

    def along(self, kept: np.ndarray) -> "Quadratic":
        """Keep some steps of the basis."""
        curvature = self.curvature[np.ix_(kept, kept)]
        return self._replace(basis=self.basis[:, kept], slope=self.slope[kept], curvature=curvature)


def either_way(
    centre: np.ndarray, steps: np.ndarray, seeds: np.ndarray, height: float
) -> Search[tuple[np.ndarray, np.ndarray]]:
    """Give the slope and the curvature along each row of `steps`, infinite where a run fails."""
    if not len(steps):
        return np.zeros(0), np.zeros(0)
    values = yield Request(np.concatenate([centre + steps, centre - steps]), seeds, centre)
    ahead, behind = height_of(values).reshape(2, -1) - height
    finite = np.isfinite(ahead + behind)
    return (np.where(finite, ahead, 0) - np.where(finite, behind, 0)) / 2, -ahead - behind


def _resized(
    centre: np.ndarray,
    basis: np.ndarray,
    reach: np.ndarray,
    seeds: np.ndarray,
    height: float,
    drop: float,
) -> Search[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Stretch each step until it loses about `drop`, or some coordinate has moved by its reach."""
    with np.errstate(divide="ignore"):
        longest = np.min(reach[:, None] / np.abs(basis), axis=0, initial=np.inf)
    size = np.minimum(1, longest)
    short, long = np.zeros_like(size), np.full_like(size, np.inf)
    slope, curvature, todo = 0 * size, 0 * size, size > 0
    for attempt in range(_MAX_RESIZES):
        steps = (basis * size).T[todo]
        slope[todo], curvature[todo] = yield from either_way(centre, steps, seeds, height)
        ratio = np.abs(curvature) / (2 * drop)
        todo &= (ratio > 2) | ((ratio < 0.5) & (size < longest))
        if not todo.any() or attempt == _MAX_RESIZES - 1:
            break
        short, long = np.where(ratio < 1, size, short), np.where(ratio > 1, size, long)
        wanted = size * np.where(ratio < np.inf, np.clip(ratio, 0.01, 1e4), 16) ** -0.5
        between = np.sqrt(short * np.where(long < np.inf, long, 0))
        wanted = np.where((wanted > 1.1 * short) & (wanted < long / 1.1), wanted, between)
        size = np.where(todo, np.minimum(wanted, longest), size)
    return basis * size, slope, np.where(np.isfinite(curvature), curvature, 2 * drop)


def measure(
    centre: np.ndarray,
    at_centre: np.ndarray,
    basis: np.ndarray,
    reach: np.ndarray,
    seeds: np.ndarray,
    *,
    fine: bool,
) -> Search[Quadratic]:
    """Measure the quadratic. `at_centre` has runs there, of which the first are with `seeds`.

    A fine one takes longer steps beside the noise, and double steps to cancel the next two terms.
    """
    height, sd = float(height_of(at_centre[: len(seeds)])), sd_of(at_centre)
    noise = noise_of(height, sd, len(seeds))
    drop = max(_LEAST_DROP, (20 if fine else 8) * noise)
    basis, slope, own = yield from _resized(centre, basis, reach, seeds, height, drop)
    first, second = np.array([*itertools.combinations(range(len(own)), 2)], int).reshape(-1, 2).T
    both = (yield from either_way(centre, (basis[:, first] + basis[:, second]).T, seeds, height))[1]
    # Beyond this, the pair has met a wall that says nothing of the centre.
    sizes = np.maximum(np.abs(own), drop)
    most = 1.1 * np.sqrt(sizes[first] * sizes[second])
    curvature = np.zeros((len(own), len(own)))
    curvature[first, second] = curvature[second, first] = np.clip(
        np.where(np.isfinite(both), both - own[first] - own[second], 0) / 2, -most, most
    )
    if fine:
        far_slope, far_curvature = yield from either_way(centre, 2 * basis.T, seeds, height)
        excess = (far_curvature / 4 - own) / 3
        uneven = np.abs(excess) > 0.4 * np.abs(own) + 2 * noise  # too far out for a series
        slope = slope - np.where(uneven, 0, (far_slope / 2 - slope) / 3)
        own = own - np.where(uneven, 0, excess)
    return Quadratic(centre, basis, height, slope, curvature + np.diag(own), sd, noise, drop)
