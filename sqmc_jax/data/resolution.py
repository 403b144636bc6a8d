"""Whether substeps, which read a covariate at their starts alone, are fine enough for it."""

import jax
import numpy as np

from sqmc_jax._support.checks import is_concrete, warn
from sqmc_jax.data.covariates import Covariates
from sqmc_jax.data.times import Scale

_AT_START = 1e-3  # how near a substep's start a knot counts as on it, in substeps
# As shares of a covariate's range: a change that parts two values, and a spike that counts.
_CHANGE, _SPIKE = 0.1, 0.2
_MISTIMED = 0.25  # the share of its duration by which a value may be held too long or too briefly


def _misheld(
    values: np.ndarray, knots: np.ndarray, taken: np.ndarray, longest: float
) -> np.ndarray:
    """Return the knots whose values are held for the wrong time, as they are `taken` up late."""
    changes = np.flatnonzero(np.abs(np.diff(values)) > _CHANGE * np.ptp(values)) + 1
    edges = np.r_[0, changes, len(values)]
    durations, errors = np.diff(knots[edges]), np.abs(np.diff((taken - knots)[edges]))
    wrong = errors > _MISTIMED * durations
    # The data may start or end just beside a change, as when each is put half a substep early.
    wrong[[0, -1]] &= errors[[0, -1]] > 0.55 * longest
    return knots[edges[:-1][wrong]]


def _spikes(
    values: np.ndarray, knots: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Return the knots of a line that their substeps, `before` to `after`, lose or draw out."""
    left, right = np.interp([before, after], knots, values)
    share, least = (knots - before) / np.maximum(after - before, 1e-300), _SPIKE * np.ptp(values)
    lost = np.abs(values - np.clip(values, *np.sort([left, right], axis=0))) > least
    off_line = np.abs(values - left - share * (right - left)) > least
    return knots[
        (after > before) & (lost | (off_line & (np.abs(values - left) * (1 - share) > least)))
    ]


def check_resolved(
    table: Covariates, times: np.ndarray, n_substeps: np.ndarray, scale: Scale
) -> None:
    """Warn of a change that falls between substeps. `times` has the start, and each step's."""
    if not is_concrete(table):
        return
    knots = np.asarray(table._knots, float).sum(axis=0)
    first = max(np.searchsorted(knots, times[0], "right") - 1, 0)
    used = slice(first, np.searchsorted(knots, times[-1]) + (table.interpolation == "linear"))
    knots = knots[used]
    inside = np.clip(knots, times[0], times[-1])
    row = np.clip(np.searchsorted(times, inside) - 1, 0, len(times) - 2)
    lengths = (np.diff(times) / n_substeps)[row]
    place = (inside - times[row]) / np.maximum(lengths, 1e-300)
    before, after = (
        times[row] + lengths * x for x in (np.floor(place + _AT_START), np.ceil(place - _AT_START))
    )
    if not np.any(after > before):
        return
    for leaf in jax.tree.leaves(table.values):
        for values in np.asarray(leaf, float)[used].reshape(len(knots), -1).T:
            if table.interpolation == "linear":
                wrong = _spikes(values, knots, before, after)
            else:
                ends = np.append(inside, times[-1]), np.append(after, times[-1])
                wrong = _misheld(values, *ends, lengths.max())
            if wrong.size:
                return warn(
                    f"a covariate changes within a substep, near time {scale.show(wrong[0])}. "
                    "Each substep reads it at its start, so a value there is lost or counts for "
                    f"too long: raise n_substeps from {n_substeps.max()}, lower max_dt, or average "
                    "the covariate over each substep"
                )
