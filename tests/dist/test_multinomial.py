import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sqmc_jax import dist
from tests.helpers import KEY

PROBS, RATES = np.array([0.2, 0.0, 0.5, 0.3]), np.array([0.5, 0.0, 2.0])
LEAVING = RATES / 2.5 * -np.expm1(-2.5 * 0.4)


@pytest.mark.parametrize(
    ("law", "probs"),
    [
        (lambda: dist.Multinomial(4, PROBS), PROBS),
        (lambda: dist.EulerMultinomial(4, RATES, 0.4), np.append(LEAVING, 1 - LEAVING.sum())),
    ],
)
def test_masses_and_draws_match_scipy(law, probs):
    law, n = law(), 20_000
    grid = np.array([*itertools.product(range(6), repeat=law.shape[0])])
    whole = grid if len(probs) == law.shape[0] else np.column_stack([grid, 4 - grid.sum(axis=1)])
    exact = stats.multinomial.pmf(whole, 4, probs)
    np.testing.assert_allclose(np.exp(jax.jit(jax.vmap(law.log_prob))(grid)), exact, atol=1e-5)
    draws = np.asarray(jax.jit(jax.vmap(law.sample))(jax.random.split(KEY, n)))
    found = np.bincount(np.ravel_multi_index(draws.T, (6,) * law.shape[0]), minlength=len(grid)) / n
    assert np.all(np.abs(found - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / n))


@jax.jit
def shared_out(counts, weights, u):
    return dist.Multinomial(counts, weights / weights.sum()).from_uniform(u)


@given(
    st.lists(st.integers(0, 2**31 - 1), min_size=2, max_size=2),
    st.lists(st.sampled_from([0, 1e-9, 0.1, 1]), min_size=3, max_size=3).filter(any),
    st.floats(1e-7, 1 - 1e-7),
)
def test_every_head_goes_to_just_one_category(counts, weights, u):
    drawn = np.asarray(shared_out(np.array(counts), np.array(weights, float), np.full(4, u)))
    assert drawn.sum(axis=1).tolist() == counts and drawn.min() >= 0
    assert not drawn[:, np.equal(weights, 0)].any()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="probs must sum to 1"):
        dist.Multinomial(3, [0.5, 0.6])
    with pytest.raises(ValueError, match="rates must not be negative"):
        dist.EulerMultinomial(3, [0.5, -0.6], 1.0)
    with pytest.raises(ValueError, match="count must be a whole number"):
        dist.Multinomial(2.5, [0.5, 0.5])
    drawn = jax.jit(lambda probs: dist.Multinomial(3, probs).sample(KEY))(np.array([0.5, 0.6]))
    assert drawn.tolist() == [-1, -1]
