"""No label is dropped, and no gap in time goes unseen, without a word."""

import collections
import types
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY

VALUES, ORDER = np.arange(6.0), [3, 0, 5, 1, 2, 4]
DAYS = pd.date_range("2024-01-01", periods=6)
QUARTERS = pd.period_range("2021Q1", periods=12, freq="Q")
YEARS = pd.period_range("2021", periods=3, freq="Y")


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(2001 + np.arange(6)),
        pd.Index(VALUES / 2),
        pd.Index(range(6), name="day"),
        pd.MultiIndex.from_product([[2001, 2002], [1, 2, 3]]),
    ],
)
def test_an_index_out_of_order_is_spoken_of(labels):
    series = pd.Series(VALUES, labels).iloc[ORDER]
    with pytest.warns(RuntimeWarning, match="y's labels go back"):
        sq.Data(series)
    with pytest.warns(RuntimeWarning, match="inputs's labels go back"):
        sq.Data(VALUES, series)


@pytest.mark.parametrize("labels", [ORDER, pd.Index([50, 51, 52, 1, 2, 3], name="week")])
def test_numbers_of_rows_and_weeks_that_start_again_are_not(labels):
    with warnings.catch_warnings(action="error"):
        assert sq.Data(pd.Series(VALUES, labels)).y.tolist() == VALUES.tolist()


@pytest.mark.parametrize("names", [("deaths", "cases"), ("cases", "deaths")])
def test_a_sparse_series_has_gaps_wherever_it_stands_in_a_dict(names):
    series = {"deaths": pd.Series([7.0, 9.0], DAYS[[2, 5]]), "cases": pd.Series(VALUES, DAYS)}
    data = sq.Data({name: series[name] for name in names})
    np.testing.assert_array_equal(data.y, pd.DataFrame(series)[list(names)])
    with pytest.raises(ValueError, match="'deaths'.* has a row for 2024-01-06"):
        sq.Data({name: series[name].iloc[:5] for name in names})


@pytest.mark.parametrize(
    ("rows", "given"),
    [
        (YEARS, QUARTERS),
        (QUARTERS[::4], YEARS),
        (YEARS, QUARTERS.start_time),
        (["2024-01"], DAYS),
    ],
)
def test_periods_of_two_lengths_are_not_matched(rows, given):
    with pytest.raises(ValueError, match="rain.*resample"):
        sq.Data(pd.Series(1.0, rows), {"rain": pd.Series(1.0, given)})


def test_periods_are_matched_to_their_starts():
    data = sq.Data(pd.Series(1.0, YEARS[1:]), pd.Series(VALUES[:3], YEARS.start_time))
    assert data.inputs.tolist() == [1, 2]


def test_inputs_on_other_dates_than_each_other_are_spoken_of():
    with pytest.warns(RuntimeWarning, match="Their dates differ"):
        sq.Data(VALUES[1:], [pd.Series(VALUES, DAYS)[k : k + 5] for k in range(2)])


def dated(days):
    times = DAYS[0] + pd.to_timedelta(days, "D")
    return sq.Data(np.zeros(len(days)), times=times, time_unit="D")


def test_a_gap_that_the_model_cannot_see_is_spoken_of_unless_markets_were_closed():
    with pytest.warns(RuntimeWarning, match="4 from 2024-01-02 to 2024-01-06.*step.dt"):
        sq.kalman_filter(AR1, dated([0, 1, 5, 6]))
    aware = AR1.replace(transition=lambda p, x, step: dist.Normal(x, step.dt**0.5))
    with warnings.catch_warnings(action="error"):
        sq.kalman_filter(aware, dated([0, 1, 5, 6]))
        state = sq.sqmc(KEY, AR1, dated([-3, 0, 1, 2, 3, 4]), 8).state
        sq.sqmc(KEY, AR1, dated([7, 8, 10]), 8, state=state)
    with pytest.warns(RuntimeWarning, match="from 2024-01-05 to 2024-01-31"):
        sq.forecast(KEY, AR1, sq.Data(None, times=["2024-01-31"], time_unit="D"), state=state)


def test_substeps_that_a_gap_stretches_are_spoken_of():
    model = sq.ProcessModel(
        initial=lambda p, step: 0.0,
        transition=lambda p, x, step: dist.Normal(x - x * step.dt, step.dt**0.5),
        observation=lambda p, x, step: dist.Normal(x),
    )
    with pytest.warns(RuntimeWarning, match="far too few: give max_dt"):
        sq.sqmc(KEY, model.replace(n_substeps=4), dated([0, 1, 2, 3, 23]), 8)
    with warnings.catch_warnings(action="error"):
        sq.sqmc(KEY, model.replace(max_dt=0.25), dated([0, 1, 2, 3, 23]), 256)


def level_of(read):
    model = AR1.replace(initial=lambda p, step: float(read()))
    return lambda: float(sq.kalman_filter(model, 1).mean[0])


@pytest.mark.parametrize("as_set", [False, True])
def test_xarrays_labels_do_not_go_stale(as_set):
    table = pytest.importorskip("xarray").DataArray([0.0, 1.0], {"town": ["a", "b"]}, name="size")
    table = table.to_dataset() if as_set else table
    level = level_of(lambda: (table["size"] if as_set else table).sel(town="a"))
    assert level() == 0
    table["town"] = ["b", "a"]
    assert level() == 1


@pytest.mark.parametrize("view", [types.MappingProxyType, collections.ChainMap])
def test_nor_does_a_view_of_a_dict(view):
    seen = view(sizes := {"a": 0.0})
    level = level_of(lambda: seen["a"])
    assert level() == 0
    sizes["a"] = 1.0
    assert level() == 1


def test_a_model_may_read_a_frame_with_no_columns():
    table = pd.DataFrame(index=range(3))
    assert level_of(lambda: len(table))() == 3


def test_a_long_table_may_have_levels_with_no_name():
    index = pd.MultiIndex.from_product([["a"], range(2), range(3)], names=["town", None, None])
    assert sq.Panel.from_frame(pd.DataFrame({"y": VALUES}, index), "town", "y")["a"].y[-1] == 5


def test_a_frame_that_is_read_by_name_gets_advice_that_works():
    model = AR1.replace(transition=lambda p, x, step: dist.Normal(jnp.add(x, step.inputs["rain"])))
    frame = pd.DataFrame({"rain": VALUES, "sun": VALUES})
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        sq.sqmc(KEY, model, sq.Data(VALUES, frame), 8)
    assert np.isfinite(sq.kalman_filter(model, sq.Data(VALUES, dict(frame))).log_likelihood)
