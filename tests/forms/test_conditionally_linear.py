import itertools
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY, assert_mean, assert_unbiased, runs, with_params

pytestmark = pytest.mark.unoptimised
STAY, FIRST = np.array([0.8, 0.6]), 0.3
MOVES = np.array([[[0.9, 1.0], [0.0, 0.5]], [[0.2, 0.0], [0.3, -0.6]]])
NOISES = np.array([[0.3, 0.0], [1.5, 0.4]])  # the slope has no noise in regime 0
SEEN, ERRORS = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([0.4, 0.9])
Y = np.array([[0.3, 0.1], [2.5, np.nan], [np.nan, np.nan], [-1.0, 0.5], [0.2, 1.4]])
PUSHES = np.array([0.0, 1.0, -0.5, 0.0, 0.3])
DATA = sq.Data(Y, PUSHES)
SWITCHING = sq.ConditionallyLinearModel(
    params={"stay": STAY, "moves": MOVES, "noises": NOISES, "errors": ERRORS},
    initial=lambda p, step: dist.Bernoulli(FIRST),
    transition=lambda p, x, step: dist.Bernoulli(jnp.where(x, p["stay"][1], 1 - p["stay"][0])),
    linear_initial=lambda p, x, step: dist.Normal(x * jnp.ones(2), 1.0),
    linear_transition=lambda p, x, z, step: dist.Normal(
        p["moves"][x] @ z + step.inputs, p["noises"][x]
    ),
    observation=lambda p, x, z, step: dist.Normal(SEEN @ z, p["errors"][x]),
)


def given_regimes(xs, n_seen):
    """Return the path's probability with the first observations, and z's moments given them."""
    means, loads = [xs[0] * np.ones(2)], [np.eye(2, 2 * len(xs))]
    chance = [1 - FIRST, FIRST][xs[0]]
    for t, (before, x) in enumerate(itertools.pairwise(xs), 1):
        chance *= STAY[before] if x == before else 1 - STAY[before]
        means.append(MOVES[x] @ means[-1] + PUSHES[t])
        loads.append(MOVES[x] @ loads[-1] + NOISES[x][:, None] * np.eye(2, 2 * len(xs), 2 * t))
    mean, covariance = np.concatenate(means), np.vstack(loads) @ np.vstack(loads).T
    seen = ~np.isnan(Y.ravel()) & (np.arange(Y.size) < 2 * n_seen)
    matrix = linalg.block_diag(*[SEEN] * len(xs))[seen]
    total = matrix @ covariance @ matrix.T + np.diag(np.repeat(ERRORS[list(xs)], 2)[seen] ** 2)
    gain, y = covariance @ matrix.T @ np.linalg.inv(total), Y.ravel()[seen]
    chance *= stats.multivariate_normal.pdf(y, matrix @ mean, total)
    return chance, mean + gain @ (y - matrix @ mean), covariance - gain @ matrix @ covariance


@cache
def over_all_paths(n_seen=5):
    """Return the log-likelihood, x's means, and z's means, variances and lag covariances."""
    paths = list(itertools.product(range(2), repeat=len(Y)))
    chances, means, covariances = map(
        np.array, zip(*(given_regimes(x, n_seen) for x in paths), strict=True)
    )
    weights = chances / chances.sum()
    covariance = np.tensordot(weights, covariances, 1) + np.cov(means.T, aweights=weights, ddof=0)
    moments = weights @ means, np.diag(covariance), np.diag(covariance, 2)
    return np.log(chances.sum()), weights @ paths, *(x.reshape(-1, 2) for x in moments)


def test_a_switching_model_is_unbiased_with_two_particles():
    estimates = runs(lambda key: sq.log_likelihood(key, SWITCHING, DATA, 2), 20_000)
    assert_unbiased(estimates, over_all_paths()[0])


def test_its_filtering_moments_match_the_sum_over_all_paths():
    found = runs(lambda key: ((r := sq.sqmc(key, SWITCHING, DATA, 1024)).mean, r.variance[1]), 16)
    for t in range(len(Y)):
        for ours, exact in zip(jax.tree.leaves(found), over_all_paths(t + 1)[1:4], strict=True):
            assert_mean(ours[:, t], exact[t], 5, floor=1e-3)


