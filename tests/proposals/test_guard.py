"""A part of the benchmarks' study of the guard against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from benchmarks.guard import errors
from tests.helpers import AR1, Y, runs


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["squares", "heavy tails"])
def test_no_estimate_is_far_too_high_and_twisting_does_no_harm(name):
    twisted, bootstrap = errors(name, range(40)).swapaxes(0, 1)
    assert twisted.max() < np.log(twisted.size) + 3  # by Markov's bound, with a chance of 95%
    assert np.median(np.abs(twisted)) < 1.2 * np.median(np.abs(bootstrap))


def test_a_wild_cost_to_go_cannot_swamp_the_potential():
    shapes = jax.eval_shape(lambda y: sq.twisted(AR1, y).policy, Y)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)
    ones, before_last = jnp.ones((len(Y), 1, 1)), (np.arange(len(Y)) < len(Y) - 1)[:, None]
    rules = blank._rules._replace(root=ones, inverse=ones, after=1e12 * before_last)
    rules = rules._replace(stiffness=ones * before_last[..., None])
    form = sq.twisted(AR1).replace(policy=type(blank)(**vars(blank) | {"_rules": rules, "_y": Y}))
    estimates = runs(lambda key: sq.log_likelihood(key, form, Y, 256, filter=sq.smc), 20)
    exact = float(sq.kalman_filter(AR1, Y).log_likelihood)
    assert abs(estimates.mean() - exact) < 4.5 * estimates.std() / np.sqrt(20) + 0.02
