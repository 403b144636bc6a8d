from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.smoothing.groups import deal
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, assert_mean, assert_unbiased, runs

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
        pytest.param(
            PLANE, PLANE_DATA, sq.bootstrap, {"method": "grouped", "filter": sq.smc}, marks=slow
        ),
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
@pytest.mark.parametrize(("method", "small"), [("marginal", 128), (None, 2304)])
def test_the_error_falls_faster_than_monte_carlo(method, small):
    y = sq.simulate(KEY, AR1, 30 if method else 8)[1]
    exact = np.asarray(sq.kalman_smoother(AR1, y).mean)
    results = [
        runs(
            partial(sq.smooth, model=AR1, data=y, n_particles=n, method=method),
            32 if method else 12,
        )
        for n in (small, 8 * small)
    ]
    assert {result.method for result in results} == {method or "grouped"}
    errors = [np.mean((result.mean - exact) ** 2) for result in results]
    assert errors[0] / errors[1] > 14


@pytest.mark.parametrize("n", [100, 700])
def test_each_group_has_one_particle_from_each_stretch_of_the_order(n):
    x = np.random.default_rng(0).normal(size=n).astype(np.float32)
    members, group_of = map(
        np.asarray, jax.jit(deal, static_argnums=3)(KEY, sq.bootstrap(AR1), x, n)
    )
    assert sorted(members[members < n]) == list(range(n))
    rank = np.argsort(np.argsort(x))
    for group, row in enumerate(members):
        assert (group_of[row[row < n]] == group).all()
        assert (rank[row[row < n]] // len(members) == np.flatnonzero(row < n)).all()


def test_a_diffusion_is_smoothed_with_a_lag():
    model = sq.DiffusionModel(
        initial=lambda p, step: 0.0,
        drift=lambda p, x, time, step: 0.0,
        diffusion=lambda p, x, time, step: 1.0,
        observation=lambda p, x, step: dist.Normal(x),
    )
    result = runs(lambda key: sq.smooth(key, model, Y, 1024), 24)
    assert result.method == "lag" and result.paths is None
    assert_mean(result.mean, sq.kalman_smoother(sq.models.local_level(1.0, 1.0, 0.0, 1.0), Y).mean)
    with pytest.raises(ValueError, match="needs a transition density"):
        runs(lambda key: sq.smooth(key, model, Y, 1024, method="mcmc"), 2)


def test_one_step_and_a_failed_filter():
    model = AR1.replace(observation=lambda p, x, step: dist.Uniform(x - 9, x + 9))
    fine, failed = (sq.smooth(KEY, model, [y], 32, n_paths=2) for y in (0.0, 99.0))
    assert abs(fine.mean[0]) < 0.1 and fine.lag_covariance.shape == (0,)
    assert failed.failed_at == 0 and np.isnan([failed.mean, *failed.paths]).all()


def singular(transition_matrix, noise, start):
    return sq.models.linear_gaussian(
        transition_matrix=transition_matrix,
        transition_covariance=noise,
        observation_matrix=[[1.0, 0.5]],
        observation_covariance=[[1.0]],
        initial_mean=[0.0, 1.0],
        initial_covariance=start,
    )


SINGULAR = {
    "constant": singular(np.eye(2), np.diag([1.0, 0]), np.diag([1.0, 0])),
    "lag": singular([[0.5, 0.3], [1, 0]], np.diag([1.0, 0]), np.eye(2)),
    "one shock": singular(0.9 * np.eye(2), np.outer([0.3, 0.7], [0.3, 0.7]), np.eye(2)),
}


@pytest.mark.parametrize(
    ("form", "method"),
    [
        pytest.param(sq.bootstrap, "marginal", marks=slow),
        pytest.param(sq.bootstrap, "grouped", marks=slow),
        pytest.param(sq.guided, "mcmc", marks=slow),
    ],
)
def test_moves_with_no_proper_density_are_smoothed_rightly(form, method):
    @jax.jit
    def batch(model):
        run = partial(sq.smooth, model=form(model), data=Y, n_particles=512, method=method)
        return jax.lax.map(partial(run, n_paths=64), jax.random.split(KEY, 16))

    for model in SINGULAR.values():
        result, exact = batch(model), sq.kalman_smoother(model, Y)
        assert_unbiased(result.log_likelihood, exact.log_likelihood)
        assert_mean(result.mean, exact.mean, errors=5.5)
        assert_mean(result.paths.mean(axis=1), exact.mean, errors=5.5)
        assert_mean(result.lag_covariance, exact.lag_covariance, errors=5.5)


def test_the_method_is_the_lag_where_a_parent_has_no_rival():
    methods = [sq.smooth(KEY, model, Y, 64, filter=sq.smc).method for model in SINGULAR.values()]
    assert methods == ["marginal", "lag", "marginal"]  # one shock leaves cousins on a line


@slow
def test_readings_at_one_time_are_smoothed():
    model = AR1.replace(transition=lambda p, x, step: dist.Normal(x, jnp.sqrt(step.dt)))
    data = sq.Data(Y, times=[1, 2, 2, 3, 5, 5, 5, 6])
    result = runs(lambda key: sq.smooth(key, model, data, 512), 16)
    assert_mean(result.mean, sq.kalman_smoother(model, data).mean, errors=5.5)
