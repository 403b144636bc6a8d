import jax
import numpy as np
import pytest
from hypothesis import given
from scipy import special

from sqmc_jax.kernels.gather import take
from sqmc_jax.kernels.weights import moments, normalise
from tests.kernels.bodies import SEEDS, both, spoilt

SIZES = [1, 13, 2500]
normalise_each, moments_of_each = map(jax.vmap, (normalise, moments))


@pytest.mark.parametrize("n", SIZES)
def test_weights_are_scipys(n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        given = spoilt(rng, rng.normal(1000, 30, (3, n)), rng.choice([0, 0.01, 1]))
        given = np.r_[given, np.full((1, n), -np.inf)].astype(precision)
        valid = np.where(given < np.inf, given, -np.inf).astype(float)
        for found in both(normalise_each, given):
            np.testing.assert_array_equal(found.top, valid.max(axis=1))
            np.testing.assert_array_equal(found.n_invalid, np.sum(~(given < np.inf), axis=1))
            usable = np.where(found.top[:, None] > -np.inf, valid, 0)
            shares, eps = special.softmax(usable, axis=1), np.finfo(precision).eps
            np.testing.assert_allclose(found.weights / found.total[:, None], shares, atol=8 * eps)
            np.testing.assert_allclose(np.exp(found.log_weights), found.weights, 8 * eps, 1e-37)
            assert (found.weights.max(axis=1) == 1).all()

    check()


@pytest.mark.parametrize("n", SIZES)
def test_moments_are_numpys_whatever_has_no_weight(n, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        x, weights = rng.normal(100, 1, (2, 3, n)), rng.random((2, n)) * (rng.random((2, n)) < 0.7)
        weights[:, 0] = 1
        shares = (weights / weights.sum(axis=1, keepdims=True))[:, None]
        mean = np.sum(x * shares, axis=2)
        variance = np.sum((x - mean[..., None]) ** 2 * shares, axis=2)
        x = np.where(shares > 0, x, spoilt(rng, x, 1))
        for found in both(moments_of_each, x, weights, weights.sum(axis=1)):
            np.testing.assert_allclose(found, [mean, variance], atol=1e3 * np.finfo(precision).eps)

    check()


def test_derivatives_pass_through_the_kernels():
    def value(x, log_weights):
        cloud = normalise(take(log_weights, np.array([0, 0, 2])))
        return moments(take(x, np.array([1, 0, 1])), cloud.weights, cloud.total)[0]

    shares = special.softmax([0.1, 0.1, -0.4])
    spread = shares * (np.array([5.0, 2.0, 5.0]) - shares @ [5.0, 2.0, 5.0])
    wanted = [shares[1], shares[0] + shares[2], 0], [spread[0] + spread[1], 0, spread[2]]
    for found in both(jax.grad(value, (0, 1)), np.array([2.0, 5, 9]), np.array([0.1, 3, -0.4])):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
