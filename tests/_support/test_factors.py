import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sqmc_jax._support.factors import cholesky

factor_and_slope = jax.jit(lambda a, change: jax.jvp(cholesky, (a,), (change,)))


@given(st.integers(0, 2**32 - 1), st.integers(0, 6))
def test_a_semidefinite_matrix_is_rebuilt_with_its_derivative(seed, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-3, 3, (6, 1)) * (rng.random((6, 1)) < 0.8)
    root, turn = units * rng.normal(size=(2, 6, rank))
    matrix, change = root @ root.T, root @ turn.T + turn @ root.T
    factor, slope = (np.asarray(x, float) for x in factor_and_slope(matrix, change))
    size = np.outer(units, units) + 1e-30
    np.testing.assert_array_equal(factor, np.tril(factor))
    np.testing.assert_allclose((factor @ factor.T - matrix) / size, 0, atol=1e-4)
    np.testing.assert_allclose((slope @ factor.T + factor @ slope.T - change) / size, 0, atol=0.02)


def test_an_indefinite_matrix_has_no_factor():
    for matrix in ([[1.0, 1.1], [1.1, 1.0]], [[-1.0, 0.0], [0.0, 1.0]]):
        assert np.isnan(jax.jit(cholesky)(np.array(matrix))).any()
