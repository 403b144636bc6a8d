import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import sqmc_jax as sq
from sqmc_jax.filtering.randomness import sobol_points
from sqmc_jax.qmc.scrambling import reverse_bits, to_uniform
from sqmc_jax.qmc.sobol import sobol_digits
from tests.helpers import KEY, assert_mean, runs

pytestmark = pytest.mark.as_for_users


@pytest.mark.parametrize(("n", "dim"), [(1, 3), (2, 3), (256, 1100), (2**14, 5)])
def test_unscrambled_points_are_scipys(n, dim):
    ours = np.asarray(reverse_bits(sobol_digits(n, dim))).T / 2.0**32
    index = np.arange(n)
    np.testing.assert_array_equal(
        ours[index ^ (index >> 1)], qmc.Sobol(dim, scramble=False).random(n)
    )


@given(st.integers(0, 2**31 - 1), st.integers(0, 8))
def test_scrambling_keeps_one_point_in_each_box(seed, bits):
    points = np.asarray(sq.qmc.sobol(jax.random.key(seed), 256, 6))
    assert (np.sort((points * 256).astype(int), axis=0) == np.arange(256)[:, None]).all()
    assert len(np.unique((points[:, :2] * [2**bits, 2 ** (8 - bits)]).astype(int), axis=0)) == 256


@given(st.integers(0, 2**32 - 1), st.integers(0, 6))
def test_the_filters_points_form_a_net_with_their_index(seed, bits):
    v = np.asarray(sobol_points(64, 1)(np.array([seed, 7], np.uint32)))[0]
    assert len(set(zip(np.arange(64) >> bits, (v * 2**bits).astype(int), strict=True))) == 64


def test_every_point_is_uniform_for_any_n():
    points = runs(lambda key: sq.qmc.sobol(key, 5, 3), 20_000)
    assert_mean(points, 1 / 2)
    assert_mean(points**3, 1 / 4)
    assert_mean(points[..., 0] * points[..., 1], 1 / 4)


def test_variance_is_that_of_a_nested_scramble():
    """For f(u) = u it is that of stratified sampling, 1 / 12n³; a shift alone gives 1 / 12n²."""
    errors = runs(lambda key: sq.qmc.sobol(key, 256, 1)[:, 0] - 0.5, 8000).mean(axis=1)
    assert_mean(errors**2 * 12 * 256**3, 1.0)


def test_uniforms_are_strictly_inside(precision):
    ends = np.asarray(to_uniform(jax.numpy.array([0, 2**32 - 1], "uint32")))
    assert 0 < ends[0] < 1e-7 and 1 - 1e-7 < ends[1] < 1 and ends.dtype == precision


def test_no_point_of_many_large_sets_touches_the_edge():
    def inside(key):
        points = sq.qmc.sobol(key, 2**16, 64)
        return ((points > 0) & (points < 1)).all()

    assert jax.lax.map(inside, jax.random.split(KEY, 100)).all()


@pytest.mark.parametrize(
    ("n", "dim", "name"),
    [(0, 1, "n_points"), (4, 0, "dim"), (4, 30_000, "dim"), (2**26, 64, "times")],
)
def test_sizes_are_checked(n, dim, name):
    with pytest.raises(ValueError, match=name):
        sq.qmc.sobol(KEY, n, dim)
