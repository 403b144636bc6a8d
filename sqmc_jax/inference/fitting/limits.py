"""Finding the ranges of parameters that were given no bounds: variances, chances, correlations.

A parameter gets a limit at -1, 0 or 1 if the model is defined just on the start's side of it, and
not just beyond. It then moves on a log or logit scale.
"""

import warnings

import numpy as np

from sqmc_jax.filtering.screening import check_ranges
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.fitting.problem import bounded_coordinates
from sqmc_jax.inference.fitting.surface import Surface

_WALLS = (-1.0, 0.0, 1.0)
_MARGIN = 0.01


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
    unbounded = ~bounded_coordinates(surface.problem, size)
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


def to_points(limits: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Undo `Problem.position`. A position on a limit goes a little inside."""
    if limits is None:
        return positions
    gaps = positions - limits[0], limits[1] - positions
    above, below = (np.log(np.where(gap > 0, gap, _MARGIN)) for gap in gaps)
    above, below = (np.where(np.isfinite(x), x, 0) for x in (above, below))
    return np.where(np.isfinite(limits).any(axis=0), above - below, positions)
