import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, Y

DAYS = pd.date_range("2024-03-28", periods=len(Y), tz="Europe/Paris", name="day")
MONTHS = pd.period_range("2020-01", periods=len(Y), freq="M")
PLAIN_DAYS = DAYS.tz_localize(None)
NAMED = sq.StateSpaceModel(
    initial=lambda p, step: {"level": dist.Normal(), "effects": dist.Normal(np.arange(2.0))},
    transition=lambda p, x, step: {"level": dist.Normal(x["level"]), "effects": x["effects"]},
    observation=lambda p, x, step: dist.Normal(x["level"]),
)


@pytest.mark.parametrize(
    ("data", "index"),
    [
        (Y, pd.RangeIndex(len(Y))),
        (pd.Series(Y, DAYS), DAYS),
        (sq.Data(pd.Series(Y, MONTHS), times=MONTHS, time_unit="M"), MONTHS),
        (sq.Data(Y, times=DAYS, time_unit="D"), DAYS),
        (sq.Data(pd.Series(Y), times=pd.Series(PLAIN_DAYS), time_unit="D"), PLAIN_DAYS),
        (sq.Data(Y, times=pl.Series(PLAIN_DAYS.to_numpy()), time_unit="D"), PLAIN_DAYS),
        (sq.Data(Y, times=1871.5 + np.arange(len(Y))), 1871.5 + np.arange(len(Y))),
    ],
)
def test_a_table_is_on_the_datas_own_labels(data, index):
    result = sq.kalman_filter(AR1, Y)
    frame = result.to_frame(pickle.loads(pickle.dumps(data)))
    assert list(frame.index) == list(index) and list(frame) == ["mean", "variance"]
    np.testing.assert_array_equal(frame["mean"], result.mean)


def test_filters_smoothers_and_forecasts_have_a_column_for_each_component():
    data = sq.Data(Y, times=PLAIN_DAYS, time_unit="D")
    result = sq.smc(KEY, NAMED, data, 16, quantiles=(0.05, 0.95), summary=lambda x: x["level"] > 0)
    frame = result.to_frame(data)
    np.testing.assert_array_equal(frame["effects[1]_q0.95"], result.quantiles["effects"][:, 1, 1])
    np.testing.assert_array_equal(frame["level"], result.mean["level"])
    np.testing.assert_array_equal(frame["summary"], result.summary)
    assert frame["log_increment"].sum() == pytest.approx(result.log_likelihood)
    smoothed = sq.smooth(KEY, NAMED, data, 16, filter=sq.smc, method="genealogy")
    np.testing.assert_array_equal(smoothed.to_frame()["level_variance"], smoothed.variance["level"])
    future = sq.Data(None, times=PLAIN_DAYS[:2] + pd.Timedelta(days=30), time_unit="D")
    ahead = sq.forecast(KEY, NAMED, future, state=result.state, filter=sq.smc)
    frame = ahead.to_frame(future, quantiles=[0.5])
    assert frame.index[0] == pd.Timestamp("2024-04-27")
    np.testing.assert_array_equal(frame["observation"], ahead.observation_mean)
    np.testing.assert_array_equal(frame["observation_q0.5"], ahead.quantiles(0.5)[1])


def test_other_data_and_batches_are_refused():
    result = sq.kalman_filter(AR1, Y)
    with pytest.raises(ValueError, match="8 steps, but the data has 3"):
        result.to_frame(Y[:3])
    with pytest.raises(ValueError, match="one run"):
        jax.tree.map(lambda x: x[None], result).to_frame(Y)
