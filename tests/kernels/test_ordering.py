import jax
import numpy as np
import pytest
from hypothesis import given

from sqmc_jax.kernels.ordering import hilbert_order
from tests.kernels.bodies import SEEDS, agreed, spoilt
from tests.kernels.clouds import clouds

order_each = jax.vmap(hilbert_order)


@pytest.mark.parametrize("n", [1, 13, 64, 65, 1500])
def test_a_line_is_in_numpys_stable_order(n, precision):
    @given(SEEDS)
    def check(seed):
        x = clouds(np.random.default_rng(seed), 1, n).astype(precision)
        np.testing.assert_array_equal(agreed(order_each, x), np.argsort(x[:, 0], kind="stable"))

    check()


@pytest.mark.parametrize(("dim", "n"), [(2, 1), (3, 13), (2, 301), (7, 301), (100, 70)])
def test_the_bodies_agree_in_several_dimensions(dim, n, precision):
    @given(SEEDS)
    def check(seed):
        order = agreed(order_each, clouds(np.random.default_rng(seed), dim, n))
        assert (np.sort(order) == np.arange(n)).all()

    check()


def test_a_large_cloud_is_sorted_too():
    rng = np.random.default_rng(0)
    x = spoilt(rng, rng.standard_cauchy(70_001)).astype(np.float32)
    np.testing.assert_array_equal(agreed(hilbert_order, x[None]), np.argsort(x, kind="stable"))


@given(SEEDS)
def test_a_grid_is_walked_by_single_steps_whatever_its_spacing(seed):
    rng = np.random.default_rng(seed)
    cells = rng.permutation(np.indices((8, 8, 8)).reshape(3, -1)[:, :-1], axis=1)
    x = np.take_along_axis(np.sort(rng.standard_cauchy((3, 8))), cells, axis=1)
    steps = np.diff(cells[:, agreed(hilbert_order, x)])
    assert np.sum(np.abs(steps).sum(axis=0) != 1) <= 1  # over the corner that is left out
