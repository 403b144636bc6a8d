"""Models and assertions that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np

import sqmc_jax as sq
from sqmc_jax import dist

KEY = jax.random.key(0)


def _pushed(p, x, step):
    return p["phi"] * x + (0.0 if step.inputs is None else step.inputs)


def _optimal(mean, variance, p, y):
    gain = variance / (variance + p["tau"] ** 2)
    return dist.Normal(mean + gain * (y - mean), jnp.sqrt(gain) * p["tau"])


AR1 = sq.StateSpaceModel(
    params={"phi": 0.8, "sigma": 0.6, "tau": 1.0},
    initial=lambda p, step: dist.Normal(0.0, 1.0),
    transition=lambda p, x, step: dist.Normal(_pushed(p, x, step), p["sigma"]),
    observation=lambda p, x, step: dist.Normal(x, p["tau"]),
    initial_proposal=lambda p, step: _optimal(0.0, 1.0, p, step.y),
    proposal=lambda p, x, step: _optimal(_pushed(p, x, step), p["sigma"] ** 2, p, step.y),
)
Y = np.array([0.3, -0.8, 1.1, np.nan, 0.4, 1.9, 0.7, -0.2])

PLANE = sq.models.linear_gaussian(
    transition_matrix=[[0.7, 0.3], [-0.2, 0.6]],
    transition_covariance=[[0.5, 0.2], [0.2, 0.4]],
    observation_matrix=[[1.0, 0.5], [0.0, 1.0]],
    observation_covariance=[[1.0, 0.4], [0.4, 0.8]],
    initial_mean=[0.5, -0.5],
    initial_covariance=[[1.0, 0.3], [0.3, 1.0]],
    input_matrix=[[1.0], [-0.5]],
)
PLANE_DATA = sq.Data(
    [[0.2, -1.0], [1.0, None], [None, None], [2.5, -1.5], [None, -0.9], [0.4, 0.1]],
    inputs=[0.0, 0.5, 0.0, 2.0, -0.3, 0.0],
)


def with_params(model, **changes):
    return model.replace(params={**model.params, **changes})


def runs(fn, n_runs, seed=0):
    """Return the results of `fn` for independent keys, in double precision."""
    results = jax.jit(jax.vmap(fn))(jax.random.split(jax.random.key(seed), n_runs))
    return jax.tree.map(lambda x: np.asarray(x, float), results)


def assert_mean(samples, expected, errors=4.5, floor=1e-5):
    """The mean over the first axis is within some standard errors, plus rounding."""
    samples, expected = np.asarray(samples, float), np.asarray(expected, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    miss = np.abs(samples.mean(axis=0) - expected)
    assert np.all(miss <= errors * error + floor), (samples.mean(axis=0), expected, error)


def assert_unbiased(log_estimates, exact, cap=0.1):
    """One wild estimate raises the standard error as much as the mean, so that is capped."""
    ratios = np.exp(np.asarray(log_estimates, float) - float(exact))
    assert_mean(ratios, 1.0)
    assert abs(ratios.mean() - 1) <= cap, (ratios.mean(), ratios.max())


def grid_log_likelihood(grid, initial, kernel, densities):
    """The forward algorithm: `kernel[i, j]` is the chance of going from point i to point j."""
    assert kernel.shape == (len(grid), len(grid))
    total, law = 0.0, initial
    for density in densities:
        law = law * density
        total += np.log(law.sum())
        law = (law / law.sum()) @ kernel
    return total


def signal(law, **params):
    """Return a model with nothing hidden, whose likelihood has no noise."""
    return sq.StateSpaceModel(
        params=params,
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: law(p, step),
    )
