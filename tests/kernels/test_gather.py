import jax
import numpy as np
import pytest
from hypothesis import given

from sqmc_jax.kernels.gather import take
from tests.kernels.bodies import SEEDS, agreed, both, native, spoilt

take_each = jax.vmap(take)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (13, 40), (300, 77)])
def test_particles_of_any_type_are_picked(n, m, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        x = spoilt(rng, rng.normal(size=(2, 3, 2, n))).astype(precision)
        particles = [x, x[:, 0] > 0, rng.integers(-9, 9, (2, n)), x[:, :0]]
        index = rng.integers(n, size=(2, m))
        for found, leaf in zip(agreed(take_each, particles, index), particles, strict=True):
            np.testing.assert_array_equal(found, [leaf[k][..., index[k]] for k in range(2)])

    check()


@pytest.mark.parametrize("index", [-1, 5])
def test_an_index_out_of_range_is_refused(index):
    with pytest.raises(Exception, match="an index is out of range"):
        native(take, np.arange(5.0), np.array([0, index, 2]))


def picked_and_back(in_runs, x, index, change):
    def pick(x):
        return jax.vmap(lambda x, index: take(x, index, in_runs=in_runs))(x, index)

    def back(change):
        return jax.vjp(pick, x)[1](change)[0]

    return back(change), jax.jvp(back, [change], [change])[1], jax.vjp(back, change)[1](x)[0]


@pytest.mark.parametrize("in_runs", [False, True])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (13, 40), (1500, 1100)])
def test_the_derivative_sums_each_ancestors_offspring(n, m, in_runs, precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        index = rng.integers(rng.choice([min(3, n), n]), size=(2, m))
        index = rng.permutation(n)[np.sort(index)] if in_runs else index
        x, change = rng.integers(-9, 9, (2, 3, n)) / 4, rng.integers(-9, 9, (2, 3, m)) / 4
        change[0, 0, 0] = np.inf  # it must spoil no other sum
        sums = [[np.bincount(index[k], row, n) for row in change[k]] for k in range(2)]
        for *found, again in both(picked_and_back, x, index, change, static=(in_runs,)):
            np.testing.assert_array_equal(found, [sums, sums])
            np.testing.assert_array_equal(again, np.take_along_axis(x, index[:, None], 2))

    check()
