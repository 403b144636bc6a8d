"""Trying a policy on pilot runs, and what those show of its variance and of what it misses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import vary_like
from sqmc_jax.proposals.chain import Chain, on_scale
from sqmc_jax.proposals.pilot import pilot_size, run_pilot
from sqmc_jax.proposals.regulator import Rule

N_RUNS, N_BOOTSTRAP_RUNS, _N_DOUBTFUL_RUNS, _N_PATHS = 3, 6, 32, 8
EVEN = 0.05  # a relative variance of a step's weights, below which no other policy could gain much
_ADDS_UP = 1.2  # the sd of a step's log-weights, times the steps over which it may add up
_MAX_MIX = 0.1
_FAR = 7.0  # standard deviations


class Trial(NamedTuple):
    """What a candidate's pilot runs showed: one entry for each run, and its clouds' moments."""

    estimates: Array
    unevenness: Array
    paths: Array
    mean: Array
    covariance: Array

    def is_doubtful(self, memory: Array) -> Array:
        """Tell whether weights that look even may hide a heavy tail.

        A particle that stays where the policy fits badly gains weight at step after step.
        """
        unevenness = jnp.nanmean(self.unevenness)
        return (unevenness < EVEN) & (unevenness * memory**2 > _ADDS_UP**2)


def blank_trial(chain: Chain) -> Trial:
    n_steps, size = len(chain.steps.t), chain.size
    blank = jnp.full(_N_DOUBTFUL_RUNS, jnp.nan)
    paths = jnp.zeros((N_BOOTSTRAP_RUNS, n_steps, _N_PATHS, size))
    return Trial(blank, blank, paths, jnp.zeros((n_steps, size)), jnp.zeros((n_steps, size, size)))


def try_out(
    chain: Chain, rules: Rule, scale: Array, n_runs: Array, memory: Array
) -> tuple[Trial, Array]:
    """Return the trial, and the mix: each run mixes in as much as the last one's weights call for.

    A doubtful policy gets many more runs, as few would not show its variance.
    """
    n = pilot_size(chain)

    def goes_on(carry: tuple[Array, Trial, Array]) -> Array:
        return (carry[0] < n_runs) | ((carry[0] < _N_DOUBTFUL_RUNS) & carry[1].is_doubtful(memory))

    def one_run(carry: tuple[Array, Trial, Array]) -> tuple[Array, Trial, Array]:
        k, trial, mix = carry
        result, states = run_pilot(chain, 100 + k, rules, scale, mix, temper=False)
        history: Any = result.history
        ends = jnp.cumsum(result.state.weights)
        levels = ends[-1] * (jnp.arange(_N_PATHS)[:, None] + 0.5) / _N_PATHS
        last = jnp.sum(ends < levels, axis=1, dtype=jnp.int32)
        _, lines = lax.scan(lambda i, up: (up[i], i), last, history.ancestors, reverse=True)
        weights = jnp.exp(history.log_weights)[..., None]
        features = jnp.where(weights > 0, on_scale(states, scale), 0)
        mean = jnp.sum(weights * features, axis=1)
        centred = features - mean[:, None]
        covariance = (weights * centred).mT @ centred
        unevenness = jnp.mean(n / jnp.maximum(result.ess, 1) - 1)
        # The moments are pooled over the runs so far.
        share, apart = 1 / (k + 1), mean - trial.mean
        trial = Trial(
            trial.estimates.at[k].set(result.log_likelihood),
            trial.unevenness.at[k].set(unevenness),
            trial.paths.at[k].set(
                jnp.take_along_axis(states, lines[..., None], axis=1), mode="drop"
            ),
            trial.mean + share * apart,
            share * covariance
            + (1 - share) * (trial.covariance + share * apart[:, None] * apart[..., None]),
        )
        return k + 1, trial, jnp.clip(unevenness / 4, 0, _MAX_MIX) * (unevenness > 1e-4)

    first = jnp.zeros((), int), blank_trial(chain), jnp.zeros(())
    return lax.while_loop(goes_on, one_run, vary_like(first, (rules, chain.params, chain.steps)))[
        1:
    ]


def summary_of(chain: Chain, trial: Trial) -> tuple[Array, Array, Array]:
    """The estimate of a trial, the variance of one run, and the estimate's standard error."""
    count = jnp.sum(~jnp.isnan(trial.unevenness))
    known = jnp.where(jnp.isnan(trial.estimates), -jnp.inf, trial.estimates)
    estimate = jax.nn.logsumexp(known) - jnp.log(count)
    by_weights = jnp.nanmean(trial.unevenness) * len(trial.mean) / pilot_size(chain)
    # So few runs tell the variance only when it is far above what the weights suggest.
    variance = jnp.maximum(by_weights, jnp.nanvar(trial.estimates - estimate, ddof=1) / 3)
    variance = jnp.where(jnp.any(trial.estimates == -jnp.inf) | jnp.isnan(variance), 1e30, variance)
    return estimate, variance, jnp.sqrt(variance / count)


def floor_of(estimates: Array, error: Array) -> Array:
    """Return a log-likelihood that the truth is all but sure to reach, from a trial's runs.

    The best run may be luck, so it counts only by Markov's bound: an unbiased estimate is above
    the truth by c with a chance under exp(-c). That bound also caps what the others are allowed.
    """
    known = jnp.where(jnp.isnan(estimates), -jnp.inf, estimates)
    others = jnp.where(jnp.arange(len(known)) == jnp.argmax(known), -jnp.inf, known)
    n_others = jnp.maximum(jnp.sum(~jnp.isnan(estimates)) - 1, 1)
    estimate = jax.nn.logsumexp(others) - jnp.log(n_others)
    return jnp.maximum(estimate - 4 * jnp.minimum(error, 1), jnp.max(known) - 10)


def unreached_by(
    chain: Chain, bootstrap: Trial, trial: Trial, scale: Array, estimate: Array
) -> Array:
    """Return the log-likelihood of the bootstrap's paths that stray far from a trial's clouds."""
    sd = jnp.sqrt(jnp.diagonal(trial.covariance, axis1=1, axis2=2))
    reach = _FAR * sd + 1e-4 * jnp.abs(trial.mean) + chain.is_count
    far = jnp.abs(on_scale(bootstrap.paths, scale) - trial.mean[:, None]) > reach[:, None]
    shares = jnp.mean(jnp.any(far, axis=(1, 3)), axis=1)
    missed = bootstrap.estimates[: len(shares)] - estimate + jnp.log(shares / len(shares))
    return jnp.logaddexp(0, jax.nn.logsumexp(missed))
