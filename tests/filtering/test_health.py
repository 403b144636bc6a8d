"""A run that cannot be trusted says so, and an ordinary one is quiet."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y, with_params

NILE = np.array(sq.datasets.nile(), float)


def towns(count):
    model = AR1.replace(initial=lambda p, step: dist.Normal(jnp.zeros(count)))
    return model, sq.simulate(KEY, model, 100)[1]


COLLAPSED = {
    "twenty towns": lambda: towns(20),
    "an outlier": lambda: (sq.models.local_level(), NILE + 4000 * (np.arange(100) == 50)),
    "a sharp sensor": lambda: (sq.models.local_level(noise_variance=1.0), NILE),
    "a vague start": lambda: (sq.models.local_level(initial_variance=1e14), NILE),
}


@pytest.mark.parametrize("name", COLLAPSED)
def test_collapsed_weights_are_spoken_of(name):
    model, y = COLLAPSED[name]()
    with pytest.warns(RuntimeWarning, match="weights collapsed.*twisted.*more particles"):
        found = sq.log_likelihood(KEY, model, y, 256, filter=sq.smc)
    assert abs(found - sq.kalman_filter(model, y).log_likelihood) > 3


@pytest.mark.parametrize(("filter", "n"), [(sq.sqmc, 32), (sq.smc, 64), (sq.smc, 256)])
def test_ordinary_runs_are_quiet(filter, n):
    with warnings.catch_warnings(action="error"):
        for seed in range(30):
            filter(jax.random.key(seed), sq.models.local_level(), NILE, n)


def test_a_run_that_ends_at_minus_infinity_names_its_row_and_so_does_what_follows():
    model = AR1.replace(observation=lambda p, x, step: dist.Uniform(x - 1, x + 1))
    with pytest.warns(RuntimeWarning, match="-inf: all weights vanished at row 1, where y is 50"):
        state = sq.smc(KEY, model, [0.0, 50.0, 0.0], 16).state
    with pytest.warns(RuntimeWarning, match="vanished at step 1.*forecasts from it are NaN"):
        assert np.isnan(sq.forecast(KEY, model, 2, state=state, filter=sq.smc).mean).all()
    with pytest.warns(RuntimeWarning, match="-inf: the model cannot give row 1"):
        sq.kalman_filter(with_params(AR1, tau=0.0, sigma=0.0), Y)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_twisted_moments_that_rest_on_one_particle_at_one_step_are_spoken_of():
    y = NILE + 6000 * (np.arange(100) == 50)
    with pytest.warns(RuntimeWarning) as told:
        result = sq.sqmc(KEY, sq.twisted(sq.models.local_level()), y, 256)
    exact = sq.kalman_filter(sq.models.local_level(), y)
    assert result.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=0.05)
    assert ["moments rest on" in str(x.message) for x in told] == [True]
