"""A rule for one step, fitted inside the filter to its current particles and observation.

It depends only on the past and on fixed numbers, so the likelihood stays unbiased and a run can be
continued.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import norm, qmc

from sqmc_jax._support.numerics import vary_like
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud, move_particle_axis
from sqmc_jax.filtering.proposal import Aim
from sqmc_jax.kernels.gather import take
from sqmc_jax.proposals.chain import Chain, flat
from sqmc_jax.proposals.regression import fit_by_regression, sample_of, slopes_of_cost
from sqmc_jax.proposals.regulator import Rule, rotated, rule_for
from sqmc_jax.proposals.steering import Steering, steer

MIX = 1 / 16
_N_ROUNDS = 3


def _fixed_points(chain: Chain) -> tuple[Array, Array]:
    """Return levels that pick ancestors, and normal scores for their moves."""
    log_size = max(6, (5 * (chain.size + chain.n_steered)).bit_length())
    sobol = qmc.Sobol(max(*chain.dims, 1) + 1, seed=np.random.default_rng(0))
    points = sobol.random_base2(log_size)
    scores = norm.ppf(points[:, 1:].clip(1e-4, 1 - 1e-4))
    return jnp.asarray(points[:, 0], float), jnp.asarray(scores, float)


def one_step_aim(chain: Chain) -> Aim:
    """The aim of a guided filter. It keeps the model's own noise unless a rule beats that."""
    (levels, scores), idle = _fixed_points(chain), Rule.idle(chain.size, chain.n_steered)

    def rule_after(parents: tuple[Any, ...], step: Step) -> tuple[Rule, Array]:
        before = jax.vmap(flat)(parents) if parents else jnp.zeros((len(levels), chain.size))

        def weighed(rule: Rule, x_prev: Any, before: Array, e: Array) -> tuple[Array, Array, Array]:
            z, log_ratio = steer(rule, jnp.zeros(()), before, e[: chain.n_steered], jnp.ones(()))
            x = chain.move(chain.params, x_prev, jnp.concatenate([z, e[chain.n_steered :]]), step)
            log_weight = chain.log_potential(chain.params, x_prev, x, step) + log_ratio
            return z, flat(x), jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf)

        def one_round(number: Array, carry: Any) -> Any:
            rule, best, best_merit, found = carry
            each = jax.vmap(weighed, (None, 0, 0, 0))
            z, after, log_weights = each(rule, parents, before, scores)
            # High if the weights are even, and lower for a rule that has lost a mode.
            top = jnp.max(log_weights)
            weights = jnp.exp(log_weights - top)
            merit = top + 3 * jnp.log(jnp.sum(weights)) - jnp.log(jnp.sum(weights**2))
            wins = merit > best_merit + 0.02 * (found == 0)
            best, best_merit, found = jax.tree.map(
                lambda a, b: jnp.where(wins, a, b), (rule, merit, number), (best, best_merit, found)
            )
            moves = before, z, after, slopes_of_cost(chain, not parents, step, before, after)
            local = fit_by_regression(
                sample_of(chain, None, chain.dims[len(parents)], *moves, log_weights)
            )
            return rule_for(local, idle.pull, idle.stiffness)[0], best, best_merit, found

        start = idle, idle, jnp.array(-jnp.inf, float), jnp.array(0)
        start = vary_like(start, (before, step, chain.params))
        _, best, _, found = lax.fori_loop(0, _N_ROUNDS, one_round, start)
        rule = jax.tree.map(lambda a, b: jnp.where(found > 0, a, b), rotated(best), idle)
        return rule, MIX * (found > 0)

    def aim(cloud: Cloud | None, step: Step) -> tuple[Any, Steering]:
        parents: tuple[Any, ...] = ()
        if cloud is not None:
            ends = jnp.cumsum(lax.stop_gradient(cloud.weights))
            index = jnp.searchsorted(ends, levels * ends[-1], method="scan_unrolled")
            parents = (move_particle_axis(take(cloud.particles.x, index), -1, 0),)
        rule, mix = lax.stop_gradient(rule_after(*lax.stop_gradient((parents, step))))
        return cloud, Steering(chain.model.params, rule, None, mix.astype(float))

    return aim
