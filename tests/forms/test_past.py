"""Models that read past observations, against the same models with the lags in their state."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as numpyro_laws
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist

KEY, PAST = jax.random.key(0), [0.5, 1.5]
PARAMS = {"a": 0.6, "b": -0.3, "noise": 0.8, "drift": 0.4}


def centre(p, x, past):
    return x + p["a"] * past[0] + p["b"] * past[1]


MODEL = sq.StateSpaceModel(
    params=PARAMS,
    initial=lambda p, step: dist.Normal(0.2 * step.past[0]),
    transition=lambda p, x, step: dist.Normal(0.7 * x + 0.2 * step.past[0], p["drift"]),
    observation=lambda p, x, step: dist.Normal(centre(p, x, step.past), p["noise"]),
    n_past=2,
)


def moved(p, x, past, sd):
    covariance = jnp.zeros((3, 3)).at[:2, :2].set(sd**2).at[1, 1].add(p["noise"] ** 2)
    return dist.MultivariateNormal(jnp.array([x, centre(p, x, past), past[0]]), covariance)


IN_STATE = sq.StateSpaceModel(  # the level, this observation and the last
    params=PARAMS,
    initial=lambda p, step: moved(p, 0.2 * PAST[1], PAST[::-1], 1.0),
    transition=lambda p, x, step: moved(p, 0.7 * x[0] + 0.2 * x[1], x[1:], p["drift"]),
    observation=lambda p, x, step: dist.Normal(x[1], 1e-3),
)
WHOLE = 1.5 * np.random.default_rng(0).normal(size=16)
GAPPED = np.where(np.isin(np.arange(16), [0, 5, 6, 7, 11]), np.nan, WHOLE)
BOTH = pytest.mark.parametrize("y", [WHOLE, GAPPED], ids=["whole", "gapped"])


def data_of(y):
    return sq.Data(y, past=[9.0, *PAST])


def exact(y):
    return sq.kalman_smoother(IN_STATE, y)


@BOTH
def test_the_likelihood_and_the_smoothed_states_are_exact(y):
    found = sq.smooth(KEY, MODEL, data_of(y), 1024)
    assert abs(found.log_likelihood - exact(y).log_likelihood) < 0.08
    np.testing.assert_allclose(found.mean, exact(y).mean[:, 0], atol=0.06)


def test_twisting_steers_the_missing_observations_too():
    data = data_of(GAPPED)
    model = sq.twisted(MODEL, data)
    run = jax.jit(lambda key, data: sq.log_likelihood(key, model, data, 16))
    np.testing.assert_allclose(run(KEY, data), exact(GAPPED).log_likelihood, atol=0.1)


def test_data_with_no_gaps_leaves_the_state_as_it_is_and_suits_kalman():
    assert sq.sqmc(KEY, MODEL, data_of(WHOLE), 1024).state.particles.shape == (1024,)
    found = sq.kalman_filter(MODEL, data_of(WHOLE)).log_likelihood
    np.testing.assert_allclose(found, exact(WHOLE).log_likelihood, atol=2e-3)
    with pytest.raises(ValueError, match="Kalman cannot draw"):
        sq.kalman_filter(MODEL, data_of(GAPPED))


def test_a_run_goes_on_into_a_gap_and_out_of_it():
    y, state = np.r_[WHOLE[:5], GAPPED[5:]], None
    for begin, end in [(0, 4), (4, 8), (8, 10), (10, 14), (14, 16)]:
        run = sq.sqmc(KEY, MODEL, y[begin:end] if begin else data_of(y[:end]), 1024, state=state)
        state = pickle.loads(pickle.dumps(run.state))
    assert abs(run.log_likelihood - exact(y).log_likelihood) < 0.08
    assert state.particles.shape == (1024,)


@pytest.mark.parametrize("y", [WHOLE, GAPPED[:12]], ids=["whole", "gapped"])
def test_a_forecast_feeds_on_its_own_draws(y):
    state = sq.sqmc(KEY, MODEL, data_of(y), 1024).state
    ahead, wanted = sq.forecast(KEY, MODEL, 4, state=state), exact(np.r_[y, [np.nan] * 4])
    np.testing.assert_allclose(ahead.observation_mean, wanted.mean[-4:, 1], atol=0.03)
    np.testing.assert_allclose(ahead.observation_variance, wanted.variance[-4:, 1], rtol=0.04)
    assert np.corrcoef(ahead.observations[:2])[0, 1] > 0.4


def test_a_simulation_uses_its_own_lags_and_not_those_of_the_data():
    x, y = sq.simulate(KEY, MODEL, data_of(np.full(2000, 50.0)))
    noise = (y[2:] - centre(PARAMS, x[2:], (y[1:-1], y[:-2]))) / PARAMS["noise"]
    assert stats.kstest(noise, "norm").pvalue > 0.01


def test_a_gradient_passes_through_the_drawn_observations():
    def of(estimate, model):
        return jax.grad(lambda p: estimate(model.replace(params=p)))(PARAMS)

    found = of(lambda model: sq.log_likelihood(KEY, model, data_of(GAPPED), 4096), MODEL)
    wanted = of(lambda model: sq.kalman_filter(model, GAPPED).log_likelihood, IN_STATE)
    for name in PARAMS:
        assert abs(found[name] - wanted[name]) < 0.3 + 0.03 * abs(wanted[name]), name


def test_the_units_of_a_panel_may_differ_in_their_gaps():
    panel = sq.Panel({"whole": data_of(WHOLE), "gapped": data_of(GAPPED)})
    run, smoothed = (call(KEY, MODEL, panel, 1024) for call in (sq.sqmc, sq.smooth))
    for name, y in {"whole": WHOLE, "gapped": GAPPED}.items():
        assert abs(run.by_unit[name].log_likelihood - exact(y).log_likelihood) < 0.08
        np.testing.assert_allclose(smoothed.by_unit[name].mean, exact(y).mean[:, 0], atol=0.06)


def test_part_of_a_row_is_drawn_given_the_rest():
    covariance, turn = np.array([[1, 0.8], [0.8, 1]]), np.array([[0.5, 0.4], [-0.7, 0.2]])
    model = sq.ProcessModel(
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: dist.MultivariateNormal(turn @ step.past[0], covariance),
        n_past=1,
    )
    in_state = sq.StateSpaceModel(
        initial=lambda p, step: dist.MultivariateNormal(turn @ np.ones(2), covariance),
        transition=lambda p, x, step: dist.MultivariateNormal(turn @ x, covariance),
        observation=lambda p, x, step: dist.Normal(x, 1e-3),
    )
    y = np.array([[2.5, np.nan], [1.5, 0.2], [np.nan, -2], [np.nan, np.nan], [0.3, 1]])
    found = sq.log_likelihood(KEY, model, sq.Data(y, past=[[1, 1]]), 1024)
    assert abs(found - sq.kalman_filter(in_state, y).log_likelihood) < 0.02


def test_named_counts_have_their_past_in_the_order_of_their_names():
    def observation(p, x, step):
        return {"b": numpyro_laws.Poisson(1 + step.past[0, 0]), "a": dist.Poisson(2.0)}

    model = MODEL.replace(
        initial=lambda p, step: 0.0, transition=lambda p, x, step: x, observation=observation
    ).replace(n_past=1)
    y = pd.DataFrame({"b": [3, np.nan, 4], "a": [np.nan, 0, 1]})
    data, k = sq.Data(y, past={"a": [7], "b": [0]}), stats.poisson
    wanted = k.logpmf([3, 0, 4, 1], [8, 2, 1, 2]).sum()
    assert abs(sq.log_likelihood(KEY, model, data, 64) - wanted) < 1e-4
    drawn = sq.simulate(KEY, model, sq.Data(500, past={"b": [0], "a": [70]}))[1]
    assert drawn["b"][0] > 40 and np.corrcoef(drawn["a"][:-1], drawn["b"][1:])[0, 1] > 0.4
    assert drawn["a"].dtype == np.int32


def test_a_lacking_or_misshapen_past_is_named():
    with pytest.warns(UserWarning, match="zeros stand for"):
        sq.sqmc(KEY, MODEL, WHOLE, 1024)
    with pytest.raises(ValueError, match="n_past=2, but past has 1"):
        sq.sqmc(KEY, MODEL, sq.Data(WHOLE, past=[1.0]), 8)
    with pytest.raises(ValueError, match="past is NaN"):
        sq.Data(WHOLE, past=[1.0, None])
    with pytest.raises(ValueError, match="rows of shape"):
        sq.Data(WHOLE, past=np.ones((2, 3)))
    with pytest.raises(TypeError, match="step.past, which is None here .give the model n_past"):
        sq.sqmc(KEY, MODEL.replace(n_past=0), WHOLE, 8)
    peeking = MODEL.replace(transition=lambda p, x, step: dist.Normal(x + step.y))
    with pytest.raises(TypeError, match="give the model n_past and read step.past"):
        sq.simulate(KEY, peeking, 5)
