"""Looking over a run whose values are known, for signs that its numbers cannot be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqmc_jax._support.checks import warn
from sqmc_jax.data.conversion import describe_step
from sqmc_jax.data.series import Data, describe_row
from sqmc_jax.filtering.impoverishment import first_draws_left
from sqmc_jax.filtering.lagging import lagging
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.results import FilterState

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
    samples: Any


def remedy_for(model: Model, *, is_continued: bool = False) -> str:
    """Name what would make a model's filter more precise."""
    if model._lower()._structure.linear is not None or proposal_of(model).looks_ahead:
        return "more particles"
    return f"{'guided' if is_continued else 'twisted'}(model) or more particles"


def few_for(n_particles: int) -> float:
    """Return the effective number of particles below which an answer is poor.

    At ten, a mean is off by a third of an sd, and a 90% band is a tenth too narrow.
    """
    return min(10, n_particles / 16)


def _warn_of_failure(data: Data, log_increments: np.ndarray) -> None:
    """Name the row at which a run's likelihood became zero."""
    row = describe_row(data, int(np.argmax(log_increments == -np.inf)))
    warn(
        f"the log-likelihood is -inf: all weights vanished at {row}. Either the model cannot give "
        "that value, or no particle came near enough to it: check the data and the params, or use "
        "more particles"
    )


def _collapsed(vitals: Vitals, n_particles: int) -> np.ndarray:
    """Return the steps to blame, if the weights were too uneven for the estimate to be trusted."""
    ess, increments = vitals[:2]
    thin = (ess < max(_THIN * n_particles, _ONE)) & (n_particles >= 4)
    if not thin.any() or np.sum(1 / ess[thin]) > _MOST_VARIANCE:
        return np.flatnonzero(thin)
    usual = np.median(increments[increments != 0]) if increments.any() else 0
    far = (ess < _FEW) & (increments < usual - _FAR_BELOW * np.log(n_particles))
    return np.flatnonzero(thin & (far | ((ess < 1.01) & (n_particles >= _MANY))))


def check_run(
    vitals: Vitals, bound: Bound, state: FilterState, rerun: Callable[[int], Any]
) -> None:
    """Warn of invalid weights, of a failure, and of a cloud that has collapsed or lagged."""
    data, n_particles = bound.data, len(state._log_weights)
    remedy = remedy_for(bound.form, is_continued=bound.clock is not None)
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
            f"log-likelihood is likely far too low, and the moments are poor. Use {remedy}, "
            "filter independent series one by one, or check the params and outliers"
        )
    elif found := lagging(vitals.samples, vitals.log_increments, rerun):
        # A proposal that sees one observation cannot catch up either.
        remedy = remedy_for(bound.form).replace("(model)", "(model) on the whole series")
        warn(
            f"the filter has lost the data: from {describe_row(data, found[0])}, the observations "
            "keep to one side of their predictions, and the particles lag behind. Other keys move "
            f"the log-likelihood by about {found[1]:.2g}, and it is likely far too low. Check the "
            f"params and give the state more noise, or use {remedy}"
        )
    elif (left := first_draws_left(bound, state)) < few_for(n_particles):
        warn(
            "a component of the state gets no noise after the start, and now rests on "
            f"{left:.1f} of its first draws, so its law is too narrow and the log-likelihood is "
            "noisy. Make it one of the params, give it some noise, or use more particles"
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
