"""What float32 cannot hold is said before the run, and ordinary data passes in silence."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist, models
from tests.helpers import AR1, KEY, Y

NORTH, STEPS = 5.4e6, np.arange(8)
SEASONAL = AR1.replace(observation=lambda p, x, step: dist.Normal(x + jnp.sin(step.time)))


def walk(start, noise, start_scale=None):
    return models.local_level(noise**2, noise**2, start, (start_scale or noise) ** 2)


def dated(frequency, unit):
    return sq.Data(Y, times=pd.date_range("2024-03-01", periods=8, freq=frequency), time_unit=unit)


def offset(model):
    return model.replace(observation=lambda p, x, step: dist.Normal(x - NORTH, 0.05))


DRIFTING = sq.DiffusionModel(
    initial=lambda p, step: NORTH,
    drift=lambda *_: 0.0,
    diffusion=lambda *_: 0.05,
    observation=lambda p, x, step: dist.Normal(x),
)
BLURRED = {
    "northing": (walk(NORTH, 0.05), NORTH + 0.05 * Y),
    "latitude": (walk(48.85, 2e-6), 48.85 + 2e-6 * Y),
    "fast vehicle": (walk(0.0, 0.05, 1e7), NORTH + 300 * STEPS),
    "state alone": (offset(walk(NORTH, 0.05)), Y),
    "diffusion": (offset(DRIFTING), Y),
    "seconds": (SEASONAL, dated("s", "s")),
    "hours in seconds": (SEASONAL, dated("h", "s")),
    "inputs": (AR1, sq.Data(Y, inputs=1.7e9 + 0.5 * STEPS)),
}
ORDINARY = {
    "nile": (models.local_level(), sq.datasets.nile()),
    "large and noisy": (walk(1e9, 1e6), 1e9 + 1e6 * Y),
    "constant": (AR1, np.full(8, 0.1)),
    "smooth": (AR1, sq.Data(np.linspace(10, 11, 5000), inputs=np.sin(np.arange(5000) / 900))),
    "almost exact": (models.local_level(1.0, 1e-14), Y),
    "large counts": (models.sir(population=10**7, first_infected=10**6), 500_000 + STEPS),
    "a clock that is not read": (AR1, dated("s", "s")),
    "days": (SEASONAL, dated("D", "D")),
    "hours in days": (SEASONAL, dated("h", "D")),
    "days in years": (SEASONAL, sq.Data(Y, times=2024 + STEPS / 365)),
}


def screen(model, data):
    return jax.eval_shape(lambda key: sq.log_likelihood(key, model, data, 2, filter=sq.smc), KEY)


@pytest.mark.parametrize("name", BLURRED)
def test_what_needs_float64_is_told_so(name):
    with pytest.warns(RuntimeWarning, match="float64.*jax_enable_x64"):
        screen(*BLURRED[name])


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_data_gets_no_warning(name):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        screen(*ORDINARY[name])
    assert not told


def test_the_warning_reaches_jit_and_float64_mends_it():
    model, y = BLURRED["northing"]
    with pytest.warns(RuntimeWarning, match="float64"):
        jax.eval_shape(sq.kalman_filter, model, sq.Data(y))
    with jax.enable_x64(), warnings.catch_warnings():
        warnings.simplefilter("error")
        far, near = (sq.kalman_filter(walk(at, 0.05), at + 0.05 * Y) for at in (NORTH, 0.0))
        assert far.log_likelihood == pytest.approx(float(near.log_likelihood), abs=1e-5)


def test_an_automatic_proposal_is_not_trusted_within_the_last_digit_of_y():
    sharp, flow = sq.models.local_level(noise_variance=1e-8), sq.datasets.nile()
    with pytest.warns(RuntimeWarning, match="automatic proposal.*needs float64"):
        jax.eval_shape(
            lambda key: sq.log_likelihood(key, sq.guided(sq.bootstrap(sharp)), flow, 2), KEY
        )
