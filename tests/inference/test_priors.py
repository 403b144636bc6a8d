"""A prior's support is respected whoever wrote it, or the prior is refused by name."""

import pickle

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from tensorflow_probability.substrates.jax import distributions as tfp

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.inference.target.parameters import Space
from tests.helpers import AR1, KEY, assert_mean, with_params


class OwnExponential:
    dim = 1

    def log_prob(self, x):
        return -x

    def from_uniform(self, u):
        return -jnp.log1p(-u[0])


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_chain_with_no_data_draws_from_the_prior():
    shares = jnp.array([2.0, 3.0, 5.0])
    prior = {
        "shares": distrax.Dirichlet(shares),
        "own": OwnExponential(),
        "half": tfp.HalfNormal(1.0),
        "group": dist.Joint(top=dist.Gamma(4.0), below=lambda x: dist.Uniform(0.0, x["top"])),
    }
    model = with_params(AR1, shares=shares / 10, own=1, half=1, group={"top": 4, "below": 1})
    result = sq.pmmh(
        KEY,
        model,
        [None],
        1,
        prior=prior,
        n_chains=16,
        n_samples=3000,
        filter=sq.smc,
        progress=False,
    )
    means = jax.tree.map(lambda draws: draws.mean(axis=1), result.samples)
    assert_mean(means["shares"], shares / 10)
    assert_mean(means["own"], 1)
    assert_mean(means["half"], np.sqrt(2 / np.pi))
    assert_mean(np.stack([means["group"]["top"], means["group"]["below"]], 1), [4, 2])
    assert "group_below" in result.to_arviz().posterior


def test_a_joint_law_is_a_prior_with_a_triangular_map():
    prior = dist.Joint(tau=dist.Gamma(2.0), phi=lambda x: dist.Uniform(-x["tau"], x["tau"]))
    space, position = Space(AR1, prior, {}), jnp.array([0.3, 1.2])
    slope = jax.jacfwd(lambda z: jnp.stack(list(space.values(z).values())))(position)
    assert space.log_jacobian(position) == pytest.approx(np.linalg.slogdet(slope)[1], abs=1e-5)
    assert space.log_prior(position) == pytest.approx(float(prior.log_prob(space.values(position))))
    np.testing.assert_allclose(space.position(space.values(position)), position, atol=1e-5)


def test_a_space_is_equal_by_content_and_can_be_pickled():
    first, second, other = (Space(AR1, {"phi": dist.Normal(m)}, {}) for m in (0.0, 0.0, 1.0))
    assert first == second != other
    assert pickle.loads(pickle.dumps(first)).values(jnp.ones(1)) == {"phi": 1}


@pytest.mark.parametrize(
    ("law", "start", "message"),
    [
        (distrax.Bernoulli(probs=0.5), 1.0, "discrete"),
        (distrax.Gamma(1.0, 1.0), -1.0, "starts at"),
        (distrax.VonMises(0.0, 1.0), 4.0, "starts at"),
        (distrax.Dirichlet(jnp.ones(2)), np.ones(2), "starts at"),
        (numpyro.ProjectedNormal(jnp.ones(2)), np.array([1.0, 0]), "support"),
        (dist.FromUniforms(lambda u: jnp.stack([u[0], -u[0]]), 1, jnp.sum), np.zeros(2), "surface"),
    ],
)
def test_what_cannot_be_moved_on_is_refused_by_name(law, start, message):
    model = with_params(AR1, odd=start)
    with pytest.raises((TypeError, ValueError), match=f"'odd'.*{message}"):
        Space(model, {"odd": law}, {}).position(model.params)
