"""Backtests, against the Kalman filter and conjugate posteriors."""

import jax
import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist

KEY, LEVEL = jax.random.key(0), sq.models.local_level()
FLOW = pd.Series(sq.datasets.nile()[:40], pd.date_range("1871", periods=40, freq="YS"))
FLOW.iloc[25] = np.nan
OPTIONS = {"horizons": (3, 1), "start": "1890", "progress": False}


@pytest.fixture(scope="module")
def found():
    return sq.backtest(KEY, LEVEL, FLOW, 8192, **OPTIONS)


def test_every_origin_has_kalmans_prediction(found):
    frame, exact, p = found.to_frame(), sq.kalman_filter(LEVEL, FLOW), LEVEL.params
    assert len(frame) == 20 + 18 and frame["origin"][0] == pd.Timestamp("1890")
    rows, y = FLOW.index.get_indexer(frame["origin"]), FLOW[frame["target"]].to_numpy()
    variance = exact.variance[rows] + frame["horizon"].to_numpy() * p["level_variance"]
    law = stats.norm(exact.mean[rows], np.sqrt(variance + p["noise_variance"]))
    np.testing.assert_array_equal(frame["observed"], y)
    np.testing.assert_allclose(frame["log_score"], law.logpdf(y), atol=0.08)
    np.testing.assert_allclose(frame["pit"], law.cdf(y), atol=0.01)
    wanted = scoringrules.crps_normal(y, law.mean(), law.std())
    np.testing.assert_allclose(frame["crps"], wanted, rtol=0.03)
    for name, level in {"lower_90": 0.05, "upper_50": 0.75, "median": 0.5}.items():
        np.testing.assert_allclose(frame[name], law.ppf(level), atol=6)


def test_it_prints_means_and_coverage_by_horizon_and_is_saved_and_plotted(found, tmp_path):
    first = found.to_frame().query("horizon == 1").dropna()
    inside = first["observed"].between(first["lower_90"], first["upper_90"]).mean()
    row = found.summary().loc[1]
    assert (row["n"], row["coverage_90"]) == (19, inside) and f"{first['crps'].mean():.4g}" in repr(
        found
    )
    sq.save(tmp_path / "found", found)
    pd.testing.assert_frame_equal(sq.load(tmp_path / "found", LEVEL).to_frame(), found.to_frame())
    axes = sq.plots.backtest(found)
    assert axes.shape == (2, 2) and sum(x.get_height() for x in axes[0, 1].patches) == 19


def test_a_panel_gets_a_backtest_for_each_unit():
    panel = sq.Panel({"a": FLOW, "b": FLOW[:30]})
    frame = sq.backtest(KEY, LEVEL, panel, 1024, **OPTIONS).to_frame()
    np.testing.assert_allclose(frame.loc["a"]["crps"][:10], frame.loc["b"]["crps"][:10], rtol=0.05)


def test_with_a_prior_each_origin_has_the_posterior_of_its_own_rows_and_its_own_lags():
    model = sq.StateSpaceModel(
        params={"mean": 0.0},
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: x,
        observation=lambda p, x, step: dist.Normal(p["mean"] + 0.5 * step.past[0]),
        n_past=1,
    )
    y = np.r_[0, np.random.default_rng(0).normal(size=12) + np.repeat([0, 4], 6)]
    prior, data = {"mean": dist.Normal(0.0, 2.0)}, sq.Data(y[1:], past=y[:1])
    found = sq.backtest(KEY, model, data, 1, horizons=(1, 2), prior=prior, progress=False)
    variance = 1 / (np.arange(1, 12) + 1 / 4)
    mean = np.cumsum(y[1:] - 0.5 * y[:-1])[:-1] * variance
    frame = found.to_frame().set_index("horizon")
    for horizon, (a, b, noise) in {1: (1, 0.5, 1), 2: (1.5, 0.25, 1.25)}.items():
        own, law = (
            frame.loc[horizon],
            stats.norm(a * mean + b * y[1:-1], (noise + a**2 * variance) ** 0.5),
        )
        for name, wanted in {"mean": law.mean(), "upper_90": law.ppf(0.95)}.items():
            np.testing.assert_allclose(own[name], wanted[: len(own)], atol=0.15)


def test_bad_arguments_are_named():
    for options, message in [
        ({"start": 40}, "none is 1 step"),
        ({"start": "1800"}, "the data begins at 1871"),
        ({"horizons": (0,)}, "each horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            sq.backtest(KEY, LEVEL, FLOW, 8, **options)
