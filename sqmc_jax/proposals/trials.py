"""Trying a policy on pilot runs, and what those show of its variance and of what it misses."""

from typing import Any, NamedTuple

from sqmc_jax._support.control import log_sum_exp, with_row
from sqmc_jax.proposals.chain import features
from sqmc_jax.proposals.pilot import N_PATHS, Pilots
from sqmc_jax.proposals.regulator import Rule

N_RUNS, N_BOOTSTRAP_RUNS, _N_DOUBTFUL_RUNS = 3, 6, 32
EVEN = 0.05  # a relative variance of a step's weights, below which no other policy could gain much
_ADDS_UP = 1.2  # the sd of a step's log-weights, times the steps over which it may add up
_MAX_MIX = 0.1
_FAR = 7.0  # standard deviations


class Trial(NamedTuple):
    """What a candidate's pilot runs showed.

    Attributes:
        estimates: Each run's, and then NaN.
        unevenness: The relative variance of a step's weights, as a mean over steps and runs.
        by_step: The same for each step.
        mean: That of each step's features over all the runs, beside their `covariance`.
        mix: The share of particles that the last run's weights call for to move unsteered.
    """

    n_runs: Any
    estimates: Any
    unevenness: Any
    by_step: Any
    paths: Any
    mean: Any
    covariance: Any
    mix: Any

    @classmethod
    def blank(cls, pilots: Pilots) -> "Trial":
        xp, n_steps, size = pilots.xp, pilots.n_steps, pilots.size
        paths = N_BOOTSTRAP_RUNS, n_steps, N_PATHS, size
        shapes = (), n_steps, paths, (n_steps, size), (n_steps, size, size), ()
        return cls(xp.int32(0), pilots.number([xp.nan] * _N_DOUBTFUL_RUNS), *map(xp.zeros, shapes))

    def is_doubtful(self, memory: Any) -> Any:
        """Tell whether weights that look even may hide a heavy tail.

        A particle that stays where the policy fits badly gains weight at step after step.
        """
        return (self.unevenness < EVEN) & (self.unevenness * memory**2 > _ADDS_UP**2)


def try_out(pilots: Pilots, rules: Rule, scale: Any, n_runs: Any, memory: Any) -> Trial:
    """Run a policy a few times. A doubtful one gets more, as few would not show its variance."""
    xp = pilots.xp

    def goes_on(trial: Trial) -> Any:
        return trial.n_runs < xp.where(trial.is_doubtful(memory), _N_DOUBTFUL_RUNS, n_runs)

    def one_run(trial: Trial) -> Trial:
        k = trial.n_runs
        run = pilots.run(100 + k, rules, scale, trial.mix, temper=False)
        unevenness = xp.sum(run.unevenness) / pilots.length
        share, apart = pilots.number(1 / (k + 1)), run.mean - trial.mean
        between = share * apart[:, None] * apart[..., None]
        return Trial(
            k + 1,
            with_row(xp, trial.estimates, k, run.estimate),
            trial.unevenness + share * (unevenness - trial.unevenness),
            trial.by_step + share * (run.unevenness - trial.by_step),
            with_row(xp, trial.paths, k, run.paths),
            trial.mean + share * apart,
            share * run.covariance + (1 - share) * (trial.covariance + between),
            xp.clip(unevenness / 4, 0, _MAX_MIX) * (unevenness > 1e-4),
        )

    return pilots.control.loop(goes_on, one_run, Trial.blank(pilots))


def summary_of(pilots: Pilots, trial: Trial) -> tuple[Any, Any, Any]:
    """Return a trial's estimate, the variance of one run, and the estimate's standard error."""
    xp, count = pilots.xp, trial.n_runs
    was_run = xp.arange(len(trial.estimates)) < count
    estimate = log_sum_exp(xp, xp.where(was_run, trial.estimates, -xp.inf)) - xp.log(count)
    apart = xp.where(was_run, trial.estimates - estimate, 0)
    by_runs = (xp.sum(apart**2) - xp.sum(apart) ** 2 / count) / (count - 1)
    # So few runs tell the variance only when it is far above what the weights suggest.
    variance = xp.maximum(trial.unevenness * pilots.length / pilots.n_particles, by_runs / 3)
    variance = xp.where(xp.isfinite(variance), xp.maximum(variance, 0), 1e30)
    return estimate, variance, xp.sqrt(variance / count)


def floor_of(xp: Any, estimates: Any, error: Any) -> Any:
    """Return a log-likelihood that the truth is all but sure to reach, from a trial's runs.

    The best run may be luck, so it counts only by Markov's bound: an unbiased estimate is above
    the truth by c with a chance under exp(-c). That bound also caps what the others are allowed.
    """
    known = xp.where(xp.isnan(estimates), -xp.inf, estimates)
    others = with_row(xp, known, xp.argmax(known), -xp.inf)
    n_others = xp.maximum(xp.sum(~xp.isnan(estimates)) - 1, 1)
    estimate = log_sum_exp(xp, others) - xp.log(n_others)
    return xp.maximum(estimate - 4 * xp.minimum(error, 1), xp.max(known) - 10)


def unreached_by(pilots: Pilots, bootstrap: Trial, trial: Trial, scale: Any, estimate: Any) -> Any:
    """Return the log-likelihood of the bootstrap's paths that stray far from a trial's clouds."""
    xp = pilots.xp
    sd = xp.sqrt(xp.diagonal(trial.covariance, axis1=1, axis2=2))
    reach = _FAR * sd + 1e-4 * xp.abs(trial.mean) + pilots.is_count
    far = xp.abs(features(xp, bootstrap.paths, scale) - trial.mean[:, None]) > reach[:, None]
    shares = xp.mean(xp.any(far, axis=(1, 3)), axis=1)
    missed = bootstrap.estimates[: len(shares)] - estimate + xp.log(shares / len(shares))
    return xp.logaddexp(0, log_sum_exp(xp, missed))
