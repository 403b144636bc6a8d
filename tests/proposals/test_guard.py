"""A part of the benchmarks' study of the guard against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from benchmarks.guard import errors
from benchmarks.twisting import BEARINGS
from tests.helpers import AR1, Y, runs


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["squares", "heavy tails"])
def test_no_estimate_is_far_too_high_and_twisting_does_no_harm(name):
    twisted, bootstrap = errors(name, range(40)).swapaxes(0, 1)
    assert twisted.max() < np.log(twisted.size) + 3  # by Markov's bound, with a chance of 95%
    assert np.median(np.abs(twisted)) < 1.2 * np.median(np.abs(bootstrap))


@pytest.mark.slow
def test_a_heavy_tail_behind_even_weights_is_found_in_tracking_by_bearings():
    @jax.jit
    def variance(model, y):
        keys = jax.random.split(jax.random.key(5), 96)
        return jax.lax.map(lambda key: sq.log_likelihood(key, model, y, 1024), keys).var()

    series = [sq.simulate(jax.random.key(seed), BEARINGS, 50)[1] for seed in range(16)]
    forms = [sq.twisted(BEARINGS, y) for y in series]
    gains = [variance(BEARINGS, y) / variance(x, y) for x, y in zip(forms, series, strict=True)]
    assert np.median(gains) > 8, gains
    methods = [form.policy.method for form in forms]
    assert methods.count("discounted regression") > 1.5 * methods.count("regression"), methods


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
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
