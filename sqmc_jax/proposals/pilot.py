"""Small runs of the filter with fixed seeds, to fit a policy and to try it.

They never share randomness with the run that the policy will steer, so that run stays unbiased.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import unfused, vary_like
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.ancestors import Resampling
from sqmc_jax.filtering.cloud import Cloud
from sqmc_jax.filtering.proposal import Aimed
from sqmc_jax.filtering.randomness import Purpose, hashed_points, side_key
from sqmc_jax.filtering.record import Genealogy
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.proposals.chain import Chain, flat
from sqmc_jax.proposals.laplace import flat_surrogates
from sqmc_jax.proposals.regression import fit_by_regression, log_scales, tempered
from sqmc_jax.proposals.regulator import Rule, Surrogate, blend, rules_for
from sqmc_jax.proposals.steering import Steering, steered
from sqmc_jax.results import FilterResult

_N_PASSES = 6
_MAX_FUSED = 4  # steered uniforms


def pilot_key(number: Any) -> Array:
    """Return a fixed key."""
    root = jax.random.key(0x7515ED, impl="threefry2x32")
    return jax.random.fold_in(side_key(root, Purpose.PILOT), number)


def pilot_size(chain: Chain) -> int:
    """Return enough particles for a regression on the state and the noise."""
    return max(256, 64 * -(-(chain.size + chain.n_steered) // 12))


def rule_at(rules: Rule, t: Any) -> Rule:
    """Pick one step's rule. Slices that are fused into wide arithmetic keep it from vectorising."""

    def pick() -> Rule:
        row = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda x: row(x, t), rules)

    return unfused(pick) if rules.z0.shape[-1] > _MAX_FUSED else pick()


def run_pilot(
    chain: Chain, number: Any, rules: Rule, scale: Array, mix: Array, *, temper: bool
) -> tuple[FilterResult, Array]:
    """Return a plain filter's result under a policy, and its states as vectors, (T, N, size).

    Tempered weights keep the cloud alive while the policy is still poor, but bias the likelihood.
    """

    def aim(cloud: Cloud | None, step: Step) -> tuple[Any, Steering]:
        if cloud is not None and temper:
            log_weights = tempered(cloud.log_weights)
            weights = jnp.exp(log_weights)
            cloud = Cloud(cloud.particles, log_weights, weights, jnp.sum(weights))
        return cloud, Steering(chain.params, rule_at(rules, step.t), scale, mix)

    steering = Steering(chain.params, rule_at(rules, 0), scale, mix)
    parts = hashed_points, Resampling("systematic"), Genealogy(), Aimed(aim)
    prepared = steered(chain, chain.steps, steering, "noise")
    result: Any = Scan(pilot_size(chain), *parts).run(pilot_key(number), prepared)
    return result, jax.vmap(jax.vmap(flat))(result.history.particles.x)


def fit_by_pilots(chain: Chain) -> tuple[Surrogate, Array]:
    """Fit on a pilot run under the last fit's policy, again and again. Return also the scales."""

    def one_pass(number: Array, carry: tuple[Surrogate, Array]) -> tuple[Surrogate, Array]:
        surrogates, scale = carry
        rules = rules_for(surrogates)
        result, states = run_pilot(chain, number, rules, scale, jnp.zeros(()), temper=True)
        history: Any = result.history
        scale = lax.cond(
            number == 0, lambda: log_scales(chain, states, history.log_weights), lambda: scale
        )

        def at_step(
            first: bool, step: Step, before: Array, parents: Array, *rest: Array
        ) -> Surrogate:
            before = jnp.zeros_like(before) if first else before[parents]
            return fit_by_regression(chain, scale, first, step, before, *rest)

        moves = history.particles.kept, states, history.log_weights
        series = jnp.roll(states, 1, axis=0), history.ancestors, *moves
        floats = 16 * states.shape[1] * (chain.size + chain.n_steered)
        new = chain.at_each_step(at_step, *series, floats=floats)
        share = jnp.where(number < _N_PASSES // 2, 1, 0.5)
        return jax.vmap(blend, (0, 0, None))(surrogates, new, share), scale

    start = vary_like((flat_surrogates(chain), jnp.zeros(chain.size)), (chain.params, chain.steps))
    return lax.fori_loop(0, _N_PASSES, one_pass, start)
