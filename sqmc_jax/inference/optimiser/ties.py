"""Two starts that end far apart and about as high: on one long ridge, or at two maxima."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sqmc_jax.inference.optimiser.optimiser import Optimiser
from sqmc_jax.inference.optimiser.restarts import Ridge, Value, holding, value_of


@dataclasses.dataclass(frozen=True)
class TieSettings:
    """When two ends tie, and what is made of that.

    Attributes:
        n_sds: A rough maximum may yet be the highest if it lies within so many sds of a run.
        apart: Two ends are not the same if a coordinate differs by so many standard errors.
        valley: They are two maxima if the point halfway is lower by so many Monte Carlo errors.
        least_loss: That at the ends of a ridge, so that no error reaches beyond them.
    """

    n_sds: float = 2
    apart: float = 4
    valley: float = 2
    least_loss: float = 0.5


TIES = TieSettings()


def _distances(best: Optimiser, other: Optimiser) -> np.ndarray:
    """Return that along each coordinate, in the best one's standard errors."""
    errors = best.standard_errors()
    errors = np.where(best.free & other.free & (errors > 0), errors, np.inf)
    return np.abs(other.point - best.point) / errors


def runner_up(optimisers: Sequence[Optimiser], best: Optimiser) -> int | None:
    """Return the highest start that ended elsewhere, if only noise may have put it behind."""

    def is_tied(other: Optimiser) -> bool:
        if other is best or not (other.has_arrived and best.survey):
            return False
        noise = np.linalg.norm([*other.survey.sds, *best.survey.sds])
        is_apart = _distances(best, other).max() > TIES.apart
        return bool(is_apart and other.value + TIES.n_sds * noise > best.value)

    tied = [k for k, other in enumerate(optimisers) if is_tied(other)]
    return max(tied, key=lambda k: optimisers[k].value, default=None)


def across(best: Optimiser, other: Optimiser) -> tuple[int, list[Value]] | None:
    """Profile the coordinate in which two ends differ most, at both of them and halfway.

    Return that coordinate and the three values, or None if a valley parts the ends.
    """
    k = int(np.argmax(_distances(best, other)))
    middle = holding(best, (best.point + other.point) / 2, k)
    middle.history = best.history + middle.history
    *ends, halfway = map(value_of, (best, other, middle))
    lower = min(ends, key=lambda x: x.value)
    return None if lower.is_above(halfway, TIES.valley) else (k, [*ends, halfway])


def ridge_through(k: int, offsets: np.ndarray, losses: np.ndarray) -> Ridge:
    """Fit a parabola to two points of a profile, given as offsets from its maximum."""
    chord, squares = offsets[1] - offsets[0], offsets[:, k] ** 2
    weighted_loss = max(losses @ squares, TIES.least_loss * squares.max())
    return Ridge(k, chord / chord[k], float(squares @ squares / (2 * weighted_loss)))
