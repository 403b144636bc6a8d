import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sqmc_jax.proposals.regulator import Surrogate, rotated, rule_for, view_of

best_rule = jax.jit(lambda *args: rotated(rule_for(*args)[0]))
view = jax.jit(view_of)


@given(st.integers(0, 2**32 - 1))
def test_a_rule_is_the_posterior_of_the_noise_with_its_tightest_direction_first(seed):
    rng = np.random.default_rng(seed)
    (before, gradient, pull, x), slope = rng.normal(size=(4, 2)), rng.normal(size=(2, 5))
    curvature, stiffness = (a @ a.T for a in rng.normal(size=(2, 2, 2)))
    fit = Surrogate(before, np.zeros(3), np.zeros(2), slope, np.zeros((2, 2)), gradient, curvature)
    rule = best_rule(fit, pull, stiffness)
    by_state, by_noise, total = slope[:, :2], slope[:, 2:], curvature + stiffness
    covariance = np.linalg.inv(np.eye(3) + by_noise.T @ total @ by_noise)
    mean = -covariance @ by_noise.T @ (gradient + pull + total @ by_state @ (x - before))
    np.testing.assert_allclose(rule.z0 + rule.gain @ (x - before), mean, atol=1e-3)
    np.testing.assert_allclose(rule.root @ rule.root.T, covariance, atol=1e-3)
    np.testing.assert_allclose(rule.root @ rule.inverse, np.eye(3), atol=1e-4)
    assert (np.diff(np.linalg.norm(rule.root, axis=0)) > -1e-6).all()


def test_the_view_is_the_direction_that_matters_in_any_units():
    units, matters = np.array([1e-3, 1.0, 1e4]), np.array([1.0, -2.0, 0.5])
    first = view(np.outer(matters / units, matters / units), np.diag(units**2))[0] * units
    np.testing.assert_allclose(
        first * np.sign(first[0]), matters / np.linalg.norm(matters), atol=1e-4
    )
