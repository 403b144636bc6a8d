"""Other libraries' distributions and samplers, as the manual uses them."""

import blackjax
import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, assert_mean, with_params

PAIRS = np.stack([Y, Y[::-1]], axis=1)


class OwnNormal:
    dim = 1

    def __init__(self, loc):
        self.loc = loc

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc)

    def from_uniform(self, u):
        return self.loc + jax.scipy.special.ndtri(u[0])


@pytest.mark.parametrize(
    ("theirs", "ours", "y"),
    [
        (
            lambda x: numpyro.Normal(x * jnp.ones(2)).to_event(1),
            lambda x: dist.Normal(x * jnp.ones(2)),
            PAIRS,
        ),
        (
            lambda x: distrax.Normal(x * jnp.ones(2), 1.0),
            lambda x: dist.Normal(x * jnp.ones(2)),
            PAIRS,
        ),
        (
            lambda x: numpyro.Categorical(logits=x * jnp.arange(3)),
            lambda x: dist.Categorical(logits=x * jnp.arange(3)),
            [0, None, 2],
        ),
        (OwnNormal, dist.Normal, Y[:, None]),
    ],
)
def test_other_laws_work_as_observations(theirs, ours, y):
    models = [AR1.replace(observation=lambda p, x, step, law=law: law(x)) for law in (theirs, ours)]
    found, expected = jax.jit(lambda: [sq.log_likelihood(KEY, model, y, 4) for model in models])()
    assert found == pytest.approx(float(expected), abs=1e-4)
    assert jax.eval_shape(lambda: sq.simulate(KEY, models[0], 3))[1].shape[0] == 3


@pytest.mark.slow
def test_numpyro_priors_bring_their_support():
    prior = {"mix": numpyro.Dirichlet(jnp.array([2.0, 3.0, 5.0])), "scale": numpyro.Gamma(3.0, 2.0)}
    model = with_params(AR1, mix=np.full(3, 1 / 3), scale=1.0)
    result = sq.pmmh(KEY, model, [None], 2, prior=prior, n_chains=16, progress=False)
    assert_mean(result.samples["mix"].mean(axis=1), [0.2, 0.3, 0.5])
    assert_mean(result.samples["scale"].mean(axis=1), 1.5)


@pytest.mark.slow
def test_the_likelihood_inside_blackjax():
    kernel = blackjax.additive_step_random_walk.build_kernel()

    def target(key):
        return lambda phi: sq.log_likelihood(key, with_params(AR1, phi=phi), Y, 4) - phi**2 / 2

    def step(state, key):
        move_key, filter_key = jax.random.split(key)
        state, _ = kernel(
            move_key, state, target(filter_key), blackjax.mcmc.random_walk.normal(0.7)
        )
        return state, state.position

    def chain(key):
        start = blackjax.additive_step_random_walk.init(jnp.array(0.5), target(key))
        return jax.lax.scan(step, start, jax.random.split(key, 3000))[1][200:].mean()

    grid = np.linspace(-3, 3, 301)
    exact = jax.vmap(lambda phi: sq.kalman_filter(with_params(AR1, phi=phi), Y).log_likelihood)(
        grid
    )
    weights = np.exp(np.asarray(exact, float)) * stats.norm.pdf(grid)
    assert_mean(jax.jit(jax.vmap(chain))(jax.random.split(KEY, 24)), weights @ grid / weights.sum())
