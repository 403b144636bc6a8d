from functools import partial

import jax
import numpy as np
import pytest

from sqmc_jax.qmc import brownian_increments

pytestmark = pytest.mark.as_for_users


def path_matrix(construction, n_steps):
    build = jax.jit(partial(brownian_increments, construction=construction))
    return np.cumsum(np.asarray(build(np.eye(n_steps), 2.0), float), axis=0)


@pytest.mark.parametrize("construction", ["forward", "bridge", "pca"])
@pytest.mark.parametrize("n_steps", [1, 7, 16, 150])
def test_paths_have_brownian_covariance(construction, n_steps):
    matrix, times = path_matrix(construction, n_steps), 2 * np.arange(1, n_steps + 1) / n_steps
    np.testing.assert_allclose(matrix @ matrix.T, np.minimum.outer(times, times), atol=1e-5)


def test_the_bridge_takes_the_end_and_then_the_middle():
    matrix = path_matrix("bridge", 10)
    np.testing.assert_allclose(matrix[-1], np.sqrt(2) * np.eye(10)[0], atol=1e-6)
    np.testing.assert_allclose(matrix[4, 2:], 0, atol=1e-6)


@pytest.mark.parametrize("n_steps", [7, 150])
def test_pca_takes_the_largest_components_first(n_steps):
    matrix = path_matrix("pca", n_steps)
    variances = np.linalg.eigvalsh(matrix @ matrix.T)[::-1]
    np.testing.assert_allclose(matrix.T @ matrix, np.diag(variances), atol=1e-4)
