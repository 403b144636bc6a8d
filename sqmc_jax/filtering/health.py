"""Looking over a run whose values are known, for signs that its numbers cannot be trusted."""

from typing import Any, NamedTuple

import numpy as np

from sqmc_jax._support.checks import warn
from sqmc_jax.data.conversion import describe_step
from sqmc_jax.data.series import Data, describe_row

# A step is thin if its effective sample size is under this share of N, or is one particle.
_THIN, _ONE = 1 / 8, 1.1
# The sum of 1 / ESS over thin steps is the least variance that they give the log-likelihood. It
# understates it: at 3 the error's sd is about 4, and its bias twice that.
_MOST_VARIANCE = 3
# An observation lies beyond the cloud if few particles are left, and its increment is below the
# usual one by more than so many times log N: the best particle of N gets no further than about one.
_FEW, _FAR_BELOW = 3, 3
_MANY = 128  # of so many particles, just one is never left by chance


class Vitals(NamedTuple):
    """What tells of the run that gave the likelihood, by step."""

    ess: Any
    log_increments: Any
    n_invalid: Any


def _warn_of_failure(data: Data, log_increments: np.ndarray) -> None:
    """Name the row at which a run's likelihood became zero."""
    row = describe_row(data, int(np.argmax(log_increments == -np.inf)))
    warn(
        f"the log-likelihood is -inf: all weights vanished at {row}. Either the model cannot give "
        "that value, or no particle came near enough to it: check the data and the params, or use "
        "more particles"
    )


def _collapsed(vitals: Vitals, n_particles: int) -> np.ndarray:
    """Give the steps to blame, if the weights were too uneven for the estimate to be trusted."""
    ess, increments, _ = vitals
    thin = (ess < max(_THIN * n_particles, _ONE)) & (n_particles >= 4)
    if not thin.any() or np.sum(1 / ess[thin]) > _MOST_VARIANCE:
        return np.flatnonzero(thin)
    usual = np.median(increments[increments != 0]) if increments.any() else 0
    far = (ess < _FEW) & (increments < usual - _FAR_BELOW * np.log(n_particles))
    return np.flatnonzero(thin & (far | ((ess < 1.01) & (n_particles >= _MANY))))


def check_run(vitals: Vitals, data: Data, n_particles: int) -> None:
    """Warn of invalid weights, of a failure, and of weights that have collapsed."""
    if (counts := vitals.n_invalid).any():
        warn(
            f"{counts.sum():,} particles had a NaN or infinite potential and got weight zero, "
            f"first at {describe_step(data._index, np.flatnonzero(counts)[0], 'step')}; see "
            "`n_invalid`"
        )
    if np.any(vitals.log_increments == -np.inf):
        _warn_of_failure(data, vitals.log_increments)
    elif (rows := _collapsed(vitals, n_particles)).size:
        worst = int(rows[np.argmin(vitals.ess[rows])])
        warn(
            f"the weights collapsed at {rows.size} step(s), down to an effective sample size of "
            f"{vitals.ess[worst]:.1f} in {n_particles:,} at {describe_row(data, worst)}. The "
            "log-likelihood is likely far too low, and the moments are poor. Use twisted(model) or "
            "more particles, filter independent series one by one, or check the params and outliers"
        )


def check_moments(ess: np.ndarray, data: Data, n_particles: int) -> None:
    """Warn of a second run, made for the filtering moments, that lost its particles."""
    lone = (ess < 1.5) & (n_particles >= 16)
    if lone.any() or (n_particles >= 64 and np.mean(ess < _FEW) > 0.1):
        warn(
            f"the filtering moments rest on under {_FEW} particles at {np.sum(ess < _FEW)} "
            f"step(s), the fewest at {describe_row(data, int(np.argmin(ess)))} (see `ess`), so "
            "they are poor there. The log-likelihood, the last state, forecasts and `smooth` do "
            "not depend on them"
        )
