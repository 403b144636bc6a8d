"""Climbs from elsewhere, for a rise that no quadratic about a top can show."""

import numpy as np

from sqmc_jax.inference.fitting.newton import FAIR, FINE, MAX_ROUNDS, ROUGH, Climber
from sqmc_jax.inference.fitting.noise import ENOUGH_RUNS, estimate_of, height_of
from sqmc_jax.inference.fitting.surface import Request, Search

_LEAP, _MOST_LEAPS = 0.4, 3  # the length of one, on the log scale, and their number
_CREST_ROUNDS = 3  # in which a climb regains the crest of a ridge
_GLANCE = 3  # runs, that tell the better of two far points
_TURNED_BACK = 0.5  # a move towards a bound, on the log scale, that confirms it


def _height(climber: Climber) -> Search[tuple[float, float]]:
    seeds = climber.terrain.seeds(ENOUGH_RUNS)
    return estimate_of((yield Request(climber.point[None], seeds, climber.anchor))[0])


def follow_ridge(climber: Climber) -> Search[Climber]:
    """Leap along the longest ridge and climb again, while that gains. Give the highest climber.

    A shared policy is poor along a ridge, so differences show a top where there is none.
    """

    def leap(way: np.ndarray) -> np.ndarray:
        return _LEAP * way / np.abs(way / climber.units()).max()

    axes = climber.axes()
    way = leap(axes @ np.linalg.svd(axes / climber.scales[:, None])[2][0])
    ends = climber.point + np.outer([1, -1], way)
    if np.argmax(height_of((yield Request(ends, climber.terrain.seeds(_GLANCE))))):
        way = -way
    height, error = yield from _height(climber)
    for _ in range(_MOST_LEAPS):
        other = climber.moved_to(climber.point + way)
        yield from other.climb(ROUGH, _CREST_ROUNDS)
        higher, its_error = yield from _height(other)
        if not higher > height:
            climber.passed = [*climber.passed, (other.point, higher, its_error)]
            break
        other.passed = [*climber.passed, (climber.point, height, error)]
        other.course, way = climber.course + other.course, leap(other.point - climber.point)
        gained = higher - height > np.hypot(error, its_error)
        climber, height, error = other, higher, its_error
        if not gained:
            break
    return climber


def try_inside(climber: Climber) -> Search[bool]:
    """Climb again from inside each bound, as a ridge may lead off it. Tell if that won."""
    for coordinate, edge in climber.edges.items():
        if edge.inside is None:
            continue
        other = climber.moved_to(climber.point.copy())
        other.point[coordinate], other.root = edge.inside, None
        other.hold(coordinate)
        yield from other.climb(ROUGH, _CREST_ROUNDS)
        other.held, other.root, outward = climber.held, None, 0.0
        for _ in range(MAX_ROUNDS):
            arrived = yield from other.round(FAIR)
            outward = edge.side * (other.point[coordinate] - edge.inside)
            if arrived is not None or outward > _TURNED_BACK * other.units()[coordinate]:
                break
        if outward > 0 or coordinate in other.edges:
            continue
        both, seeds = (
            np.array([climber.point, other.point]),
            climber.terrain.seeds(climber.n_runs(FINE)),
        )
        here, there = height_of((yield Request(both, seeds, climber.policy_point)))
        if there > here + FINE.enough + 2 * climber.local.noise:
            climber.point, climber.edges, climber.root = other.point, other.edges, None
            return True
    return False
