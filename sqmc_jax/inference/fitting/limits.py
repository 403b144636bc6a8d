"""Finding the ranges of parameters that were given no bounds: variances, chances, correlations.

A parameter gets a limit at -1, 0 or 1 if the model is defined just on the start's side of it, and
not just beyond. It then moves on a log or logit scale. That may hold only at the others' starting
values, as for b in a scale of a + b cos t, so each limit is tried again at the estimate.
"""

import numpy as np

from sqmc_jax._support.checks import hold_warnings
from sqmc_jax.filtering.screening import check_ranges
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.fitting.objective import FilterObjective
from sqmc_jax.inference.fitting.problem import ranges_of, to_positions, values_at

_WALLS = (-1.0, 0.0, 1.0)
_MARGIN = 0.01  # how far beyond a wall, and within it, the model is tried


def _is_refused(objective: FilterObjective, position: np.ndarray) -> bool:
    problem = objective.problem.replace(limits=None)
    series = problem.likelihood.replace(
        model=problem.likelihood.at(values_at(problem, position))
    ).specimen
    try:
        with hold_warnings():
            check_ranges(lower(series.model), series.data)
    except ValueError:
        return True
    return False


def _is_undefined(objective: FilterObjective, positions: np.ndarray) -> np.ndarray:
    return objective.is_undefined(positions) | [_is_refused(objective, x) for x in positions]


def _by_kind(objective: FilterObjective, chosen: np.ndarray) -> np.ndarray:
    """Return a mask for each kind of coordinate of which all are chosen."""
    kinds = objective.problem.space.blocks.kinds
    return np.setdiff1d(kinds, kinds[~chosen])[:, None] == kinds


def find_limits(objective: FilterObjective, starts: np.ndarray) -> np.ndarray | None:
    """Return the lows and the highs, or None if there are none. The objective has no limits yet."""
    start, unbounded = starts[0], ~ranges_of(objective.problem)[1]
    limits = np.outer([-np.inf, np.inf], np.ones(len(start)))
    for side, ends in zip((-1, 1), limits, strict=True):
        for wall in _WALLS[::side]:  # the nearest first
            inside = np.all(side * starts <= side * wall, axis=0)
            alone = _by_kind(objective, unbounded & np.isinf(ends) & inside)
            margin = side * _MARGIN * np.where((wall == 0) & (start != 0), np.abs(start), 1)
            # One run with all of them beyond the wall usually clears them all.
            together = np.where(alone.any(axis=0), wall + margin, start)[None]
            if len(alone) and _is_undefined(objective, together)[0]:
                sides = (np.where(alone, wall + x, start) for x in (margin, -margin))
                beyond, within = (_is_undefined(objective, points) for points in sides)
                ends[alone[beyond & ~within].any(axis=0)] = wall
    return limits if np.isfinite(limits).any() else None


def loosened(objective: FilterObjective, point: np.ndarray) -> np.ndarray | None:
    """Return the limits without those that the model can pass from this point, if there are any."""
    if (limits := objective.problem.limits) is None:
        return None
    position, loose = to_positions(limits, point), limits.copy()
    for side, walls in zip((-1, 1), loose, strict=True):
        if len(alone := _by_kind(objective, np.isfinite(walls))):
            margin = _MARGIN * np.where(walls == 0, np.maximum(np.abs(position), _MARGIN**4), 1)
            passed = ~_is_undefined(objective, np.where(alone, walls + side * margin, position))
            walls[alone[passed].any(axis=0)] = side * np.inf
    return None if np.array_equal(loose, limits) else loose
