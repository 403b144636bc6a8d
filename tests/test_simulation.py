import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, assert_mean, runs


def test_simulated_series_have_the_models_moments():
    x, y = runs(lambda key: sq.simulate(key, AR1, sq.Data(3, inputs=[0.0, 2.0, 0.0])), 20_000)
    assert_mean(x, [0, 2, 1.6])
    assert_mean((x[:, 1] - 2) * x[:, 0], 0.8)
    assert_mean((y - x) ** 2, 1.0)


def test_simulated_returns_are_correlated_with_volatility():
    model = sq.models.diffusion_volatility(kappa=0.5, omega=0.05, mu_y=0.0, beta=0.0)
    x, y = runs(lambda key: sq.simulate(key, model, sq.Data(2, times=[0.01, 0.02])), 20_000)
    assert_mean(y[:, 1] ** 2 / 0.01, np.exp(x[:, 0]).mean())
    assert_mean(np.diff(x)[:, 0] * y[:, 1] / 0.01, -0.738 * 0.05, floor=2e-4)  # Euler's O(κ dt)


def test_the_papers_fine_grid_takes_little_memory():
    model = sq.models.diffusion_volatility(n_substeps=20_000)
    compiled = jax.jit(lambda key: sq.simulate(key, model, 4000)).lower(KEY).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e6


def test_forecasts_match_kalman_across_a_gap():
    def predict(key):
        ahead = sq.forecast(key, AR1, 3, state=sq.sqmc(key, AR1, Y, 4096).state)
        return ahead.mean, ahead.variance, ahead.observation_variance, ahead.quantiles([0.9])[1]

    exact = sq.kalman_filter(AR1, np.append(Y, [np.nan] * 3))
    mean, variance, y_variance, y_upper = runs(predict, 24)
    assert_mean(mean, exact.mean[-3:])
    assert_mean(variance, exact.variance[-3:])
    assert_mean(y_variance, exact.variance[-3:] + 1)
    assert_mean(
        y_upper[..., 0], stats.norm.ppf(0.9, exact.mean[-3:], np.sqrt(exact.variance[-3:] + 1))
    )


def test_a_forecast_refuses_observations():
    with pytest.raises(ValueError, match="no observations"):
        sq.forecast(KEY, AR1, Y, state=jax.eval_shape(lambda: sq.smc(KEY, AR1, Y, 4).state))


def by_hand(move):
    return sq.FeynmanKac(
        initial=lambda p, u, step: dist.Normal().from_uniform(u),
        transition=lambda p, x, u, step: dist.Normal(0.8 * x + move(step), 0.6).from_uniform(u),
        log_potential=lambda p, _, x, step: dist.Normal(x).log_prob(step.y),
        log_lookahead=lambda p, x, step: -((x - step.y) ** 2) / 9,
        initial_dim=1,
        transition_dim=1,
    )


class DensityOnly:
    def __init__(self, p, x, step):
        self.log_prob = dist.Normal(x).log_prob


@pytest.fixture(scope="module")
def last():
    return sq.sqmc(KEY, AR1, sq.Data(Y, inputs=np.zeros(8)), 1024)


@pytest.mark.parametrize(
    "model",
    [
        sq.auxiliary(sq.guided(AR1), lambda p, x, step: dist.Normal(x, 2.0).log_prob(step.y)),
        by_hand(lambda step: 0.0),
        by_hand(lambda step: jnp.where(jnp.isnan(step.y), 0, step.y)),
    ],
)
def test_every_form_forecasts(model, last):
    ahead = sq.forecast(KEY, model, 2, state=last.state, filter=sq.smc)
    np.testing.assert_allclose(ahead.mean, last.mean[-1] * np.array([0.8, 0.64]), atol=0.1)
    np.testing.assert_allclose(ahead.variance[0], 0.64 * last.variance[-1] + 0.36, atol=0.1)


def test_a_law_with_only_a_density_leaves_the_states(last):
    model = AR1.replace(observation=DensityOnly)
    with pytest.warns(UserWarning, match="only a density"):
        ahead = jax.eval_shape(lambda: sq.forecast(KEY, model, 2, state=last.state))
    assert ahead.mean.shape == (2,) and ahead.observations is None


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (AR1.replace(transition=lambda p, x, step: dist.Normal(x + step.inputs)), None),
        (AR1.replace(transition=lambda p, x, step: dist.Normal(step.inputs)), None),
        (AR1.replace(observation=lambda p, x, step: dist.Normal(step.inputs["a"])), None),
        (by_hand(lambda step: step.inputs["a"]), {"b": [1, 2]}),
        (by_hand(lambda step: jnp.sin(step.inputs)), None),
    ],
)
def test_missing_inputs_are_named(model, inputs, last):
    with pytest.raises((TypeError, KeyError), match="inputs"):
        jax.eval_shape(lambda: sq.forecast(KEY, model, sq.Data(2, inputs), state=last.state))


@pytest.mark.filterwarnings("ignore:.*weight zero")
def test_a_move_that_needs_the_observation_is_named(last):
    with pytest.raises(ValueError, match="needs step.y"):
        sq.forecast(KEY, by_hand(lambda step: step.y), 2, state=last.state, filter=sq.smc)
