"""Looking far along the coordinates of a panel that are not firm, all units' in the same runs."""

from typing import Any

import numpy as np

from sqmc_jax.inference.fitting.edges import Edge
from sqmc_jax.inference.fitting.noise import noise_of
from sqmc_jax.inference.fitting.quadratic import CLEAR
from sqmc_jax.inference.fitting.surface import Request, Search

# Distances on a log or logit scale, and on any other in standard errors. The near ones judge a
# plateau, as further out a filter may break down.
_LOGS, _ERRORS = np.array([1, 2, 4.5, 9, 15, 24]), np.array([0.1, 0.5, 1.5, 4, 16, 128])
_N_NEAR = 3
_LEAST_LOSS, _LEAST_GAIN, _INSIDE_LOSS = 0.005, 0.025, 0.3
_FAILED = -1e9  # the height of a unit whose filter fails, so that any other is a gain
_PAIRED = 4  # runs, from which the error of a difference can be told from its own spread


def _judged(
    value: float, moves: np.ndarray, losses: np.ndarray, errors: np.ndarray, bounded: bool
) -> tuple[float, Edge | None]:
    """Give one coordinate's next value, and why it is to stand still. Arrays are (sides, moves)."""
    sure = losses + CLEAR * errors
    if (least := np.nanmin(sure, initial=0)) < -_LEAST_GAIN:
        nearest = np.argmin(np.where(sure < least / 2, np.abs(moves), np.inf))
        return value + moves.flat[nearest], None
    falls = losses > _LEAST_LOSS + CLEAR * errors
    near = falls[:, : _N_NEAR if bounded else -1].any(axis=1)
    if near.all():
        return value, None
    if not falls.any():
        return value, Edge(0)
    first = [np.append(np.flatnonzero(side), len(side))[0] for side in falls]
    inward = int(np.argmin(first))
    inside = np.append(np.flatnonzero(losses[inward] > _INSIDE_LOSS), first[inward])[0]
    edge, out = Edge(1 - 2 * inward, value + moves[inward, inside]), (1 - inward, _N_NEAR - 1)
    return value + (moves[out] if bounded and np.isfinite(losses[out]) else 0), edge


def _losses(lost: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """Give the means and the errors, stacked, of paired losses as (moves, runs, members)."""
    mean, count, errors = lost.mean(axis=1), lost.shape[1], noises * 2**0.5
    if count >= _PAIRED:
        # On a plateau the noise cancels. A gain that is noisier than the centre is more likely a
        # filter that has broken down.
        own = lost.std(axis=1, ddof=1) / count**0.5
        errors = np.where(mean < 0, np.fmax(own, errors), np.minimum(2 * own, errors))
    return np.stack(np.broadcast_arrays(mean, errors))


def look_along_axes(
    climber: Any, doubted: np.ndarray, seeds: np.ndarray
) -> Search[tuple[np.ndarray, dict[int, Edge]]]:
    """Give a better point if there is one, and the coordinates that are to stand still.

    A unit changes in one coordinate at a time, as two variances may each be spared but not both.
    """
    space, centre, anchor = climber.space, climber.point, climber.anchor
    point, edges, changed = centre.copy(), dict(climber.edges), np.zeros(len(space.places), bool)
    here = np.fmax((yield Request(centre[None], seeds, anchor, by_unit=True))[0], _FAILED)
    heights = np.where(here > _FAILED, here, 0).min(axis=0)
    noises = noise_of(heights, climber.sds, len(seeds))
    sizes = np.where(climber.bounded[:, None], _LOGS, climber.scales[:, None] * _ERRORS)
    moves = sizes[:, None] * np.array([[-1], [1]])
    for kind in np.flatnonzero(doubted[space.places].any(axis=0)):
        places, is_own = space.places[:, kind], space.is_own[kind]
        if changed.any() and not is_own:
            continue
        offsets = np.where(doubted & (space.kinds == kind), moves.reshape(len(centre), -1).T, 0)
        runs = yield Request(centre + offsets, seeds, anchor, by_unit=True)
        lost = here - np.maximum(runs, _FAILED)
        if is_own:
            found, members = _losses(lost, noises), np.flatnonzero(doubted[places] & ~changed)
        else:
            whole = lost.sum(axis=2, keepdims=True), np.linalg.norm(noises[None], axis=1)
            found, members = _losses(*whole), np.zeros(1, int)
        for unit, k in zip(members, places[members].tolist(), strict=True):
            losses, errors = found[..., unit].reshape(2, 2, -1)
            value, edge = _judged(centre[k], moves[k], losses, errors, climber.bounded[k])
            if (edge is None and value == centre[k]) or (edge is not None and k in edges):
                continue
            edges.pop(k, None)
            edges |= {} if edge is None else {k: edge}
            point[k], changed[unit if is_own else slice(None)] = value, True
    return point, edges
