import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, assert_mean, runs

PULSE = sq.Data(Y, inputs=3.0 * (np.arange(8) == 3))
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "data", "form", "options"),
    [
        (AR1, PULSE, sq.bootstrap, {}),
        pytest.param(AR1, PULSE, sq.guided, {"method": "mcmc", "filter": sq.smc}, marks=slow),
        (AR1, PULSE, sq.bootstrap, {"method": "genealogy"}),
        pytest.param(PLANE, PLANE_DATA, sq.guided, {}, marks=slow),
        pytest.param(PLANE, PLANE_DATA, sq.bootstrap, {"filter": sq.smc}, marks=slow),
        pytest.param(PLANE, PLANE_DATA, sq.bootstrap, {"method": "mcmc"}, marks=slow),
    ],
)
def test_moments_and_paths_match_the_kalman_smoother(model, data, form, options):
    result = runs(lambda key: sq.smooth(key, form(model), data, 700, n_paths=100, **options), 16)
    exact = sq.kalman_smoother(model, data)
    for name in ("mean", "variance", "lag_covariance"):
        assert_mean(getattr(result, name), getattr(exact, name), errors=5.5)
    centred = result.paths - np.asarray(exact.mean)
    assert_mean(centred.mean(axis=1), 0.0, errors=5.5)
    assert_mean(
        (centred[:, :, 1:] * centred[:, :, :-1]).mean(axis=1), exact.lag_covariance, errors=5.5
    )


@slow
def test_the_error_falls_faster_than_monte_carlo():
    y = sq.simulate(KEY, AR1, 30)[1]
    exact = np.asarray(sq.kalman_smoother(AR1, y).mean)
    errors = [
        np.mean((runs(lambda key, n=n: sq.smooth(key, AR1, y, n).mean, 32) - exact) ** 2)
        for n in (128, 1024)
    ]
    assert errors[0] / errors[1] > 14


def test_a_diffusion_is_smoothed_by_its_genealogy():
    model = sq.DiffusionModel(
        initial=lambda p, step: 0.0,
        drift=lambda p, x, time, step: 0.0,
        diffusion=lambda p, x, time, step: 1.0,
        observation=lambda p, x, step: dist.Normal(x),
    )
    result = runs(lambda key: sq.smooth(key, model, Y, 1024), 24)
    assert result.method == "genealogy" and result.paths is None
    assert_mean(result.mean, sq.kalman_smoother(sq.models.local_level(1.0, 1.0, 0.0, 1.0), Y).mean)
    with pytest.raises(ValueError, match="needs a transition density"):
        runs(lambda key: sq.smooth(key, model, Y, 1024, method="mcmc"), 2)


def test_one_step_and_a_failed_filter():
    model = AR1.replace(observation=lambda p, x, step: dist.Uniform(x - 9, x + 9))
    fine, failed = (sq.smooth(KEY, model, [y], 32, n_paths=2) for y in (0.0, 99.0))
    assert abs(fine.mean[0]) < 0.1 and fine.lag_covariance.shape == (0,)
    assert failed.failed_at == 0 and np.isnan([failed.mean, *failed.paths]).all()
