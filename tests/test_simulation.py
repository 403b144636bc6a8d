import jax
import numpy as np
import pytest

import sqmc_jax as sq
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


def test_a_simulation_goes_on_from_a_state():
    state, future = sq.sqmc(KEY, AR1, Y, 4096).state, np.append(Y, [np.nan] * 2)
    x, y = runs(lambda key: sq.simulate(key, AR1, 2, state=state), 20_000)
    exact = sq.kalman_filter(AR1, future)
    assert_mean(x, exact.mean[-2:])
    assert_mean((y - exact.mean[-2:]) ** 2, exact.variance[-2:] + 1)
    with pytest.raises(TypeError, match="`state` of a filter"):
        sq.simulate(KEY, AR1, 2, state=exact)


def test_a_hand_written_form_is_simulated_though_its_potential_reads_y():
    form = sq.FeynmanKac(
        initial=lambda p, u, step: 1.0,
        transition=lambda p, x, u, step: 2 * x,
        log_potential=lambda p, _, x, step: -((x - step.y) ** 2),
        initial_dim=0,
        transition_dim=0,
    )
    assert sq.simulate(KEY, form, 3)[0].tolist() == [1, 2, 4]
