import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sqmc_jax as sq

TABLE = pd.DataFrame(
    {
        "town": ["York", "Leeds", "York", "Hull", "Leeds", "York", "Leeds"],
        "week": [5.0, 2, 3, 9, 1, 4, 4],
        "cases": [50, 2, 30, None, 1, 40, 4],
        "deaths": [5, 0, 3, None, 0, 4, 1],
        "rain": [0.5, 0.2, 0.3, 0.9, 0.1, 0.4, 0.4],
    }
)


def as_polars(table):
    return pl.DataFrame({name: table[name].to_list() for name in table}, strict=False)


@given(st.permutations(range(len(TABLE))), st.sampled_from([pd.DataFrame, as_polars]))
def test_a_long_table_is_read_in_any_order_of_rows(order, kind):
    panel = sq.Panel.from_frame(kind(TABLE.iloc[list(order)]), "town", "cases", "week", ["rain"])
    assert panel.names == ("Hull", "Leeds", "York") and len(panel) == 3
    york = panel["York"]
    assert york.y.tolist() == [30, 40, 50] and york.times.tolist() == [3, 4, 5]
    assert york.inputs["rain"].tolist() == [0.3, 0.4, 0.5] and np.isnan(panel["Hull"].y).all()


def test_names_may_be_numbers_or_categories_and_times_dates():
    towns = pd.Categorical(TABLE["town"], ["York", "Bath", "Leeds", "Hull"])
    assert sq.Panel.from_frame(TABLE.assign(town=towns), "town", "cases").names == (
        "York",
        "Leeds",
        "Hull",
    )
    days = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(TABLE["week"], "W")
    table = TABLE.assign(town=TABLE["town"].map({"York": 10, "Leeds": 9, "Hull": 100}), week=days)
    for frame in (table, table.set_index(["town", "week"])):
        panel = sq.Panel.from_frame(frame, "town", ["cases", "deaths"], "week", time_unit="W")
        assert panel.names == (9, 10, 100) and type(panel.names[0]) is int
        assert panel[9].dt.tolist() == [1, 1, 2] and panel[10].y.tolist()[0] == [30, 3]


def test_each_unit_may_have_its_own_start():
    starts = {"York": 2.5, "Leeds": 0, "Hull": 8}
    for given_ in (starts, pd.Series(starts)):
        panel = sq.Panel.from_frame(TABLE, "town", "cases", "week", start_time=given_)
        assert [panel[name].dt[0] for name in panel] == [1, 1, 0.5]
    with pytest.raises(ValueError, match="start_time has nothing for the panel's unit 'Hull'"):
        sq.Panel.from_frame(TABLE, "town", "cases", "week", start_time={"York": 2, "Leeds": 0})


def test_columns_take_the_first_units_order_and_a_panel_is_a_pytree_that_pickles():
    panel = sq.Panel({"a": TABLE[["cases", "deaths"]], "b": TABLE[["deaths", "cases"]]})
    np.testing.assert_array_equal(panel["a"].y, panel["b"].y)
    for again in (pickle.loads(pickle.dumps(panel)), jax.jit(lambda x: x)(panel)):
        assert again.names == ("a", "b") and again["b"].y[0].tolist() == [50, 5]
    assert repr(panel) == "Panel(2 units of 7 steps: 'a', 'b')"


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: sq.Panel([[1.0], [2.0]]), "dict of series"),
        (lambda: sq.Panel({}), "different names"),
        (lambda: sq.Panel({1: [1.0], "1": [2.0]}), "different names"),
        (lambda: sq.Panel({"a": [1.0], "b": ["x"]}), "unit 'b': y must hold real numbers"),
        (lambda: sq.Panel.from_frame(TABLE, "city", "cases"), "unit names 'city'"),
        (
            lambda: sq.Panel.from_frame(TABLE.assign(town=None), "town", "cases"),
            "row 0 has no unit",
        ),
        (lambda: sq.Panel.from_frame(TABLE, "town", "rain", inputs="cases"), "unit 'Hull': inputs"),
        (lambda: sq.Panel({"a": [1.0]})["b"], "no unit 'b'"),
        (lambda: sq.ByUnit({"a": 1.0, "b": [1.0, 2.0]}), "one shape"),
        (lambda: sq.ByUnit(pd.Series([1.0, 2.0], ["a", "a"])), "more than one value for 'a'"),
    ],
)
def test_bad_input_is_named(make, match):
    with pytest.raises((TypeError, ValueError, KeyError), match=match):
        make()


def test_a_by_unit_keeps_its_units_behind_the_axes_of_a_batch():
    own = sq.ByUnit({"a": [1, 2.0], "b": [3, 4.0]})
    batch = jax.vmap(lambda k: jax.tree.map(lambda x: k * x, own))(np.arange(3.0))
    assert batch["b"].tolist() == [[0, 0], [3, 4], [6, 8]] and batch.values.shape == (3, 2, 2)
    assert dict(sq.ByUnit(pd.Series({"a": 1, "b": 2}))) == {"a": 1.0, "b": 2.0}
    assert sq.ByUnit(0.5)["any"] == 0.5
