"""Finding the ranges of parameters that were given no bounds: variances, chances, correlations.

A parameter gets a limit at -1, 0 or 1 if the model is defined just on the start's side of it, and
not just beyond. It then moves on a log or logit scale. That may hold only at the others' starting
values, as for b in a scale of a + b cos t, so each limit is tried again at the estimate.
"""

import warnings

import numpy as np
from scipy import special

from sqmc_jax.filtering.screening import check_ranges
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.fitting.problem import ranges_of
from sqmc_jax.inference.fitting.surface import Surface

_WALLS = (-1.0, 0.0, 1.0)
_MARGIN = 0.01  # how far beyond a wall, and within it, the model is tried


def _is_refused(surface: Surface, point: np.ndarray) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            check_ranges(lower(surface.model_at(point)), surface.problem.data)
    except ValueError:
        return True
    return False


def _is_undefined(surface: Surface, points: np.ndarray) -> np.ndarray:
    return surface.is_undefined(points) | [_is_refused(surface, point) for point in points]


def find_limits(surface: Surface, starts: np.ndarray) -> np.ndarray | None:
    """Give the lows and the highs, or None if there are none. The surface has no limits yet."""
    start, size = starts[0], starts.shape[1]
    unbounded = ~ranges_of(surface.problem)[1]
    limits = np.outer([-np.inf, np.inf], np.ones(size))
    for side, ends in zip((-1, 1), limits, strict=True):
        for wall in _WALLS[::side]:  # the nearest first
            tried = unbounded & np.isinf(ends) & np.all(side * starts <= side * wall, axis=0)
            margin = side * _MARGIN * np.where((wall == 0) & (start != 0), np.abs(start), 1)
            # One run with all of them beyond the wall usually clears them all.
            if (
                tried.any()
                and _is_undefined(surface, np.where(tried, wall + margin, start)[None])[0]
            ):
                alone = np.eye(size, dtype=bool)[tried]
                sides = (np.where(alone, wall + x, start) for x in (margin, -margin))
                beyond, within = (_is_undefined(surface, points) for points in sides)
                ends[np.flatnonzero(tried)[beyond & ~within]] = wall
    return limits if np.isfinite(limits).any() else None


def loosened(surface: Surface, point: np.ndarray) -> np.ndarray | None:
    """Give the limits without those that the model can pass from this point, if there are any."""
    if (limits := (problem := surface.problem).limits) is None:
        return None
    position, (sides, places) = to_positions(limits, point), np.nonzero(np.isfinite(limits))
    walls, beyond = limits[sides, places], np.tile(position, (len(places), 1))
    margins = _MARGIN * np.where(walls == 0, np.maximum(np.abs(position[places]), _MARGIN**4), 1)
    beyond[np.arange(len(places)), places] = walls + (2 * sides - 1) * margins
    surface.problem = problem.replace(limits=None)
    try:
        passed = ~_is_undefined(surface, beyond)
    finally:
        surface.problem = problem
    limits = limits.copy()
    limits[sides[passed], places[passed]] = (2 * sides[passed] - 1) * np.inf
    return limits if passed.any() else None


def to_positions(limits: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """Do as `Problem.position` does, in double precision."""
    if limits is None:
        return points
    (low, high), (above, below) = limits, np.isfinite(limits)
    with np.errstate(all="ignore"):
        ways = (
            low + (high - low) * special.expit(points),
            low + np.exp(points),
            high - np.exp(points),
        )
    return np.select([above & below, above, below], ways, points)


def to_points(limits: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Undo `Problem.position`. A position on a limit goes a little inside."""
    if limits is None:
        return positions
    gaps = positions - limits[0], limits[1] - positions
    above, below = (np.log(np.where(gap > 0, gap, _MARGIN)) for gap in gaps)
    above, below = (np.where(np.isfinite(x), x, 0) for x in (above, below))
    has_low, has_high = np.isfinite(limits)
    return np.select([has_low, has_high], [above - below, below], positions)
