"""Choosing a policy. A bad one is unbiased but wrong in nearly every run, often consistently.

So each candidate is tried on pilot runs and judged by its estimate as well as its sd. An unbiased
estimate is seldom far above the truth, so whatever lies clearly below another has missed something.
A missed mode may be too small a loss to see that way, so the bootstrap filter's paths are checked
too: those that lie far outside a candidate's particles are likelihood that it cannot reach.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from sqmc_jax._support.control import ON_HOST, chosen, control_for, with_row
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.proposals.laplace import fit_at_mode
from sqmc_jax.proposals.pilot import Pilots
from sqmc_jax.proposals.policy import CANDIDATES, NoPolicyError, Policy
from sqmc_jax.proposals.regulator import Rule, Surrogate, rotated, view_of
from sqmc_jax.proposals.trials import (
    EVEN,
    N_BOOTSTRAP_RUNS,
    N_RUNS,
    Trial,
    floor_of,
    summary_of,
    try_out,
    unreached_by,
)

_PLACES = np.arange(len(CANDIDATES))
_BOOTSTRAP, _LAPLACE, _REGRESSION, _FLATTENED, _ONE_STEP, _DISCOUNTED, _REPAIRED, _TWICE = _PLACES
# The order in which those that are wanted are tried.
_ORDER = np.array(
    [_BOOTSTRAP, _LAPLACE, _REGRESSION, _REPAIRED, _TWICE, _FLATTENED, _ONE_STEP, _DISCOUNTED]
)


@dataclasses.dataclass(frozen=True)
class GuardSettings:
    """When a candidate is good enough, and when it is repaired.

    Attributes:
        nearly_exact: The variance of a pilot's log-likelihood at which a Laplace fit is enough.
        no_loss: A log-likelihood that a candidate may seem to miss.
        clearly_less: A score, over the bootstrap's, at which no last resort is tried.
        collapsed: A step has collapsed if the relative variance of its weights is above this,
        unusual: and above so many times that of a typical step.
        reach: A repair drops the costs that were fitted within so many steps of one.
        most_entries: Of the largest array that a fit may need.
    """

    nearly_exact: float = 2e-4
    no_loss: float = 0.01
    clearly_less: float = 0.5
    collapsed: float = 1
    unusual: float = 10
    reach: int = 2
    most_entries: int = 2**24


GUARD = GuardSettings()


class _Candidate(NamedTuple):
    place: Any
    rules: Rule
    scale: Any
    mix: Any
    covariance: Any


class _Search(NamedTuple):
    """The state of the choice.

    Attributes:
        wanted: By candidate, whether it is still to be tried.
        surrogates: The fits from which the next one is made, on this `scale`.
        source: The candidate that they are of.
        collapsed: The steps at which its weights collapsed.
        table: By candidate: its estimate, variance, standard error, floor and what it misses.
    """

    wanted: Any
    surrogates: Surrogate
    scale: Any
    source: Any
    collapsed: Any
    bootstrap: Trial
    table: Any
    best: _Candidate


def _among(*places: Any) -> np.ndarray:
    return np.isin(_PLACES, places)


def _scores(xp: Any, table: Any) -> tuple[Any, Any]:
    """Return each candidate's loss, and a guess of its mean squared error."""
    estimate, variance, error, floor, unreached = table.T
    highest = xp.max(xp.where(xp.isnan(floor), -xp.inf, floor))
    loss = xp.maximum(highest - estimate - 2 * error, 0) + xp.nan_to_num(unreached)
    # More particles shrink the variance but not the loss. A near tie goes to the wider cloud.
    score = xp.where(_among(_BOOTSTRAP, _DISCOUNTED), 0.5, 1) * variance + 100 * loss**2
    return loss, xp.where(xp.isnan(score), xp.inf, score)


