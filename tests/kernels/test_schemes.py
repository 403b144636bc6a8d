from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.kernels.resampling import SCHEMES, pick_ancestors
from tests.helpers import KEY, assert_mean, runs


def resample(scheme, key, weights):
    places = jnp.sin(jnp.arange(len(weights), dtype=float))[None] if scheme == "hilbert" else None
    return pick_ancestors(scheme, jax.random.key_data(key), weights, weights.sum(), places)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_counts(scheme):
    weights = jnp.array([[0.1, 1.0, 0.0, 0.5, 0.7], [0.0, 1.0, 2e-300, 1.0, 0.0]])
    picks = runs(lambda key: jax.vmap(partial(resample, scheme, key))(weights), 20_000)
    counts = (picks[:, 0, :, None] == np.arange(5)).sum(axis=1)
    expected = np.asarray(5 * weights[0] / weights[0].sum())
    assert_mean(counts, expected)
    assert set(picks[:, 1].ravel()) == {1, 3}
    if scheme == "multinomial":
        assert_mean((counts - expected) ** 2, expected * (1 - expected / 5))
    elif scheme == "residual":
        assert (counts >= np.floor(expected)).all()
    else:
        assert np.abs(counts - expected).max() < (1 if scheme == "systematic" else 2)


@pytest.mark.parametrize(
    "scheme",
    [
        "systematic",
        *(pytest.param(s, marks=pytest.mark.slow) for s in SCHEMES if s != "systematic"),
    ],
)
def test_millions_of_zeros_are_never_ancestors(scheme):
    weights = np.repeat(np.float32([1, 0]), [5_000_000, 2_000_000])
    picks = np.asarray(jax.jit(partial(resample, scheme))(KEY, weights))
    assert picks.min() >= 0 and picks.max() < 5_000_000
    assert abs(picks.mean() / 2_500_000 - 1) < 1e-3


def disguise(p, x):
    """Show the ordering an awkward image of the state, which holds the same information."""
    stray = jnp.where(jnp.abs(x - 0.3) < 2e-3, 1e30, x)
    lost = jnp.where(x < -0.5, jnp.nan, x)
    images = [x, stray, lost, 1e4 + x, 1e-25 * x, x + 300 * jnp.sign(x), jnp.exp(15 * x)]
    return jnp.stack(images)[p["cloud"]] * p["pattern"] + 7 * (1 - p["pattern"])


AWKWARD = sq.FeynmanKac(
    initial=lambda p, u, step: dist.Normal().from_uniform(u),
    transition=lambda p, x, u, step: dist.Normal(0.9 * x, 0.4).from_uniform(u),
    initial_log_potential=lambda p, x, step: jnp.where(x < -0.5, jnp.nan, -(x**2) / 2),
    log_potential=lambda p, _, x, step: -((x - jnp.sin(step.t)) ** 2) / 4,
    initial_dim=1,
    transition_dim=1,
    reduce=lambda p, x: jnp.where(p["pattern"] > 0, disguise(p, x), 7.0),
)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "pattern",
    [[1], pytest.param([0, 1, 0, 1], marks=pytest.mark.slow)],
    ids=["line", "constant coordinates"],
)
def test_the_gain_survives_awkward_clouds(pattern):
    def variance(method, cloud):
        model = AWKWARD.replace(params={"cloud": jnp.int32(cloud), "pattern": jnp.array(pattern)})
        return np.var(np.asarray(batch(method, jax.random.split(KEY, 48), model), float))

    @partial(jax.jit, static_argnums=0)
    def batch(method, keys, model):
        return jax.vmap(lambda key: method(key, model, 10, 2048).mean[5:].sum())(keys)

    plain = variance(sq.smc, 0)
    gains = np.array([plain / variance(sq.sqmc, cloud) for cloud in range(7)])
    assert (np.delete(gains, 2) > 100).all(), gains
    assert gains[2] > 10, gains  # the tenth of the particles that show NaN cannot be ordered
