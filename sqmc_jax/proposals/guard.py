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
from sqmc_jax.proposals.chain import Chain
from sqmc_jax.proposals.laplace import fit_at_mode, flat_surrogates
from sqmc_jax.proposals.pilot import fit_by_pilots
from sqmc_jax.proposals.regulator import Rule, Surrogate, memory_of, rotated, rules_for, view_of
from sqmc_jax.proposals.trials import (
    EVEN,
    N_BOOTSTRAP_RUNS,
    N_RUNS,
    Trial,
    blank_trial,
    floor_of,
    summary_of,
    try_out,
    unreached_by,
)

# In the order tried: the name, the power of G that it aims at, and the weight of the future.
CANDIDATES = (
    ("bootstrap", 0.0, 0.0),
    ("laplace", 1.0, 1.0),
    ("regression", 1.0, 1.0),
    ("flattened regression", 0.7, 1.0),
    ("one-step regression", 1.0, 0.0),
    ("discounted regression", 1.0, 0.9),
)
# Places. The first and the last are tried after a doubtful candidate, and the last only then.
_REGRESSION, _ONE_STEP, _DISCOUNTED = 2, 4, 5
_CLEARLY_LESS = 0.5  # a score, over the bootstrap's
_NEARLY_EXACT = 2e-4  # the variance of a pilot's log-likelihood at which a Laplace fit is enough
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Return blank rows for the candidates that a pickled policy never heard of."""
        for name in ("log_likelihoods", "spreads", "losses"):
            rows = state[name]
            if np.ndim(rows) and (missing := len(CANDIDATES) - rows.shape[-1]):
                widths = [(0, 0)] * (rows.ndim - 1) + [(0, missing)]
                state[name] = jnp.pad(rows, widths, constant_values=jnp.nan)
        vars(self).update(state)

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


class _Search(NamedTuple):
    place: Array
    going: Array
    doubted: Array
    surrogates: Surrogate
    scale: Array
    bootstrap: Trial
    table: Array  # by candidate: estimate, variance, standard error, floor, unreached
    best: Policy

    @property
    def is_due(self) -> Array:
        """Whether the candidate at this place is wanted."""
        usual = self.going & (self.place < _DISCOUNTED)
        return usual | (self.doubted & ((self.place == _REGRESSION) | (self.place == _DISCOUNTED)))


def _scores(table: Array) -> tuple[Array, Array]:
    """Return each candidate's loss, and a guess of its mean squared error."""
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
        surrogates, scale = lax.switch((place == _REGRESSION) + 2 * (place == 1), ways)
        rules = rules_for(surrogates, jnp.array(powers)[place], jnp.array(foresights)[place])
        n_runs = jnp.where(place == 0, N_BOOTSTRAP_RUNS, N_RUNS)
        memory = jnp.where(place == 0, 0, memory_of(surrogates, rules))
        trial, mix = try_out(chain, rules, scale, n_runs, memory)
        doubted = search.doubted | (search.is_due & trial.is_doubtful(memory))
        bootstrap = jax.tree.map(lambda a, b: jnp.where(place == 0, a, b), trial, search.bootstrap)
        estimate, variance, error = summary_of(chain, trial)
        unreached = jnp.where(place == 0, 0, unreached_by(chain, bootstrap, trial, scale, estimate))
        row = jnp.stack([estimate, variance, error, floor_of(trial.estimates, error), unreached])
        table = search.table.at[place].set(jnp.where(search.is_due, row, jnp.nan))
        losses, scores = _scores(table)
        wins = search.is_due & ((place == 0) | (scores[place] < scores[best._choice.astype(int)]))
        rules = rules._replace(view=jax.vmap(view_of)(rules.stiffness, trial.covariance))
        new = dataclasses.replace(
            best, _rules=rules, _scale=scale, _choice=place.astype(float), mix=mix * (place > 0)
        )
        best = jax.tree.map(lambda a, b: jnp.where(wins, a, b), new, best)
        best = dataclasses.replace(
            best, log_likelihoods=table[:, 0], spreads=jnp.sqrt(table[:, 1]), losses=losses
        )
        unevenness = jnp.nanmean(trial.unevenness)
        even = jnp.where(place == 1, variance < _NEARLY_EXACT, unevenness < EVEN)
        enough = (best._choice > 0) & even & (losses[place] < 0.01)
        # To look one step ahead is a last resort, for when policies for all the data have failed.
        beaten = jnp.min(scores[1:]) < _CLEARLY_LESS * scores[0]
        enough |= (place == _ONE_STEP - 1) & beaten
        following = place + 1 + ((place == 0) & (not smooth))
        going = search.going & ~enough
        following = jnp.where(
            anywhere(going) | (place < _REGRESSION), following, jnp.maximum(following, _DISCOUNTED)
        )
        return _Search(following, going, doubted, surrogates, scale, bootstrap, table, best)

    surrogates, unknown = flat_surrogates(chain), jnp.full(len(CANDIDATES), jnp.nan)
    n_steps, zero = len(chain.steps.t), jnp.zeros(())
    idle = Rule.idle(chain.size, chain.n_steered)
    rules = jax.tree.map(lambda x: jnp.broadcast_to(x, (n_steps, *x.shape)), idle)
    policy = Policy(rules, natural, zero, None, zero, unknown, unknown, unknown)
    blank, table = blank_trial(chain), jnp.tile(unknown[:, None], 5)
    start = _Search(
        jnp.array(0), jnp.array(True), jnp.array(False), surrogates, natural, blank, table, policy
    )
    start = vary_like(start, (chain.params, chain.steps))
    policy = lax.while_loop(lambda search: anywhere(search.is_due), consider, start).best
    turned = jax.vmap(rotated)(policy._rules)
    rules = jax.tree.map(lambda a, b: jnp.where(policy._choice > 0, a, b), turned, policy._rules)
    return lax.stop_gradient(dataclasses.replace(policy, _rules=rules, _y=chain.steps.y))
