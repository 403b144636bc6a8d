"""A forecast follows on from its run: by date, by column, and with dates of its own."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY

DAYS = pd.date_range("2024-01-01", periods=8)
SHOP = pd.DataFrame({"temp": np.arange(8.0), "sale": np.arange(8.0) % 2}, DAYS)
ELAPSED = sq.StateSpaceModel(
    initial=lambda p, step: 0.0,
    transition=lambda p, x, step: x + step.dt,
    observation=lambda p, x, step: dist.Normal(),
)
PUSHED = ELAPSED.replace(
    transition=lambda p, x, step: jnp.sum(jnp.asarray(step.inputs) * jnp.array([1.0, 10.0]))
)
PUSH = SHOP.to_numpy() @ [1, 10]
CALENDARS = {
    "days": DAYS,
    "the clocks change in the run": pd.date_range("2024-03-28", periods=8, tz="Europe/Rome"),
    "and in the forecast": pd.date_range("2024-10-21", periods=8, tz="Europe/Rome"),
    "hours": pd.date_range("2024-10-26 23:00", periods=8, freq="h", tz="Europe/Rome"),
    "ends of months": pd.date_range("2023-09-30", periods=8, freq=pd.offsets.MonthEnd()),
    "middles": pd.date_range("2023-09-15", periods=8, freq=pd.DateOffset(months=1)),
    "working days": pd.bdate_range("2024-01-03", periods=8),
    "quarters": pd.period_range("2021Q3", periods=8, freq="Q"),
}


def after(model, data):
    return sq.sqmc(KEY, model, data, 2).state


@pytest.mark.filterwarnings("ignore:.*periods")
@pytest.mark.parametrize("unit", ["D", "M"])
@pytest.mark.parametrize("dates", CALENDARS.values(), ids=CALENDARS)
def test_steps_ahead_are_those_of_one_long_run(dates, unit):
    whole = sq.sqmc(KEY, ELAPSED, sq.Data(8, times=dates, time_unit=unit), 2).mean
    state = after(ELAPSED, sq.Data(np.zeros(5), times=dates[:5], time_unit=unit))
    ahead = sq.forecast(KEY, ELAPSED, 3, state=pickle.loads(pickle.dumps(state)))
    np.testing.assert_allclose(ahead.mean, whole[5:], rtol=1e-5)
    assert list(ahead.to_frame().index) == list(dates[5:])


@pytest.mark.parametrize("labels", [DAYS, pd.Index(2001 + np.arange(8))])
def test_labels_go_on_through_stretches_that_have_none(labels):
    state = after(ELAPSED, pd.Series(0.0, labels[:3]))
    state = sq.sqmc(KEY, ELAPSED, np.zeros(2), 2, state=state).state
    assert list(sq.forecast(KEY, ELAPSED, 3, state=state).to_frame().index) == list(labels[5:])


def test_a_jit_hands_back_no_dates_of_an_earlier_call():
    on = jax.jit(lambda state: sq.sqmc(KEY, ELAPSED, np.zeros(2), 2, state=state).state)
    for first in 0, 3:
        state = on(after(ELAPSED, pd.Series(0.0, DAYS[first : first + 3])))
        assert list(sq.forecast(KEY, ELAPSED, 1, state=state).to_frame().index) == [0]


@pytest.mark.parametrize("times", [{}, {"times": DAYS[:5], "time_unit": "D"}])
def test_future_inputs_are_matched_by_date_and_by_column(times):
    state = after(PUSHED, sq.Data(pd.Series(0.0, DAYS[:5]), SHOP, **times))
    with warnings.catch_warnings(action="error"):
        future = sq.Data(None, SHOP.assign(spare=1.0).iloc[:, ::-1])
        frame = sq.forecast(KEY, PUSHED, future, state=state).to_frame(future)
    np.testing.assert_array_equal(frame["mean"], PUSH[5:])
    assert list(frame.index) == list(DAYS[5:])
    for rows in slice(7, None), slice(3):
        with pytest.warns(RuntimeWarning, match="2024-01-05"):
            sq.forecast(KEY, PUSHED, sq.Data(None, SHOP[rows]), state=state)
    for part in SHOP["temp"][5:], SHOP.to_numpy()[5:, :1]:
        with pytest.raises(ValueError, match=r"inputs has 1 column.*'temp', 'sale'"):
            sq.forecast(KEY, PUSHED, sq.Data(None, part), state=state)


def test_each_unit_follows_on_from_its_own_last_day():
    table = pd.concat({"a": SHOP, "b": SHOP}, names=["site", "day"]).assign(y=0.0)

    def panel(rows, y, inputs):
        return sq.Panel.from_frame(table.iloc[rows], "site", y, "day", inputs, time_unit="D")

    state = after(PUSHED, panel(np.r_[:5, 8:11], "y", ["temp", "sale"]))
    for future in sq.Data(None, SHOP), panel(np.r_[5:8, 11:16], None, ["sale", "temp"]):
        frame = sq.forecast(KEY, PUSHED, future, state=state).to_frame()
        np.testing.assert_array_equal(frame["mean"], np.r_[PUSH[5:], PUSH[3:]])
        assert [day for _, day in frame.index] == [*DAYS[5:], *DAYS[3:]]


@pytest.mark.parametrize(("unit", "date"), [("W", "2024-01-08"), ("Q", "2024-04-01")])
def test_a_run_of_one_row_goes_on_by_its_first_interval(unit, date):
    state = after(ELAPSED, sq.Data([0.0], times=DAYS[:1], time_unit=unit))
    assert sq.forecast(KEY, ELAPSED, 1, state=state).to_frame().index[0] == pd.Timestamp(date)


@pytest.mark.parametrize("future", [2, sq.Data(2, times=DAYS[5:7], time_unit="D")])
def test_a_jit_may_close_over_a_dated_state(future):
    state = after(ELAPSED, sq.Data(np.zeros(5), times=DAYS[:5], time_unit="D"))
    for call in sq.forecast, lambda *args, state: sq.sqmc(*args, 2, state=state):
        ahead = jax.jit(lambda key, call=call: call(key, ELAPSED, future, state=state).mean)(KEY)
        np.testing.assert_allclose(ahead, [5, 6])
