import numpy as np
import optax
import pytest
from scipy import optimize, stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, with_params


@pytest.mark.slow
def test_fit_finds_the_nile_variances():
    model, flow = sq.models.local_level(5000.0, 5000.0), sq.datasets.nile()
    bounds = {"level_variance": (0, None), "noise_variance": (0, None)}
    result = sq.fit(KEY, model, flow, 1024, bounds=bounds)
    assert sq.kalman_filter(result.model, flow).log_likelihood > -641.5856 - 0.05
    assert result.params["initial_variance"] == 1e7


@pytest.mark.slow
def test_map_from_several_starts_with_another_optimiser():
    def loss(phi):
        return -float(
            sq.kalman_filter(with_params(AR1, phi=phi), Y).log_likelihood
        ) - stats.beta.logpdf(phi, 2, 4)

    mode = optimize.minimize_scalar(loss, bounds=(0.01, 0.99)).x
    options = {"prior": {"phi": dist.Beta(2.0, 4.0)}, "starts": {"phi": [0.05, 0.9]}}
    result = sq.fit(KEY, AR1, Y, 256, optimizer=optax.sgd(0.3), n_steps=100, **options)
    assert result.trace["phi"].shape == result.objective.shape == (2, 100)
    np.testing.assert_allclose(result.trace["phi"][:, 0], [0.05, 0.9], rtol=1e-5)
    np.testing.assert_allclose([result.params["phi"], *result.trace["phi"][:, -1]], mode, atol=0.01)


@pytest.mark.slow
def test_an_optimiser_with_a_line_search():
    result = sq.fit(
        KEY, AR1, [2.0], 64, bounds={"tau": (0, None)}, optimizer=optax.lbfgs(), n_steps=30
    )
    assert result.params["tau"] == pytest.approx(np.sqrt(3), abs=0.05)
