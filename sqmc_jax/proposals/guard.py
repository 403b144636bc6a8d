"""Choosing a policy. A bad one is unbiased but wrong in nearly every run, often consistently.

So each candidate is tried on pilot runs and judged by its estimate as well as its sd. An unbiased
estimate is seldom far above the truth, so whatever lies clearly below another has missed something.
A missed mode may be too small a loss to see that way, so the bootstrap filter's paths are checked
too: those that lie far outside a candidate's particles are likelihood that it cannot reach.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.numerics import anywhere, vary_like
from sqmc_jax.filtering.score import is_lack_of_gradient
from sqmc_jax.proposals.chain import Chain, on_scale
from sqmc_jax.proposals.laplace import fit_at_mode, flat_surrogates
from sqmc_jax.proposals.pilot import fit_by_pilots, pilot_size, run_pilot
from sqmc_jax.proposals.regulator import Rule, Surrogate, rotated, rules_for, view_of

# In the order tried: the name, the power of G that it aims at, and the weight of the future.
CANDIDATES = (
    ("bootstrap", 0.0, 0.0),
    ("laplace", 1.0, 1.0),
    ("regression", 1.0, 1.0),
    ("flattened regression", 0.7, 1.0),
    ("one-step regression", 1.0, 0.0),
)
_N_RUNS, _N_BOOTSTRAP_RUNS, _N_PATHS = 3, 6, 8
# The search stops at a Laplace fit with this variance of a pilot's log-likelihood, or at a
# regression with this relative variance of a step's weights.
_NEARLY_EXACT, _EVEN = 2e-4, 0.05
_MAX_MIX = 0.1
_FAR = 7.0  # standard deviations
_MAX_ENTRIES = 2**24


class NoPolicyError(TypeError, ValueError):
    """A model is too large to twist, or of a kind that cannot be."""


def is_lack_of_policy(error: Exception) -> bool:
    """Tell whether an error says that a model cannot be twisted, and not that it is at fault."""
    return isinstance(error, NoPolicyError) or is_lack_of_gradient(error)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Policy:
    """A fitted policy. It prints what was tried.

    Attributes:
        method: The name of the candidate that was chosen.
        mix: The share of particles that move by the model's own noise.
        log_likelihoods: For each candidate, the estimate by its pilot runs; NaN if not tried.
        spreads: Their standard deviation.
        losses: How much log-likelihood each seemed to miss.
    """

    _rules: Rule
    _scale: Array
    _choice: Array
    _y: Any
    mix: Array
    log_likelihoods: Array
    spreads: Array
    losses: Array

    @property
    def method(self) -> str:
        return CANDIDATES[int(self._choice)][0]

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self._choice):
            return "Policy(...)"
        lines = [f"{self.method}, with a share of {self.mix:.2g} moving by the model's own noise"]
        lines.append(f"{'pilot runs':22}{'log-likelihood':>16}{'sd':>10}{'loss':>10}")
        for (name, *_), *row in zip(
            CANDIDATES, self.log_likelihoods, self.spreads, self.losses, strict=True
        ):
            if not np.isnan(row[0]):
                lines.append(f"{name:22}{row[0]:16.2f}{row[1]:10.2g}{row[2]:10.2g}")
        return "\n".join(lines)


class _Trial(NamedTuple):
    """What a candidate's pilot runs showed: one entry for each run, and its clouds' moments."""

    estimates: Array
    unevenness: Array
    paths: Array
    mean: Array
    covariance: Array


def _blank_trial(chain: Chain) -> _Trial:
    n_steps, size = len(chain.steps.t), chain.size
    blank = jnp.full(_N_BOOTSTRAP_RUNS, jnp.nan)
    paths = jnp.zeros((_N_BOOTSTRAP_RUNS, n_steps, _N_PATHS, size))
    return _Trial(blank, blank, paths, jnp.zeros((n_steps, size)), jnp.zeros((n_steps, size, size)))


def _try(chain: Chain, rules: Rule, scale: Array, n_runs: Array) -> tuple[_Trial, Array]:
    """Give the trial, and the mix: each run mixes in as much as the last one's weights call for."""
    n = pilot_size(chain)

    def one_run(k: Array, carry: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
        trial, mix = carry
        result, states = run_pilot(chain, 100 + k, rules, scale, mix, temper=False)
        history: Any = result.history
        ends = jnp.cumsum(result.state.weights)
        marks = ends[-1] * (jnp.arange(_N_PATHS)[:, None] + 0.5) / _N_PATHS
        last = jnp.sum(ends < marks, axis=1, dtype=jnp.int32)
        _, lines = lax.scan(lambda i, up: (up[i], i), last, history.ancestors, reverse=True)
        weights = jnp.exp(history.log_weights)[..., None]
        features = jnp.where(weights > 0, on_scale(states, scale), 0)
        mean = jnp.sum(weights * features, axis=1)
        centred = features - mean[:, None]
        covariance = (weights * centred).mT @ centred
        unevenness = jnp.mean(n / jnp.maximum(result.ess, 1) - 1)
        # The moments are pooled over the runs so far.
        share, apart = 1 / (k + 1), mean - trial.mean
        trial = _Trial(
            trial.estimates.at[k].set(result.log_likelihood),
            trial.unevenness.at[k].set(unevenness),
            trial.paths.at[k].set(jnp.take_along_axis(states, lines[..., None], axis=1)),
            trial.mean + share * apart,
            share * covariance
            + (1 - share) * (trial.covariance + share * apart[:, None] * apart[..., None]),
        )
        return trial, jnp.clip(unevenness / 4, 0, _MAX_MIX) * (unevenness > 1e-4)

    start = _blank_trial(chain)
    first = vary_like((start, jnp.zeros(())), (rules, chain.params, chain.steps))
    return lax.fori_loop(0, n_runs, one_run, first)


def _summary(chain: Chain, trial: _Trial) -> tuple[Array, Array, Array]:
    """Give the estimate of a trial, the variance of one run, and the estimate's standard error."""
    count = jnp.sum(~jnp.isnan(trial.unevenness))
    known = jnp.where(jnp.isnan(trial.estimates), -jnp.inf, trial.estimates)
    estimate = jax.nn.logsumexp(known) - jnp.log(count)
    by_weights = jnp.nanmean(trial.unevenness) * len(trial.mean) / pilot_size(chain)
    # So few runs tell the variance only when it is far above what the weights suggest.
    variance = jnp.maximum(by_weights, jnp.nanvar(trial.estimates - estimate, ddof=1) / 3)
    variance = jnp.where(jnp.any(trial.estimates == -jnp.inf) | jnp.isnan(variance), 1e30, variance)
    return estimate, variance, jnp.sqrt(variance / count)


def _floor(estimates: Array, error: Array) -> Array:
    """Give a log-likelihood that the truth is all but sure to reach, from a trial's runs.

    The best run may be luck, so it counts only by Markov's bound: an unbiased estimate is above
    the truth by c with a chance under exp(-c). That bound also caps what the others are allowed.
    """
    known = jnp.where(jnp.isnan(estimates), -jnp.inf, estimates)
    others = jnp.where(jnp.arange(len(known)) == jnp.argmax(known), -jnp.inf, known)
    n_others = jnp.maximum(jnp.sum(~jnp.isnan(estimates)) - 1, 1)
    estimate = jax.nn.logsumexp(others) - jnp.log(n_others)
    return jnp.maximum(estimate - 4 * jnp.minimum(error, 1), jnp.max(known) - 10)


def _unreached(
    chain: Chain, bootstrap: _Trial, trial: _Trial, scale: Array, estimate: Array
) -> Array:
    """Give the log-likelihood of the bootstrap's paths that stray far from a trial's clouds."""
    sd = jnp.sqrt(jnp.diagonal(trial.covariance, axis1=1, axis2=2))
    reach = _FAR * sd + 1e-4 * jnp.abs(trial.mean) + chain.is_count
    far = jnp.abs(on_scale(bootstrap.paths, scale) - trial.mean[:, None]) > reach[:, None]
    shares = jnp.mean(jnp.any(far, axis=(1, 3)), axis=1)
    missed = bootstrap.estimates - estimate + jnp.log(shares / len(shares))
    return jnp.logaddexp(0, jax.nn.logsumexp(missed))


class _Search(NamedTuple):
    place: Array
    going: Array
    surrogates: Surrogate
    scale: Array
    bootstrap: _Trial
    table: Array  # by candidate: estimate, variance, standard error, floor, unreached
    best: Policy


def _scores(table: Array) -> tuple[Array, Array]:
    """Give each candidate's loss, and a guess of its mean squared error."""
    estimate, variance, error, floor, unreached = table.T
    loss = jnp.maximum(jnp.nanmax(floor) - estimate - 2 * error, 0) + jnp.nan_to_num(unreached)
    # More particles shrink the variance but not the loss. A near tie goes to the bootstrap.
    score = variance.at[0].multiply(0.5) + 100 * loss**2
    return loss, jnp.where(jnp.isnan(score), jnp.inf, score)


def _check_size(chain: Chain) -> None:
    n_steps = len(chain.steps.t)
    width = chain.size + chain.n_steered
    if n_steps * width * max(width, 32) > _MAX_ENTRIES:
        raise NoPolicyError(
            f"twisting a state of size {chain.size} with {chain.n_steered} uniforms would take too "
            f"much memory over {n_steps:,} steps: use guided(model), or a shorter stretch of data"
        )


def _has_derivatives(chain: Chain) -> bool:
    """Tell whether the move has forward derivatives, which counts and custom rules bar."""
    step, x = jax.tree.map(lambda v: v[0], chain.steps), chain.unflat(jnp.zeros(chain.size))

    def cost(z: Array) -> Array:
        new = chain.move(chain.params, (chain.move(chain.params, (), z, step),), z, step)
        return chain.log_potential(chain.params, (x,), new, step)

    try:
        z = jnp.zeros(chain.n_steered)
        return not chain.has_counts and bool(jax.eval_shape(jax.jacfwd(cost), z))
    except TypeError:
        return False


def find_policy(chain: Chain) -> Policy:
    """Try the candidates in turn until one is good enough, and give the best."""
    _check_size(chain)
    _, powers, foresights = zip(*CANDIDATES, strict=True)
    smooth, natural = _has_derivatives(chain), jnp.zeros(chain.size)

    def consider(search: _Search) -> _Search:
        place, best = search.place, search.best
        ways = [lambda: (search.surrogates, search.scale), lambda: fit_by_pilots(chain)]
        ways += [lambda: (fit_at_mode(chain), natural)] * smooth
        surrogates, scale = lax.switch((place == 2) + 2 * (place == 1), ways)
        rules = rules_for(surrogates, jnp.array(powers)[place], jnp.array(foresights)[place])
        trial, mix = _try(chain, rules, scale, jnp.where(place == 0, _N_BOOTSTRAP_RUNS, _N_RUNS))
        bootstrap = jax.tree.map(lambda a, b: jnp.where(place == 0, a, b), trial, search.bootstrap)
        estimate, variance, error = _summary(chain, trial)
        unreached = jnp.where(place == 0, 0, _unreached(chain, bootstrap, trial, scale, estimate))
        row = jnp.stack([estimate, variance, error, _floor(trial.estimates, error), unreached])
        table = search.table.at[place].set(jnp.where(search.going, row, jnp.nan))
        losses, scores = _scores(table)
        wins = search.going & ((place == 0) | (scores[place] < scores[best._choice.astype(int)]))
        rules = rules._replace(view=jax.vmap(view_of)(rules.stiffness, trial.covariance))
        new = dataclasses.replace(
            best, _rules=rules, _scale=scale, _choice=place.astype(float), mix=mix * (place > 0)
        )
        best = jax.tree.map(lambda a, b: jnp.where(wins, a, b), new, best)
        best = dataclasses.replace(
            best, log_likelihoods=table[:, 0], spreads=jnp.sqrt(table[:, 1]), losses=losses
        )
        unevenness = jnp.nanmean(trial.unevenness)
        even = jnp.where(place == 1, variance < _NEARLY_EXACT, unevenness < _EVEN)
        enough = (best._choice > 0) & even & (losses[place] < 0.01)
        following = place + 1 + ((place == 0) & (not smooth))
        return _Search(following, search.going & ~enough, surrogates, scale, bootstrap, table, best)

    surrogates, unknown = flat_surrogates(chain), jnp.full(len(CANDIDATES), jnp.nan)
    n_steps, zero = len(chain.steps.t), jnp.zeros(())
    idle = Rule.idle(chain.size, chain.n_steered)
    rules = jax.tree.map(lambda x: jnp.broadcast_to(x, (n_steps, *x.shape)), idle)
    policy = Policy(rules, natural, zero, None, zero, unknown, unknown, unknown)
    blank, table = _blank_trial(chain), jnp.tile(unknown[:, None], 5)
    start = _Search(jnp.array(0), jnp.array(True), surrogates, natural, blank, table, policy)
    start = vary_like(start, (chain.params, chain.steps))
    policy = lax.while_loop(
        lambda s: (s.place < len(CANDIDATES)) & anywhere(s.going), consider, start
    ).best
    turned = jax.vmap(rotated)(policy._rules)
    rules = jax.tree.map(lambda a, b: jnp.where(policy._choice > 0, a, b), turned, policy._rules)
    return lax.stop_gradient(dataclasses.replace(policy, _rules=rules, _y=chain.steps.y))