@pytest.mark.slow
def test_smoothing_and_sampled_paths_match_the_sum_over_all_paths():
    found = runs(lambda key: sq.smooth(key, SWITCHING, DATA, 512, n_paths=64, filter=sq.smc), 24)
    _, regimes, mean, variance, lag = over_all_paths()
    assert_mean(found.mean[0], regimes, 5)
    for ours, exact in (
        (found.mean, mean),
        (found.variance, variance),
        (found.lag_covariance, lag),
    ):
        assert_mean(ours[1], exact, 5)
    errors = found.paths[1] - mean
    assert_mean(np.mean(errors**2, axis=1), variance, 5)
    assert_mean(np.mean(errors[:, :, 1:] * errors[:, :, :-1], axis=1), lag, 5)


@pytest.mark.slow
def test_paths_from_pmmh_and_conditional_smc_have_the_smoothing_law():
    model, prior = with_params(SWITCHING, unused=0.0), {"unused": dist.Normal()}
    kernel = sq.pmmh_kernel(model, DATA, 256, prior=prior, keep_states=True, filter=sq.smc)

    def paths(key):
        first, second = jax.random.split(key)
        path = kernel.init(first).path
        return path[1], sq.conditional_smc(second, SWITCHING, DATA, 4, path)[1]

    for found in runs(paths, 600):
        assert_mean(found, over_all_paths()[2])
        assert_mean((found - over_all_paths()[2]) ** 2, over_all_paths()[3])


@pytest.mark.slow
def test_a_trend_is_simulated_forecast_and_differentiated_as_its_linear_limit():
    model = sq.models.trend_with_volatility(mu=0.0, sigma=0.0, level_scale=0.5, initial_scale=2.0)
    (_, level), y = sq.simulate(KEY, model, 2000)
    assert_mean(np.column_stack([np.diff(level) ** 2, (y - level)[1:] ** 2]), [0.25, 1])

    def linear(scale):
        return sq.kalman_filter(sq.models.local_level(scale**2, 1.0, 0.0, 4.0), y[:20])

    def ours(scale):
        return sq.log_likelihood(
            KEY, with_params(model, level_scale=scale), y[:20], 2, filter=sq.smc
        )

    slope = (linear(0.51).log_likelihood - linear(0.49).log_likelihood) / 0.02
    assert jax.grad(ours)(0.5) == pytest.approx(float(slope), abs=0.01)
    state, exact = pickle.loads(pickle.dumps(sq.smc(KEY, model, y[:20], 4096).state)), linear(0.5)
    ahead = sq.forecast(KEY, model, 1, state=state, filter=sq.smc)
    assert_mean((ahead.observations[0] - exact.mean[-1]) ** 2, exact.variance[-1] + 1.25)


@pytest.mark.parametrize(
    ("name", "law", "message"),
    [
        ("observation", lambda p, x, z, step: dist.Normal(z**2), "linear"),
        ("observation", lambda p, x, z, step: dist.Laplace(z), "Gaussian"),
        ("linear_transition", lambda p, x, z, step: dist.Normal(z, jnp.exp(z)), "linear"),
        ("linear_initial", lambda p, x, step: dist.Gamma(jnp.ones(2)), "Gaussian"),
    ],
)
def test_a_part_that_is_not_linear_or_gaussian_is_named(name, law, message):
    with pytest.raises((TypeError, ValueError), match=f"needs {name} to be {message}"):
        jax.eval_shape(lambda model: sq.sqmc(KEY, model, DATA, 4), SWITCHING.replace(**{name: law}))


def test_there_is_no_automatic_proposal():
    with pytest.raises(TypeError, match="whole Kalman filter"):
        sq.twisted(SWITCHING)


def test_one_step_is_smoothed_as_it_is_filtered():
    data = sq.Data(Y[:1], PUSHES[:1])
    smoothed = sq.smooth(KEY, SWITCHING, data, 128, filter=sq.smc)
    filtered = sq.smc(KEY, SWITCHING, data, 128)
    np.testing.assert_allclose(smoothed.mean[1], filtered.mean[1], atol=1e-5)
