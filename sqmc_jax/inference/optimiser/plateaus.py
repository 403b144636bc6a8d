"""Probing far along single coordinates, for what a quadratic cannot show.

On a log scale a bound is a plateau. An estimate may belong there, or be stranded there while much
more is to be had some orders of magnitude away.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sqmc_jax.inference.optimiser.objective import CLEAR, ENOUGH_RUNS, error_of
from sqmc_jax.inference.optimiser.stencil import Stencil
from sqmc_jax.inference.target.blocks import Group

_FAILED = -1e9  # stands for a failed run, so that any other is a gain


@dataclasses.dataclass(frozen=True)
class PlateauSettings:
    """Where the probes go, and what they must show.

    Attributes:
        logs: Their distances on a log or logit scale, to the end of float32's range.
        n_near: How many of those judge a plateau. Further out a filter may break down.
        errors: The first and the last distance on any other scale, in standard errors.
        first_of_size: The most that the first may be of the coordinate's own size, or of one.
        firm_errors: A coordinate needs no probes if it loses 1 within so many standard errors,
        firm_log: and within this on a log scale, on both sides.
        noise: With a larger error a plateau cannot be told from a slope, so only a gain is sought.
        least_loss: A fall that counts, and
        least_gain: a rise.
        inside_loss: The fall at which a plateau is taken to end.
        paired_runs: With so many, a difference's error is told from its own spread.
    """

    logs: tuple[float, ...] = (0.5, 1, 2, 3, 4.5, 6, 8, 10, 12, 14, 17, 20, 24, 28, 34, 42)
    n_near: int = 5
    errors: tuple[float, float] = (0.02, 256)
    first_of_size: float = 0.1
    firm_errors: float = 4
    firm_log: float = 2
    noise: float = 0.1
    least_loss: float = 0.005
    least_gain: float = 0.025
    inside_loss: float = 0.3
    paired_runs: int = ENOUGH_RUNS


PLATEAUS = PlateauSettings()


class Plateau(NamedTuple):
    """Why a coordinate stands still.

    Attributes:
        side: -1 or 1 if it is best at that end of its range, and 0 if it has no effect.
        inside: For an end, a value at which the objective has begun to fall.
    """

    side: int
    inside: float | None = None


class Finding(NamedTuple):
    """A coordinate's next value, with its gain or the plateau that it is on."""

    coordinate: int
    value: float
    gain: float
    plateau: Plateau | None


