"""A value that its law cannot give has no density, and is named with its row before the run."""

import warnings

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pandas as pd
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfp

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.observation import log_observation
from tests.helpers import AR1, KEY

LAX = {"validate_args": False}
# A law of a positive number, a value that it can give, and one that it cannot.
CASES = {
    "negative count": (dist.Poisson, 0, -3),
    "fractional count": (lambda v: dist.NegativeBinomial2(v, 2.0), 75, 75.5),
    "too many": (lambda v: dist.Binomial(10, logits=v), 10, 11),
    "coin": (lambda v: dist.Bernoulli(logits=v), 1, 2),
    "category": (lambda v: dist.Categorical(logits=v * jnp.arange(3)), 2, 3),
    "log of zero": (dist.LogNormal, 1, 0),
    "share": (lambda v: dist.Beta(v, 2.0), 0.5, 50),
    "numpyro count": (lambda v: numpyro.Poisson(v, **LAX), 0, 0.5),
    "numpyro coin": (lambda v: numpyro.Bernoulli(logits=v, **LAX), 1, 2),
    "numpyro category": (lambda v: numpyro.Categorical(logits=v * jnp.arange(3), **LAX), 2, -1),
    "numpyro wait": (lambda v: numpyro.Exponential(v, **LAX), 0, -1),
    "numpyro half": (lambda v: numpyro.HalfNormal(v, **LAX), 0, -1),
    "distrax coin": (lambda v: distrax.Bernoulli(logits=v), 1, 0.5),
    "distrax category": (lambda v: distrax.Categorical(logits=v * jnp.arange(3)), 2, 1.5),
    "distrax gamma": (lambda v: distrax.Gamma(1.0, v), 1, -1),
    "tfp category": (lambda v: tfp.Categorical(probs=jnp.ones(3) / 3 + 0 * v), 2, 3),
    "tfp count": (tfp.Poisson, 2, 2.5),
}


def density(law, y):
    return log_observation(lambda *_: law, None, (), sq.Step(0, jnp.asarray(y, float), None, 1, 1))


@pytest.mark.parametrize("name", CASES)
def test_an_impossible_value_is_named_and_has_no_density(name):
    law, good, bad = CASES[name]
    model = AR1.replace(observation=lambda p, x, step: law(jnp.exp(x)))
    with warnings.catch_warnings(action="error"):
        bind(model, [good, None, good])
        assert np.isfinite(density(law(1.0), good))
    y = pd.Series([good, None, bad], pd.period_range("2024-01", periods=3, freq="M"), float)
    with pytest.warns(
        RuntimeWarning, match=rf"outside the support.*row 2 .2024-03., where y is {bad}"
    ):
        bind(model, y)
    assert density(law(1.0), bad) == -np.inf


def test_a_support_that_moves_with_the_state_is_kept_in_the_run():
    def estimate(law):
        model = AR1.replace(observation=lambda p, x, step: law(x - 1, x + 1))
        with warnings.catch_warnings(action="error"):
            return sq.log_likelihood(KEY, model, [2.0], 1024)

    exact = np.log((stats.norm.cdf(3) - stats.norm.cdf(1)) / 2)
    assert estimate(lambda *ends: numpyro.Uniform(*ends, **LAX)) == pytest.approx(exact, abs=0.02)
    growing = sq.StateSpaceModel(
        initial=lambda p, step: 1,
        transition=lambda p, x, step: x + 5,
        observation=lambda p, x, step: dist.Binomial(x, 0.5),
    )
    with warnings.catch_warnings(action="error"):
        bind(growing, [1, 4])


def test_an_angle_and_rounded_shares_keep_their_density():
    assert np.isfinite(density(numpyro.VonMises(0.0, 1.0, **LAX), 5.0))
    assert np.isfinite(density(numpyro.Dirichlet(jnp.ones(3), **LAX), [0.333] * 3))


@pytest.mark.parametrize(
    "law", [numpyro.Poisson, tfp.Poisson, lambda v: distrax.Categorical(probs=jnp.array([1, v]))]
)
def test_a_count_that_is_surely_zero_has_a_uniform_pit(law):
    model = sq.StateSpaceModel(
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: law(x),
    )
    pit = jax.jit(lambda key: sq.residuals(key, model, np.zeros(200), 2, filter=sq.smc).pit)(KEY)
    assert stats.kstest(pit, "uniform").pvalue > 1e-3
