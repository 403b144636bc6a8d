import numpy as np
import pytest
from scipy import linalg, stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, PLANE, PLANE_DATA, Y


def test_the_recursions_match_one_joint_normal_law():
    p, n = PLANE.params, len(PLANE_DATA)
    mixing = np.linalg.inv(np.eye(2 * n) - np.kron(np.eye(n, k=-1), p["transition_matrix"]))
    pushes = [p["initial_mean"], *(p["input_matrix"][:, 0] * u for u in PLANE_DATA.inputs[1:])]
    noise = linalg.block_diag(p["initial_covariance"], *[p["transition_covariance"]] * (n - 1))
    mean, covariance = mixing @ np.concatenate(pushes), mixing @ noise @ mixing.T
    seen = ~np.isnan(PLANE_DATA.y.ravel())
    y, slope = PLANE_DATA.y.ravel()[seen], np.kron(np.eye(n), p["observation_matrix"])[seen]
    spread = (
        slope @ covariance @ slope.T
        + np.kron(np.eye(n), p["observation_covariance"])[np.ix_(seen, seen)]
    )
    gain = covariance @ slope.T @ np.linalg.inv(spread)
    posterior = covariance - gain @ slope @ covariance

    result = sq.kalman_smoother(PLANE, PLANE_DATA)
    assert result.log_likelihood == pytest.approx(
        stats.multivariate_normal(slope @ mean, spread).logpdf(y), abs=1e-5
    )
    np.testing.assert_allclose(result.mean.ravel(), mean + gain @ (y - slope @ mean), atol=1e-5)
    np.testing.assert_allclose(result.variance.ravel(), np.diag(posterior), atol=1e-5)
    np.testing.assert_allclose(result.lag_covariance.ravel(), np.diag(posterior, 2), atol=1e-5)


def test_the_nile():
    result = sq.kalman_filter(sq.models.local_level(), sq.datasets.nile())
    assert result.log_likelihood == pytest.approx(-641.5856, abs=2e-4)


@pytest.mark.parametrize(
    "transition",
    [
        lambda p, x, step: dist.Normal(x**2),
        lambda p, x, step: dist.Normal(x, abs(x)),
        lambda p, x, step: dist.Laplace(x),
    ],
)
def test_other_models_are_refused(transition):
    with pytest.raises((ValueError, TypeError), match="Kalman needs transition"):
        sq.kalman_filter(AR1.replace(transition=transition), Y)