def _distances(point: np.ndarray, scales: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    first, last = (x * scales for x in PLATEAUS.errors)
    first = np.minimum(first, PLATEAUS.first_of_size * np.maximum(np.abs(point), 1))
    others = np.geomspace(first, last, len(PLATEAUS.logs), axis=1)
    found = np.where(bounded[:, None], PLATEAUS.logs, others)
    found[:, -1] = np.maximum(found[:, -1], np.abs(point))  # a step may have gone far past a bound
    return found


def _best_move(moves: np.ndarray, losses: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """Return a move that clearly gains, with its gain, or zeros."""
    sure = losses + CLEAR * errors
    if (least := sure.min()) > -PLATEAUS.least_gain:
        return 0, 0
    # Of all that are nearly as good, the nearest is the least likely to be on a plateau.
    good = (sure < 0) & (losses < 0.95 * least)
    return moves.flat[np.argmin(np.where(good, np.abs(moves), np.inf))], -least


def _plateau(
    k: int, value: float, bounded: bool, moves: np.ndarray, losses: np.ndarray, errors: np.ndarray
) -> Finding | None:
    """Judge one coordinate by its losses, as (sides, distances)."""
    falls = losses > PLATEAUS.least_loss + CLEAR * errors
    if falls[:, : PLATEAUS.n_near if bounded else -2].any(axis=1).all():
        return None
    if not falls.any():
        return Finding(k, value, 0, Plateau(0))
    first = [np.append(np.flatnonzero(side), len(side))[0] for side in falls]
    inward = int(np.argmin(first))
    inside = np.append(np.flatnonzero(losses[inward] > PLATEAUS.inside_loss), first[inward])[0]
    outward = 1 - inward, PLATEAUS.n_near - 1
    move = moves[outward] if bounded and not falls[outward] and errors[outward] < np.inf else 0
    return Finding(k, value + move, 0, Plateau(1 - 2 * inward, value + moves[inward, inside]))


class _Probes(NamedTuple):
    """Runs along one coordinate of every unit at once, set against those `here`."""

    stencil: Stencil
    here: np.ndarray

    def losses(self, group: Group, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss by each row of moves, and its error, as (blocks, moves).

        Rounding may put a probe outside the ranges. It then tells nothing: its error is infinite.
        """
        objective, centre, *_, seeds, anchor = self.stencil
        runs = objective.runs(centre + moves, seeds, anchor)
        lost = np.where(np.isnan(runs), 0, self.here - np.maximum(runs, _FAILED))
        lost = group.total(lost.swapaxes(0, 1))
        mean, errors = lost.mean(axis=2), 2**0.5 * self.stencil.error(group)[:, None]
        if len(seeds) >= PLATEAUS.paired_runs:
            # On a plateau the noise cancels. A gain that is noisier than the centre is more likely
            # a filter that has broken down.
            own = lost.std(axis=2, ddof=1) / len(seeds) ** 0.5
            errors = np.where(mean < 0, np.maximum(own, errors), np.minimum(3 * own, errors))
        is_outside = group.total(np.isnan(runs).any(axis=2).T) > 0
        return mean, np.where(is_outside, np.inf, errors)


def _precise(stencil: Stencil, point: np.ndarray, sds: np.ndarray) -> Stencil:
    """Return a stencil with the runs that tell a plateau from a slope, if those are affordable."""
    objective, sd = stencil.objective, min(float(np.linalg.norm(sds[sds < np.inf])), 1)
    affordable = objective.budget // (len(PLATEAUS.logs) * len(objective.blocks.is_own))
    count = max(int(min(max((sd / PLATEAUS.noise) ** 2 + 1, ENOUGH_RUNS), affordable)), 2)
    errors = error_of(np.nan_to_num(stencil.values, neginf=0), np.nan_to_num(sds, posinf=0), count)
    return stencil._replace(centre=point, errors=errors, seeds=objective.seeds(count))


def probe(
    stencil: Stencil,
    point: np.ndarray,
    sds: np.ndarray,
    scales: np.ndarray,
    bounded: np.ndarray,
    held: np.ndarray,
) -> Iterator[Finding]:
    """Yield what is found far along each coordinate that is neither firm nor held."""
    stencil = _precise(stencil, point, sds)
    blocks, distances = stencil.objective.blocks, _distances(point, scales, bounded)
    here = np.fmax(stencil.objective.runs([point], stencil.seeds, stencil.anchor)[0], _FAILED)
    probes, kinds = _Probes(stencil, here), blocks.kinds
    near = np.minimum(PLATEAUS.firm_errors * scales, np.where(bounded, PLATEAUS.firm_log, np.inf))
    for group in blocks.groups:
        is_precise = stencil.error(group) <= 1.5 * PLATEAUS.noise  # as it is itself an estimate
        ladder = distances if is_precise.any() else distances[:, 1::3]
        moves = ladder[:, None] * np.array([[-1], [1]])
        for kind in np.flatnonzero(group.rows):
            places, doubted = blocks.places[: group.n_blocks, kind], (kinds == kind) & ~held
            if doubted.any():
                losses, errors = probes.losses(group, np.outer([-1, 1], near * doubted))
                doubted[places] &= np.any(losses < 1 + CLEAR * errors, axis=1)
            if not doubted.any():
                continue
            both = probes.losses(group, moves.reshape(len(point), -1).T * doubted)
            for block in np.flatnonzero(doubted[places]):
                k = int(places[block])
                found = moves[k], *(x[block].reshape(2, -1) for x in both)
                move, gain = _best_move(*found)
                if gain:
                    yield Finding(k, point[k] + move, gain, None)
                elif is_precise[block] and (finding := _plateau(k, point[k], bounded[k], *found)):
                    yield finding
