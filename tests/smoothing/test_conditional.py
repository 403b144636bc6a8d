import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, assert_mean, runs

pytestmark = pytest.mark.unoptimised
NO_DENSITY = AR1.replace(
    transition=lambda p, x, step: dist.FromUniforms(AR1.transition(p, x, step).from_uniform, 1)
)


def chains(model, y, n_steps, n_chains=4000):
    """Return the last paths of chains at N=2 that start far from the smoothing law."""

    def chain(key):
        def step(path, key):
            return sq.conditional_smc(key, model, y, 2, path=path), None

        return jax.lax.scan(step, jnp.full(len(y), 2.0), jax.random.split(key, n_steps))[0]

    return runs(chain, n_chains)


@pytest.mark.parametrize(
    ("model", "y", "n_steps"),
    [
        pytest.param(AR1, Y, 60, marks=pytest.mark.slow),
        pytest.param(sq.guided(AR1), Y, 60, marks=pytest.mark.slow),
        (NO_DENSITY, Y[2:5], 250),
    ],
)
def test_chains_of_two_particles_reach_kalmans_smoothing_law(model, y, n_steps):
    paths, exact = chains(model, y, n_steps), sq.kalman_smoother(AR1, y)
    errors = paths - np.asarray(exact.mean)
    assert_mean(errors, 0)
    assert_mean(errors**2, exact.variance)
    assert_mean(errors[:, :-1] * errors[:, 1:], exact.lag_covariance)


DEATHS = sq.ProcessModel(
    initial=lambda p, step: {"alive": 6},
    transition=lambda p, x, step: {"alive": dist.Bernoulli(0.9 * (x["alive"] > 0))},
    observation=lambda p, x, step: dist.Normal(x["alive"]),
)


def test_paths_that_cannot_be_held_are_refused():
    def step(path):
        return sq.conditional_smc(KEY, DEATHS, Y[:3], 4, path)

    assert step({"alive": [1.0, 1.0, 0.0]})["alive"].dtype == jnp.int32
    with pytest.raises(ValueError, match=r"must have shape {'alive': \(3,\)}.*got \(3,\)"):
        step([1, 1, 0])
    with pytest.raises(ValueError, match=r"got {'alive': \(2,\)}"):
        step({"alive": [1, 1]})
    for impossible in ([1.0, 0.0, 1.0], [1.0, 1.0, 0.5], [1.0, 1.0, np.nan]):
        with pytest.raises(ValueError, match="probability zero at step 2"):
            step({"alive": impossible})
    assert (jax.jit(step)({"alive": np.array([1.0, 0.0, 1.0])})["alive"] == -1).all()
    with pytest.raises(TypeError, match="ObservedDiffusion"):
        sq.conditional_smc(KEY, sq.models.diffusion_volatility(), Y, 4, Y)


def test_a_diffusion_goes_on_from_its_own_first_path():
    model = sq.DiffusionModel(
        initial=lambda p, step: 0.0,
        drift=lambda p, x, time, step: 0.0,
        diffusion=lambda p, x, time, step: 1.0,
        observation=lambda p, x, step: dist.Normal(x),
        n_substeps=2,
    )

    def chain(key):
        first, second = jax.random.split(key)
        return sq.conditional_smc(
            second, model, [3.0], 2, sq.conditional_smc(first, model, [3.0], 512, None)
        )

    assert_mean(runs(chain, 1000), 1.5)