def _collapsed(pilots: Pilots, trial: Trial) -> Any:
    """Tell at which steps the weights are very uneven, where that is not the rule."""
    xp = pilots.xp
    typical = xp.sort(xp.where(pilots.is_own, trial.by_step, xp.inf))[pilots.length // 2]
    return trial.by_step > xp.maximum(GUARD.collapsed, GUARD.unusual * typical)


def _repaired(pilots: Pilots, search: _Search) -> tuple[Surrogate, Any]:
    """Drop the costs near each collapse: a fit there has chased a spike of the potential."""
    xp, width = pilots.xp, 2 * GUARD.reach + 1
    around = xp.pad(search.collapsed, GUARD.reach)
    near = xp.any(xp.stack([around[k : k + pilots.n_steps] for k in range(width)]), axis=0)
    fits = search.surrogates
    gradient, curvature = (xp.where(near, 0, x.T).T for x in (fits.gradient, fits.curvature))
    return fits._replace(gradient=gradient, curvature=curvature), search.scale


def _fitted(pilots: Pilots, search: _Search, place: Any) -> tuple[Surrogate, Any]:
    """Return the fits and the scale from which a candidate's rules are made."""
    ways = [lambda: (search.surrogates, search.scale), pilots.fit_by_regression]
    ways += [partial(_repaired, pilots, search)]
    ways += [lambda: (fit_at_mode(pilots), pilots.xp.zeros(pilots.size))] * pilots.is_smooth
    way = _among(_REGRESSION) + 2 * _among(_REPAIRED, _TWICE) + 3 * _among(_LAPLACE)
    return pilots.control.switch(pilots.xp.asarray(way)[place], ways)


def _still_wanted(xp: Any, search: _Search, place: Any, trial: Trial, memory: Any) -> Any:
    """Tell which candidates are to be tried, once the search holds the trial of this one."""
    losses, scores = _scores(xp, search.table)
    is_even = xp.where(
        place == _LAPLACE, search.table[place, 1] < GUARD.nearly_exact, trial.unevenness < EVEN
    )
    is_enough = (search.best.place > 0) & is_even & (losses[place] < GUARD.no_loss)
    wanted = search.wanted & ~(is_enough & _among(_REGRESSION, _FLATTENED, _ONE_STEP))
    # To look one step ahead is a last resort, for when policies for all the data have failed.
    is_beaten = xp.min(scores[1:]) < GUARD.clearly_less * scores[0]
    wanted &= ~((place == _FLATTENED) & is_beaten & _among(_ONE_STEP))
    wanted |= trial.is_doubtful(memory) & _among(_REGRESSION, _DISCOUNTED)
    can_repair = (search.source == place) & xp.any(search.collapsed)
    wanted |= can_repair & (place == _REGRESSION) & _among(_REPAIRED)
    wanted |= can_repair & (place == _REPAIRED) & _among(_TWICE)
    return wanted & xp.isnan(search.table[:, 1])


def _consider(pilots: Pilots, search: _Search) -> _Search:
    """Try the next candidate. In a batch, that is the next that any run wants."""
    xp = pilots.xp
    is_wanted = xp.stack([pilots.control.anywhere(search.wanted[k]) for k in _ORDER])
    place = xp.asarray(_ORDER, xp.int32)[xp.argmax(is_wanted)]
    is_first, aims = place == _BOOTSTRAP, xp.asarray([own for _, *own in CANDIDATES])[place]
    surrogates, scale = _fitted(pilots, search, place)
    rules, memory = pilots.rules_for(surrogates, *aims)
    memory = xp.where(is_first, 0, memory)
    trial = try_out(pilots, rules, scale, xp.where(is_first, N_BOOTSTRAP_RUNS, N_RUNS), memory)
    bootstrap = chosen(xp, is_first, trial, search.bootstrap)
    estimate, variance, error = summary_of(pilots, trial)
    unreached = xp.where(is_first, 0, unreached_by(pilots, bootstrap, trial, scale, estimate))
    row = xp.stack([estimate, variance, error, floor_of(xp, trial.estimates, error), unreached])
    table = with_row(xp, search.table, place, row)
    scores = _scores(xp, table)[1]
    own = _Candidate(place, rules, scale, xp.where(is_first, 0, trial.mix), trial.covariance)
    best = chosen(xp, is_first | (scores[place] < scores[search.best.place]), own, search.best)
    # Later candidates are made from the regression, or from a repair of it that has helped.
    is_source = (place == _REGRESSION) | (
        (place >= _REPAIRED) & (scores[place] < scores[search.source])
    )
    fits = surrogates, scale, place, _collapsed(pilots, trial)
    after = _Search._make(
        [search.wanted, *chosen(xp, is_source, fits, search[1:5]), bootstrap, table, best]
    )
    after = after._replace(wanted=_still_wanted(xp, after, place, trial, memory))
    return chosen(xp, search.wanted[place], after, search)


def _finished(best: _Candidate, xp: Any) -> Rule:
    """Add the ordering to each rule, and turn its noise."""
    rules = best.rules._replace(view=view_of(best.rules.stiffness, best.covariance))
    return chosen(xp, best.place > 0, rotated(rules), rules)


def _check_size(pilots: Pilots, n_steps: int) -> None:
    width = pilots.size + pilots.n_steered
    if n_steps * width * max(width, 32) > GUARD.most_entries:
        raise NoPolicyError(
            f"twisting a state of size {pilots.size} with {pilots.n_steered} uniforms would take "
            f"too much memory over {n_steps:,} steps: use guided(model), or a shorter stretch of "
            "data"
        )


def _choose(pilots: Pilots) -> Policy:
    """Try the candidates in turn until one is good enough, and return the best."""
    xp, control, blank = pilots.xp, pilots.control, Trial.blank(pilots)
    usual = _among(_BOOTSTRAP, _REGRESSION, _FLATTENED, _ONE_STEP) | (
        _among(_LAPLACE) & pilots.is_smooth
    )
    none, natural = xp.int32(_BOOTSTRAP), xp.zeros(pilots.size)
    idle = Rule.idle_for(pilots.n_steps, pilots.size, pilots.n_steered, xp)
    fits = pilots.flat_surrogates(), natural, none, xp.zeros(pilots.n_steps, bool)
    table, best = (
        pilots.number(np.full((len(usual), 5), np.nan)),
        _Candidate(none, idle, natural, blank.mix, blank.covariance),
    )
    start = _Search(xp.asarray(usual), *fits, blank, table, best)
    *_, table, best = control.loop(
        lambda x: control.anywhere(x.wanted), partial(_consider, pilots), start
    )
    with np.errstate(all="ignore"):
        rules = _finished(best, xp)
        tried = table[:, 0], xp.sqrt(table[:, 1]), _scores(xp, table)[0]
    policy = Policy(rules, best.scale, best.place, pilots.y, best.mix, *tried)
    return jax.tree.map(pilots.number, policy)


def fit_policy(bound: Bound) -> Policy:
    """Fit a policy to a model at its params. It has a rule for each row of the data."""
    n_steps, control = len(bound.data), control_for(bound)
    bound = bound._replace(form=lower(without_proposal(bound.form)))
    if control is ON_HOST:
        _check_size(pilots := Pilots(bound.padded(), control), n_steps)
        return jax.device_put(_choose(pilots)._resized(n_steps))
    _check_size(pilots := Pilots(lax.stop_gradient(bound), control), n_steps)
    return lax.stop_gradient(_choose(pilots))
