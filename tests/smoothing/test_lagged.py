import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, assert_mean, runs

slow, LEVELS = pytest.mark.slow, (0.1, 0.9)
WALK = sq.ProcessModel(
    params={"sd": 0.5, "noise": 1.0},
    initial=lambda p, step: 0.0,
    transition=lambda p, x, step: dist.Normal(x, p["sd"] * jnp.sqrt(step.dt)),
    observation=lambda p, x, step: dist.Normal(x, p["noise"]),
    n_substeps=4,
)


def walk(n_steps, sd=0.5, noise=1.0):
    """The model, a series and its exact smoothing law."""
    random = np.random.default_rng(1)
    y = np.cumsum(sd * random.normal(size=n_steps)) + noise * random.normal(size=n_steps)
    exact = sq.kalman_smoother(sq.models.local_level(sd**2, noise**2, 0.0, sd**2), y)
    return WALK.replace(params={"sd": sd, "noise": noise}), y, exact


def assert_near(result, exact, sd_error, mean_error):
    sd = np.sqrt(exact.variance)
    assert abs(np.mean(np.sqrt(result.variance) / sd) - 1) < sd_error
    assert np.sqrt(np.mean(((result.mean - exact.mean) / sd) ** 2)) < mean_error


@pytest.mark.parametrize(
    "form", [sq.bootstrap, pytest.param(lambda m: sq.twisted(m, PLANE_DATA), marks=slow)]
)
def test_each_step_is_given_just_the_lag_further_ones(form):
    model = form(PLANE)
    result = runs(lambda key: sq.smooth(key, model, PLANE_DATA, 2048, lag=2, quantiles=LEVELS), 16)
    for t in range(6):
        y = np.where(np.arange(6)[:, None] <= t + 2, PLANE_DATA.y, np.nan)
        exact = sq.kalman_smoother(PLANE, sq.Data(y, PLANE_DATA.inputs))
        law = stats.norm(exact.mean[t], np.sqrt(exact.variance[t]))
        assert_mean(result.mean[:, t], exact.mean[t], errors=5.5)
        assert_mean(result.variance[:, t], exact.variance[t], errors=5.5)
        assert_mean(result.quantiles[:, t], law.ppf(np.array(LEVELS)[:, None]), errors=5.5)
        if t:
            assert_mean(result.lag_covariance[:, t - 1], exact.lag_covariance[t - 1], errors=5.5)


@pytest.mark.optimised
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_long_series_is_right_from_its_first_step_and_has_paths():
    model, y, exact = walk(1000)
    result = sq.smooth(KEY, model, y, 512, n_paths=64)
    assert result.method == "lag" and result.paths.shape == (64, 1000)
    assert_near(result, exact, 0.03, 0.2)
    assert abs(result.variance[0] / exact.variance[0] - 1) < 0.3
    scores = np.asarray((result.paths - exact.mean) / np.sqrt(exact.variance))
    assert_mean((scores[:, :100] ** 2).mean(axis=1), 1.0)
    assert scores[:, :100].std(axis=0).min() > 0.6
    with pytest.warns(RuntimeWarning, match="few different particles.*row 0.*method='lag'"):
        traced = sq.smooth(KEY, model, y, 512, method="genealogy")
    assert traced.n_distinct[0] < 4 and traced.n_distinct[-1] > 100


@slow
def test_a_long_memory_widens_the_window():
    model, y, exact = walk(1500, sd=0.01)
    result = sq.smooth(KEY, model, y, 4096, method="lag")
    assert result.lag > 64
    assert_near(result, exact, 0.08, 0.3)


@slow
@pytest.mark.filterwarnings("error")
def test_the_model_is_twisted_where_no_lag_will_do():
    model, y, exact = walk(100, noise=0.01)
    with pytest.warns(RuntimeWarning) as caught:
        sq.smooth(KEY, model, y, 128, method="lag")
    assert any("few different" in str(x.message) for x in caught)
    result = sq.smooth(KEY, model, y, 128)
    assert_near(result, exact, 0.08, 0.2)


@pytest.mark.parametrize("lag", [3, None])
def test_it_goes_on_as_the_data_arrive(lag):
    days, options = pd.date_range("2024-01-01", periods=8), {"method": "lag", "quantiles": LEVELS}
    y = pd.Series(Y, days)
    whole = sq.smooth(KEY, AR1, y, 512, lag=lag, **options)
    part = sq.smooth(KEY, AR1, y[:2], 512, lag=lag, **options)
    table = part.to_frame(y[:2])
    for end in (5, 8):
        state = pickle.loads(pickle.dumps(part.state))
        part = sq.smooth(KEY, AR1, y[end - 3 : end], 512, state=state, **options)
        table = part.to_frame(y[:end]).combine_first(table)
    assert part.lag == whole.lag and part.first_step == max(5 - part.lag, 0)
    np.testing.assert_allclose(table[whole.to_frame(y).columns], whole.to_frame(y), atol=1e-4)
    np.testing.assert_allclose(
        part.lag_covariance, whole.lag_covariance[part.first_step :], atol=1e-4
    )
    assert part.to_frame(y[5:]).index.equals(days[5:]) and part.to_frame().index[-1] == 7
    assert sq.sqmc(KEY, AR1, Y, 512, state=part.state).state._carry is None


def test_a_filters_state_begins_a_window_and_bad_options_are_named():
    state = sq.smc(KEY, AR1, Y[:5], 512).state
    result = sq.smooth(KEY, AR1, Y[5:], 512, lag=1, state=state, filter=sq.smc)
    assert result.first_step == 5 and result.mean.shape == (3,)
    np.testing.assert_allclose(result.mean[1:], sq.kalman_smoother(AR1, Y).mean[6:], atol=0.2)
    for match, options in {
        "belong to method='lag'": {"lag": 2, "method": "mcmc"},
        "at least 0": {"lag": -1},
        "whole series": {"state": state, "n_paths": 2},
        "a lag of only 1": {"state": result.state, "lag": 4},
    }.items():
        with pytest.raises(ValueError, match=match):
            sq.smooth(KEY, AR1, Y, 512, **options)


def test_memory_does_not_grow_with_the_series():
    def memory(n_steps):
        run = jax.jit(lambda y: sq.smooth(KEY, WALK, y, 4096, lag=5, filter=sq.smc).mean)
        return run.lower(np.zeros(n_steps)).compile().memory_analysis().temp_size_in_bytes

    assert memory(2000) - memory(1000) < 1000 * 4096 / 10
