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


def find_limits(surface: Surface, starts: np.ndarray) -> np.ndarray | None:
    """Give the lows and the highs, or None if there are none. The surface has no limits yet."""
    start, trials, pairs = starts[0], [], []
    for k in np.flatnonzero(~bounded_coordinates(surface.problem, len(start))):
        for wall in _WALLS:
            margin = _MARGIN * (abs(start[k]) if wall == 0 and start[k] else 1)
            trials.append((k, wall))
            pairs.append(start + np.outer([-margin, margin], np.arange(len(start)) == k))
            pairs[-1][:, k] += wall - start[k]
    if not trials:
        return None
    points = np.concatenate(pairs)
    undefined = surface.is_undefined(points) | [_is_refused(surface, point) for point in points]
    low, high = limits = np.outer([-np.inf, np.inf], np.ones(len(start)))
    for (k, wall), (below, above) in zip(trials, undefined.reshape(-1, 2), strict=True):
        if below and not above and np.all(starts[:, k] >= wall):
            low[k] = max(low[k], wall)
        if above and not below and np.all(starts[:, k] <= wall):
            high[k] = min(high[k], wall)
    return limits if np.isfinite(limits).any() else None


def to_points(limits: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Undo `Problem.position`. A position on a limit goes a little inside."""
    if limits is None:
        return positions
    gaps = positions - limits[0], limits[1] - positions
    above, below = (np.log(np.where(gap > 0, gap, _MARGIN)) for gap in gaps)
    above, below = (np.where(np.isfinite(x), x, 0) for x in (above, below))
    return np.where(np.isfinite(limits).any(axis=0), above - below, positions)
