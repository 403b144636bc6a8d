"""What all the samplers of weighted populations share: tempering, resampling and moving."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special


def effective_share(log_weights: np.ndarray) -> Any:
    """Compute the effective size along the first axis as a share, which is zero if all vanish."""
    with np.errstate(invalid="ignore"):
        log_size = 2 * special.logsumexp(log_weights, 0) - special.logsumexp(2 * log_weights, 0)
    return np.nan_to_num(np.exp(log_size)) / len(log_weights)


def systematic(weights: np.ndarray, u: float, count: int | None = None) -> np.ndarray:
    """Pick members by systematic resampling, by default as many. None has weight zero."""
    ends, count = np.cumsum(weights), count or len(weights)
    index = np.searchsorted(ends, (np.arange(count) + u) / count * ends[-1], side="right")
    return np.minimum(index, np.flatnonzero(weights)[-1])


def next_power(log_weights: np.ndarray, increments: np.ndarray, most: float, kept: float) -> float:
    """Find the power of some increments that leaves a share of the effective size, up to `most`.

    A member whose increment is -inf is lost at any power, so it does not count.
    """
    log_weights = np.where(increments > -np.inf, log_weights, -np.inf)
    increments = np.where(log_weights > -np.inf, increments, 0)
    wanted = kept * effective_share(log_weights)

    def excess(log_power: float) -> float:
        return effective_share(log_weights + np.exp(log_power) * increments) - wanted

    if excess(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(excess, -300, np.log(most), xtol=1e-3)))


def moments_of(positions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the weighted mean of some rows, and a covariance that is never singular."""
    positions, weights = positions[weights > 0].astype(float), weights[weights > 0]
    mean = np.average(positions, axis=0, weights=weights)
    covariance = np.atleast_2d(np.cov(positions.T, aweights=weights, ddof=0))
    return mean, covariance + np.diag(1e-4 * np.diag(covariance) + (1e-6 * mean) ** 2 + 1e-30)


class Moved(NamedTuple):
    """What a round of moves came to.

    Attributes:
        rate: The share of the proposals that were accepted.
        still: The share of the members that are as good as unmoved.
        is_noisy: Whether the likelihood's noise held them up.
    """

    rate: float
    still: float
    is_noisy: bool


# Moves all members once: by independent proposals, or by a random walk of so many times the usual
# size. It is told the number of the move, and returns the share that accepted.
Move = Callable[[bool, float, int], float]


@dataclasses.dataclass(frozen=True)
class Moves:
    """Metropolis moves after resampling: independent ones while those work, and then a walk.

    Attributes:
        still: They go on until only this share of the members would not have moved,
        most: or for so many.
        low: An acceptance rate whose cause is sought.
        noisy: That of a move of no length, below which the noise is to blame.
    """

    still: float = 0.15
    most: int = 20
    low: float = 0.15
    noisy: float = 0.35

    def run(self, move: Move, reach: float = np.inf, *, stops_if_noisy: bool = False) -> Moved:
        """Move a population. An accepted step of the usual walk is worth `reach` of a new draw."""
        rates, still, size, independent, is_noisy = list[float](), 1.0, 1.0, True, False
        while still > self.still and len(rates) < self.most:
            rates.append(move(independent, size, len(rates)))
            still *= 1 - rates[-1] * (1 if independent else min(reach * size**2, 1))
            if rates[-1] < self.low and not is_noisy:
                is_noisy = move(False, 0.0, len(rates)) < self.noisy
                if is_noisy and stops_if_noisy:
                    break
                size, independent = size / (1 if independent else 2), False
        return Moved(float(np.mean(rates)), still, is_noisy)
