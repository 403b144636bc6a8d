"""Tempering: the filter on the geometric bridge prior(x) L(x)^γ, as γ goes from 0 to 1.

Each step reweighs the particles by the next power of the likelihood L, resamples, and moves
them by Metropolis steps that read their noise and their coin from the step's uniforms. The
temperatures and proposals come from a separate pilot run, so the evidence is unbiased.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sqmc_jax._support import checks
from sqmc_jax._support.aliases import Law, Numbers, PyTree
from sqmc_jax._support.compiling import remembered, standard_promotion
from sqmc_jax._support.numerics import is_float, matmul
from sqmc_jax._support.printing import outline
from sqmc_jax.data.aliases import Prior
from sqmc_jax.data.series import Data
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.composite import as_sampler, log_density
from sqmc_jax.filtering.randomness import Purpose, side_key
from sqmc_jax.filters.functions import sqmc
from sqmc_jax.filters.wrappers import FilterLike, as_filter
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function
from sqmc_jax.inference.sequential.moves import moments_of, next_power
from sqmc_jax.kernels.normal import normal_quantile


@dataclasses.dataclass(frozen=True)
class TemperingSettings:
    """How the pilot chooses the temperatures and the proposals.

    Attributes:
        n_particles: The pilot's.
        least_particles: An effective number of those that gets a warning.
        ess_share: The share of the effective sample size that a step keeps,
        max_temperatures: in at most so many.
        acceptance: The rate that the random walk aims at, between the best in one dimension and in
            many.
    """

    n_particles: int = 1024
    least_particles: int = 10
    ess_share: float = 0.7
    max_temperatures: int = 1000
    acceptance: float = 0.35


TEMPERING = TemperingSettings()


class Schedule(NamedTuple):
    """The `temperatures`, from 0 to 1, and a Cholesky factor of the `proposals` at each."""

    temperatures: Any
    proposals: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class TemperingResult:
    """A weighted sample from the posterior.

    Attributes:
        particles: Shaped like a draw from the prior, with particles on a new first axis.
        weights: Their normalised weights.
        mean: The posterior mean.
        variance: The posterior variance of each component.
        log_evidence: The log of an unbiased estimate of the prior mean of the likelihood.
        schedule: Pass it as `schedule` to run again without a pilot, also under `jit`.

    Example:
        >>> from sqmc_jax import dist
        >>> found = temper(jax.random.key(0), dist.Normal(), dist.Normal().log_prob, 1024)
        >>> round(float(found.variance), 1)  # the product of two standard normal densities
        0.5
    """

    particles: PyTree
    weights: Array
    mean: PyTree
    variance: PyTree
    log_evidence: Array
    schedule: Schedule

    def __repr__(self) -> str:
        return outline(self)


class _Walker(NamedTuple):
    x: Any
    log_prior: Array
    log_likelihood: Array
    acceptance: Array


@remembered
def _bridge(given: Any, log_likelihood: Function, n_moves: int) -> FeynmanKac:
    prior = as_sampler("prior", given)
    example = jax.eval_shape(prior.from_uniform, jnp.full(prior.dim, 0.5))
    if not all(map(is_float, jax.tree.leaves(example))):
        raise TypeError("prior must be continuous: the moves are a random walk")
    size = sum(leaf.size for leaf in jax.tree.leaves(example))

    def evaluate(x: Any) -> _Walker:
        value = jnp.asarray(log_likelihood(x), float)
        if value.ndim:
            raise ValueError(f"log_likelihood must return a scalar, got shape {value.shape}")
        return _Walker(x, log_density(prior, x), value, jnp.zeros(()))

    def transition(p: Any, walker: _Walker, u: Array, step: Step) -> _Walker:
        temperature, proposal = step.inputs["temperature"], step.inputs["proposal"]

        def move(now: _Walker, u: Array) -> tuple[_Walker, Array]:
            flat, unravel = ravel_pytree(now.x)
            new = evaluate(unravel(flat + matmul(proposal, normal_quantile(u[:size]))))
            gain = temperature * (new.log_likelihood - now.log_likelihood)
            log_ratio = new.log_prior - now.log_prior + gain
            possible = jnp.isfinite(new.log_prior + new.log_likelihood)
            accept = (jnp.log(u[size]) < log_ratio) & possible
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, now), accept

        walker, accepted = lax.scan(move, walker, u.reshape(n_moves, size + 1))
        return walker._replace(acceptance=jnp.mean(accepted, dtype=u.dtype))

    def tilt(p: Any, walker: _Walker, step: Step) -> Array:
        return step.inputs["rise"] * walker.log_likelihood

    return FeynmanKac(
        initial=lambda p, u, step: evaluate(prior.from_uniform(u)),
        transition=transition,
        log_potential=lambda p, before, after, step: tilt(p, before, step),
        log_lookahead=tilt,
        initial_dim=prior.dim,
        transition_dim=n_moves * (size + 1),
        reduce=lambda p, walker: walker.x,
        report=lambda p, walker: walker.x,
        gradient="pathwise",
    )


def _reweighed(weights: np.ndarray, values: np.ndarray, rise: float) -> np.ndarray:
    weights = weights * np.exp(rise * (values - values.max()))
    return weights / weights.sum()


def _pilot(key: Array, bridge: FeynmanKac, size: int, given: np.ndarray | None) -> Schedule:
    """Cross the bridge a step at a time, choosing each step from the particles before it."""

    def run(temperature: float, rise: float, proposal: np.ndarray, state: Any) -> Any:
        data = Data(1, {"temperature": [temperature], "rise": [rise], "proposal": proposal[None]})
        return sqmc(key, bridge, data, TEMPERING.n_particles, state=state).state

    temperatures, proposals, scale = [0.0], [np.zeros((size, size))], 2.38 / math.sqrt(size)
    state = run(0.0, 0.0, proposals[0], None)
    while (temperature := temperatures[-1]) < 1:
        x, _, values, _ = jax.tree.map(lambda leaf: np.asarray(leaf, float), state.particles)
        alive = np.isfinite(values) & (np.asarray(state.weights) > 0)
        if not alive.any():
            raise ValueError(
                "log_likelihood is not finite at any of the pilot's draws from the prior"
            )
        if given is None and len(temperatures) == TEMPERING.max_temperatures:
            raise ValueError(
                f"the pilot needs over {TEMPERING.max_temperatures} temperatures: give a schedule"
            )
        values = values[alive]
        weights = _reweighed(np.asarray(state.weights, float)[alive], values, 0)
        if given is None:
            with np.errstate(divide="ignore"):
                rise = next_power(np.log(weights), values, 1 - temperature, TEMPERING.ess_share)
            following = 1.0 if rise == 1 - temperature else temperature + rise
        else:
            following = given[len(temperatures)]
        flat = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(x)])[alive]
        weights = _reweighed(weights, values, following - temperature)
        if (left := 1 / (weights @ weights)) < TEMPERING.least_particles:
            checks.warn(
                f"the step to temperature {following:.3g} leaves about {left:.0f} of the pilot's "
                f"{TEMPERING.n_particles:,} particles, so the result may miss the posterior: use a "
                "finer schedule, or a narrower prior"
            )
        covariance = moments_of(flat, weights)[1] + np.diag(1e-6 * flat.var(axis=0))
        temperatures.append(following)
        proposals.append(scale * np.linalg.cholesky(covariance))
        state = run(following, following - temperature, proposals[-1], state)
        scale *= math.exp(2 * (float(state.particles.acceptance.mean()) - TEMPERING.acceptance))
    return Schedule(np.array(temperatures), np.stack(proposals))


def _check_temperatures(schedule: Any) -> np.ndarray:
    temperatures = np.asarray(schedule, float)
    if temperatures.ndim == 1 and temperatures.size and temperatures[0] != 0:
        temperatures = np.append(0.0, temperatures)
    if (
        temperatures.ndim != 1
        or temperatures.size < 2
        or temperatures[-1] != 1
        or not (np.diff(temperatures) > 0).all()
    ):
        raise ValueError(f"schedule must increase strictly from 0 to 1, got {schedule}")
    return temperatures


@standard_promotion
def temper(
    key: Array,
    prior: Law | Prior,
    log_likelihood: Function,
    n_particles: int,
    *,
    schedule: Schedule | Numbers | None = None,
    n_moves: int = 5,
    filter: FilterLike = sqmc,
) -> TemperingResult:
    r"""Sample a posterior, even one with several modes, and estimate its evidence.

    The particles go through the laws $\pi_\lambda \propto \mathrm{prior} \times L^\lambda$, for
    temperatures λ from 0 to 1.

    Args:
        key: A JAX key.
        prior: A continuous distribution with an inverse CDF, or a dict of them.
        log_likelihood: A function of one draw. For a target π, give log π less the log-prior.
        n_particles: N.
        schedule: The temperatures, or the `schedule` of an earlier result. Except with the
            latter a pilot run tunes the proposals; by default it picks the temperatures too.
        n_moves: The Metropolis steps at each temperature.
        filter: `sqmc`, `smc` or a `Filter`.

    Returns:
        A `TemperingResult`.

    Example:
        >>> from sqmc_jax import dist
        >>> found = temper(jax.random.key(0), dist.Normal(), dist.Normal().log_prob, 1024)
        >>> round(float(found.log_evidence), 1)
        -1.3

    References:
        Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
    """
    filter = as_filter(filter)
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function, got {type(log_likelihood).__name__}")
    key, n_moves = checks.as_key(key), checks.check_count("n_moves", n_moves)
    checks.check_count("n_particles", n_particles, maximum=checks.MAX_PARTICLES)
    bridge = _bridge(prior, log_likelihood, n_moves)
    if not isinstance(schedule, Schedule):
        pilot_key = side_key(key, Purpose.PILOT)
        if not checks.is_concrete(pilot_key):
            raise TypeError(
                "the pilot cannot run under jit or vmap: pass an earlier result's schedule"
            )
        given = None if schedule is None else _check_temperatures(schedule)
        schedule = _pilot(pilot_key, bridge, (bridge.transition_dim or 0) // n_moves - 1, given)
    temperatures = jnp.asarray(schedule.temperatures)
    rises = jnp.diff(temperatures, prepend=0)
    inputs = {"temperature": temperatures, "rise": rises, "proposal": schedule.proposals}
    run = filter(key, bridge, Data(len(temperatures), inputs), n_particles)
    mean, variance = jax.tree.map(lambda series: series[-1], (run.mean, run.variance))
    state = run.state
    return TemperingResult(
        state.particles.x, state.weights, mean, variance, run.log_likelihood, schedule
    )
