import jax
import numpy as np
import pytest
from hypothesis import given

from sqmc_jax.kernels import ordering
from sqmc_jax.kernels.blocks import running_sum, search
from tests.kernels.bodies import SEEDS

SIZES = [1, 31, 32, 33, 1024, 1100]


@pytest.mark.parametrize("n", SIZES)
def test_sums_and_searches_are_numpys(n):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        values = rng.integers(3, size=(2, n))
        ends, points = np.cumsum(values, axis=1), rng.integers(-1, 2 * n + 1, 50)
        np.testing.assert_array_equal(jax.jit(running_sum)(values), ends)
        found = jax.jit(search)(ends[0], points)
        np.testing.assert_array_equal(found, np.searchsorted(ends[0], points, "right"))
        runs = np.cumsum(rng.random(n) < rng.choice([0.005, 0.3]))
        parts = np.split(values, np.flatnonzero(np.diff(runs)) + 1, axis=1)
        wanted = np.hstack([np.cumsum(x, axis=1) for x in parts])
        np.testing.assert_array_equal(jax.jit(running_sum)(values, runs), wanted)

    check()


@pytest.mark.parametrize("dim", [1, 5])
def test_sorting_word_by_word_gives_the_same_order(dim, monkeypatch):
    x = np.random.default_rng(0).normal(size=(dim, 3000)).round(1).astype(np.float32)
    at_once = jax.jit(lambda x: ordering.exact_order(x))(x)
    monkeypatch.setattr(ordering, "_LEAST_FOR_RADIX", 1)
    np.testing.assert_array_equal(jax.jit(lambda x: ordering.exact_order(x))(x), at_once)
