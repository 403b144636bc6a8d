"""Looking far along single coordinates, for what a quadratic cannot show.

On a log scale a bound is a plateau. An estimate may belong there, or be stranded there while much
more is to be had some orders of magnitude away.
"""

from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.fitting.quadratic import height_of, noise_of, sd_of
from sqmc_jax.inference.fitting.surface import Request, Search

# Distances on a log or logit scale, and on any other in standard errors.
_LOGS = np.array([0.5, 1, 2, 3, 4.5, 6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 42])
_ERRORS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2, 3, 4, 8, 32, 256])
_MAX_NOISE = 0.1  # with more, a plateau cannot be told from a slope


class Edge(NamedTuple):
    """Why a coordinate stands still.

    Attributes:
        side: -1 or 1 if it is best at that end of its range, and 0 if it has no effect.
        inside: For an end, a value at which the objective has begun to fall.
    """

    side: int
    inside: float | None = None


def _moves(point: np.ndarray, coordinates: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give the point moved both ways along each coordinate by each of its offsets."""
    axes = np.eye(len(point))[coordinates][:, None, None]
    return (point + axes * np.stack([-offsets, offsets], axis=1)[..., None]).reshape(-1, len(point))


def _edge(value: float, offsets: np.ndarray, losses: np.ndarray, height: float) -> Edge | None:
    """Judge one coordinate by its losses, as (sides, offsets). NaN is past the last digit."""
    falls = losses > height
    # Far out on a plateau a filter may break down, so only the nearer points judge it.
    plateau = ~np.any(falls[:, :5] if offsets[-1] == _LOGS[-1] else falls[:, :-2], axis=1)
    if not plateau.any():
        return None
    first = [np.append(np.flatnonzero(side), len(offsets))[0] for side in falls]
    if min(first) == len(offsets):
        return Edge(0)
    inward = int(np.argmin(first))
    place = np.append(np.flatnonzero(losses[inward] > 0.3), first[inward])[0]
    return Edge(1 - 2 * inward, value + (2 * inward - 1) * offsets[place])


def look_along_axes(
    point: np.ndarray,
    scales: np.ndarray,
    bounded: np.ndarray,
    held: np.ndarray,
    edges: dict[int, Edge],
    seeds: np.ndarray,
) -> Search[tuple[np.ndarray, dict[int, Edge]]]:
    """Give a better point if one is found, and the coordinates that are to stand still."""
    moving = np.flatnonzero(~held)
    near = np.where(bounded, np.minimum(4 * scales, 2), 4 * scales)[moving, None]
    values = yield Request(np.concatenate([point[None], _moves(point, moving, near)]), seeds, point)
    height = float(height_of(values[0]))
    if not np.isfinite(height):
        return point, edges
    noise = noise_of(height, sd := sd_of(values[0]), len(seeds))
    firm = np.all(height - height_of(values[1:]).reshape(-1, 2) > 1 + 4 * noise, axis=1)
    if not len(weak := moving[~firm | np.isin(moving, list(edges))]):
        return point, edges

    offsets = np.where(bounded[weak, None], _LOGS, scales[weak, None] * _ERRORS)
    points = _moves(point, weak, offsets)
    values = yield Request(points, seeds)
    losses = np.where(np.isnan(values[:, 0]), np.nan, height - height_of(values))
    # A gain that comes with much more noise is more likely a filter that has broken down.
    wild = np.array([sd_of(runs) for runs in values]) > max(10 * sd, 1)
    losses[wild & (losses < 0)] = np.nan
    tolerance, edges = 0.005 + 4 * noise, dict(edges)
    best = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
    if losses[best] < -tolerance - 0.02:
        # Of all that are nearly as good, the nearest is the least likely to be on a plateau.
        good = np.flatnonzero(losses < min(0.95 * losses[best] + 4 * noise, 0))
        best = good[np.argmin(good % len(_LOGS))]
        edges.pop(int(weak[best // (2 * len(_LOGS))]), None)
        return points[best], edges
    point = point.copy()
    for k, own, lost in zip(weak, offsets, losses.reshape(len(weak), 2, -1), strict=True):
        if k in edges or noise > _MAX_NOISE:
            continue
        if (edge := _edge(point[k], own, lost, tolerance)) is not None:
            edges[int(k)] = edge
            if edge.side and bounded[k] and np.isfinite(lost[(edge.side + 1) // 2, 4]):
                point[k] += edge.side * own[4]
            break  # one at a time, as two variances may each be spared but not both
    return point, edges
