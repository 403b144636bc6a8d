import jax
import numpy as np
import pytest
from hypothesis import given
from scipy import special
from scipy.stats import qmc

from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.kernels.points import scrambled_sobol
from tests.kernels.bodies import SEEDS, agreed, both


def points(n, dim, seeds):
    return jax.vmap(lambda seed: scrambled_sobol(seed, n, dim))(seeds)


def some_seeds(seed):
    return np.random.default_rng(seed).integers(2**32, size=(3, 2), dtype=np.uint32)


@pytest.mark.parametrize(("n", "dim"), [(1, 2), (5, 1), (77, 3), (1024, 40)])
def test_the_bodies_give_the_same_points(n, dim, precision):
    @given(SEEDS)
    def check(seed):
        u = agreed(points, some_seeds(seed), static=(n, dim))
        assert u.dtype == precision and u.shape == (3, dim, n) and ((u > 0) & (u < 1)).all()

    check()


@given(SEEDS)
def test_points_share_a_cell_just_when_scipys_do(seed):
    """That is what nested scrambling keeps. SciPy's come in Gray-code order."""
    ours, index = agreed(points, some_seeds(seed), static=(128, 6))[0], np.arange(128)
    theirs = qmc.Sobol(6, scramble=False).random(128).T
    for cells in 2, 8, 64:
        a, b = np.floor(ours[:, index ^ (index >> 1)] * cells), np.floor(theirs * cells)
        np.testing.assert_array_equal(a[..., None] == a[:, None], b[..., None] == b[:, None])


def test_normal_scores_are_scipys(precision):
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        u = special.expit(rng.choice([2, 16, 80], 1001) * rng.uniform(-1, 1, 1001))
        u = np.r_[u, 0, 0.5, 1, -0.1, 1.1, np.inf, np.nan].astype(precision)
        for z in both(normal_scores, u):
            rtol = 8 * np.finfo(precision).eps
            np.testing.assert_allclose(z, special.ndtri(u.astype(float)), rtol=rtol)

    check()
