"""The renewal model, on steady growth and on its own simulations."""

import jax
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq

KEY, GENERATION, DELAY = jax.random.key(0), np.array([0.1, 0.3, 0.4, 0.2]), [0.2, 0.5, 0.3]
WEEKDAY = np.array([0.5, 0.4, 0.3, 0.2, 0.1, -0.3])
MODEL = sq.models.renewal(GENERATION, DELAY, weekday=WEEKDAY)


@pytest.mark.parametrize(("growth", "level"), [(0.08, 50), (-0.05, 1e5)])
def test_steady_growth_gives_its_reproduction_number_nowcast_and_forecast(growth, level):
    dates, factors = pd.date_range("2021-03-01", periods=47), np.exp(np.r_[WEEKDAY, 0])
    final = level * np.exp(growth * np.arange(47)) * factors[dates.day_of_week]
    reported = np.r_[np.ones(37), 0.8, 0.5, 0.2]
    counts = pd.Series(np.round(final[:40] * reported), dates[:40]).drop(dates[10:12])
    inputs = {"reported": pd.Series(reported, dates[:40])}
    run = sq.sqmc(KEY, MODEL, sq.Data(counts, inputs, counts.index, time_unit="D"), 2048)
    wanted = 1 / (GENERATION @ np.exp(-growth * np.arange(1, 5)))  # Wallinga and Lipsitch (2007)
    np.testing.assert_allclose(run.mean["R"][-15:], wanted, rtol=0.02)
    np.testing.assert_allclose(run.mean["nowcast"][-4:], final[36:40], rtol=0.03)
    spread = np.sqrt(run.variance["nowcast"])
    assert spread[-4] < 1e-4 * final[36] and spread[-1] > (0.8 * final[39]) ** 0.5  # Poisson's
    ahead = sq.forecast(KEY, MODEL, sq.Data(7, times=dates[40:], time_unit="D"), state=run.state)
    np.testing.assert_allclose(ahead.quantiles([0.5])[1][:, 0], final[40:], rtol=0.07)


@pytest.mark.slow
def test_its_intervals_cover_its_own_simulations():
    def covered(key):
        states, counts = sq.simulate(key, MODEL, 30)
        found = sq.sqmc(key, MODEL, counts, 1024, quantiles=(0.05, 0.95)).quantiles
        return [
            (found[x][-1, 0] < states[x][-1]) & (states[x][-1] < found[x][-1, 1])
            for x in ("R", "infections")
        ]

    shares = np.mean(
        jax.jit(lambda keys: jax.lax.map(covered, keys))(jax.random.split(KEY, 400)), 1
    )
    np.testing.assert_allclose(shares, 0.9, atol=3 * (0.9 * 0.1 / 400) ** 0.5)


def test_chances_that_are_not_are_refused():
    with pytest.raises(ValueError, match="generation must be a list of chances"):
        sq.models.renewal([1, 2, 3])
    with pytest.raises(ValueError, match="weekday must have six"):
        sq.models.renewal(GENERATION, weekday=np.zeros(7))
