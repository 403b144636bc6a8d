"""Looking far along single coordinates, for what a quadratic cannot show.

On a log scale a bound is a plateau. An estimate may belong there, or be stranded there while much
more is to be had some orders of magnitude away.
"""

from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.fitting.noise import ENOUGH_RUNS, height_of, noise_of, sd_of
from sqmc_jax.inference.fitting.surface import Request, Search

# Distances on a log or logit scale, and on any other in standard errors.
_LOGS = np.array([0.5, 1, 2, 3, 4.5, 6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 42])
_ERRORS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2, 3, 4, 8, 32, 256])
_N_NEAR = 5  # of the logs that judge a plateau: further out a filter may break down
_ABOUT_INSIDE = np.array([-3, -1.5, 0, 1, 2, 3.5])  # where a known plateau may have changed
_FIRM_ERRORS, _FIRM_LOG = 4, 2  # a coordinate is firm if it loses 1 within these, on both sides
_CLEAR, _LEAST_LOSS, _LEAST_GAIN = 4, 0.005, 0.025  # errors, and heights, that count
_INSIDE_LOSS = 0.3  # where a plateau is taken to end
_WILD = 10  # a gain with so many times the noise is more likely a filter that has broken down
PLATEAU_NOISE = 0.1  # with more, a plateau cannot be told from a slope


class Edge(NamedTuple):
    """Why a coordinate stands still.

    Attributes:
        side: -1 or 1 if it is best at that end of its range, and 0 if it has no effect.
        inside: For an end, a value at which the objective has begun to fall.
    """

    side: int
    inside: float | None = None


def _edge(value: float, offsets: np.ndarray, falls: np.ndarray, losses: np.ndarray) -> Edge | None:
    """Judge one coordinate by its losses, as (sides, offsets), and by which of them count."""
    if np.any(falls[:, :_N_NEAR] if offsets[-1] == _LOGS[-1] else falls[:, :-2], axis=1).all():
        return None
    first = [np.append(np.flatnonzero(side), len(offsets))[0] for side in falls]
    if min(first) == len(offsets):
        return Edge(0)
    inward = int(np.argmin(first))
    place = np.append(np.flatnonzero(losses[inward] > _INSIDE_LOSS), first[inward])[0]
    return Edge(1 - 2 * inward, value + (2 * inward - 1) * offsets[place])


def look_along_axes(
    point: np.ndarray,
    scales: np.ndarray,
    bounded: np.ndarray,
    held: np.ndarray,
    edges: dict[int, Edge],
    seeds: np.ndarray,
    anchor: np.ndarray | None,
    sd: float,
) -> Search[tuple[np.ndarray, dict[int, Edge]]]:
    """Give a better point if one is found, and the coordinates that are to stand still."""
    axes, free = np.eye(len(point)), [k for k in np.flatnonzero(~held) if k not in edges]
    near = np.minimum(_FIRM_ERRORS * scales, np.where(bounded, _FIRM_LOG, np.inf)) * axes[free]
    values = yield Request(
        point + np.vstack([0 * point, near, -near]), seeds, point if anchor is None else anchor
    )
    height = float(height_of(values[0]))
    sd = sd_of(values[0]) if len(seeds) >= ENOUGH_RUNS else sd
    if not np.isfinite(height):
        return point, edges
    noise = noise_of(height, sd, len(seeds))
    firm = np.all(height - height_of(values[1:]).reshape(2, -1) > 1 + _CLEAR * noise, axis=0)
    moves, is_precise = {}, noise <= 1.5 * PLATEAU_NOISE  # as the noise is itself an estimate
    for k in [*np.array(free, int)[~firm].tolist(), *edges]:
        offsets = _LOGS if bounded[k] else scales[k] * _ERRORS
        offsets = offsets if is_precise else offsets[1::3]  # enough to find a gain
        moves[k] = np.concatenate([-offsets, offsets])
        if k in edges and bounded[k] and (inside := edges[k].inside) is not None:
            moves[k] = inside + edges[k].side * _ABOUT_INSIDE - point[k]
    if not moves:
        return point, edges
    owners = np.concatenate([[k] * len(own) for k, own in moves.items()])
    distances = np.concatenate([*moves.values()])
    values = yield Request(points := point + distances[:, None] * axes[owners], seeds, anchor)
    losses = np.where(np.isnan(values[:, 0]), np.nan, height - height_of(values))
    losses[(np.array([*map(sd_of, values)]) > max(_WILD * sd, 1)) & (losses < 0)] = np.nan
    edges, point = dict(edges), point.copy()
    if (least := np.nanmin(losses, initial=0)) < -_LEAST_GAIN - _CLEAR * noise:
        # Of all that are nearly as good, the nearest is the least likely to be on a plateau.
        good = np.flatnonzero(losses < min(0.95 * least + _CLEAR * noise, 0))
        best = good[np.argmin(np.abs(distances / np.where(bounded, 1, scales)[owners])[good])]
        edges.pop(int(owners[best]), None)
        return points[best], edges
    for k in [k for k in moves if k not in edges and is_precise]:
        lost, offsets = losses[owners == k].reshape(2, -1), np.split(moves[k], 2)[1]
        if edge := _edge(point[k], offsets, lost > _LEAST_LOSS + _CLEAR * noise, lost):
            edges[k] = edge
            if edge.side and bounded[k] and np.isfinite(lost[(edge.side + 1) // 2, _N_NEAR - 1]):
                point[k] += edge.side * offsets[_N_NEAR - 1]
            break  # one at a time, as two variances may each be spared but not both
    return point, edges
