"""What JAX has announced: closed jaxprs with no `.jaxpr`, and a new `custom_jvp`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._tracing.dependence import label_of
from sqmc_jax._tracing.scores import from_scores
from tests._tracing.test_jumps import JUMPY
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, with_params


@pytest.fixture
def coming(monkeypatch):
    if not hasattr(jax.config, "jax_custom_jvp3"):
        pytest.skip("this JAX has only the classic forms")

    def gone(closed):
        assert not sys._getframe(1).f_globals["__name__"].startswith("sqmc_jax")
        return closed

    monkeypatch.setattr(core.Jaxpr, "jaxpr", property(gone), raising=False)
    before = jax.config.jax_custom_jvp3
    jax.config.update("jax_custom_jvp3", True)
    yield
    jax.config.update("jax_custom_jvp3", before)


def results():
    def estimate(sigma):
        return sq.log_likelihood(KEY, with_params(AR1, sigma=sigma), Y, 64)

    kalman = sq.kalman_filter(PLANE, PLANE_DATA).log_likelihood
    return np.array([kalman, *jax.value_and_grad(estimate)(0.6)])


def test_the_same_numbers_come_out(request):
    classic = results() if hasattr(jax.config, "jax_custom_jvp3") else None
    request.getfixturevalue("coming")
    np.testing.assert_allclose(results(), classic, rtol=1e-4)
    assert sq.replicate(KEY, dist.Normal().sample, 2, progress=False).shape == (2,)


def test_rules_of_their_own_are_still_read(coming):
    assert from_scores(dist.Normal().from_uniform, jnp.array([9.0])) == 9
    assert not label_of(jax.nn.relu, jnp.ones(3)).jumps
    assert label_of(JUMPY["rounded straight through"], jnp.ones(3)).jumps
    assert label_of(JUMPY["rectified"], jnp.ones(3)).jumps
