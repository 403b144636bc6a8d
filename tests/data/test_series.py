"""Data as people hold it."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sqmc_jax as sq
from tests.helpers import AR1, KEY

CLEAN, GAPPY = np.array([1.0, 0.0, 1.0]), np.array([1.0, np.nan, 2.0])
DAYS = pd.to_datetime(["2024-02-27", "2024-02-28", "2024-03-02"])
FORMS = {
    "list": (GAPPY, [1, None, 2]),
    "tuple": (GAPPY, (1.0, float("nan"), 2.0)),
    "integers": (CLEAN, CLEAN.astype("uint8")),
    "booleans": (CLEAN, CLEAN.astype(bool)),
    "big-endian": (GAPPY, GAPPY.astype(">f8")),
    "half precision": (GAPPY, jnp.asarray(GAPPY, jnp.bfloat16)),
    "masked": (GAPPY, np.ma.array([1, 99, 2], mask=[0, 1, 0])),
    "masked infinity": (GAPPY, np.ma.masked_invalid([1, np.inf, 2])),
    "list with masked": (GAPPY, [1, np.ma.masked, 2]),
    "column": (GAPPY, GAPPY[:, None]),
    "date index": (GAPPY, pd.Series(GAPPY, DAYS)),
    "nullable": (GAPPY, pd.Series([1, pd.NA, 2], dtype="Int64")),
    "nullable booleans": (
        np.array([1, np.nan, 0]),
        pd.Series([True, pd.NA, False], dtype="boolean"),
    ),
    "objects": (GAPPY, pd.Series([1, pd.NA, 2.0], dtype=object)),
    "frame": (GAPPY, pd.DataFrame({"y": [1, None, 2]}, dtype="Float64")),
    "polars": (GAPPY, pl.Series([1, None, 2])),
    "polars booleans": (np.array([1, np.nan, 0]), pl.Series([True, None, False])),
    "polars frame": (GAPPY, pl.DataFrame({"y": [1.0, None, 2.0]})),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_arrays_result(form):
    results = [sq.sqmc(KEY, sq.guided(AR1), y, 8).mean for y in FORMS[form]]
    np.testing.assert_allclose(*results, atol=1e-6)


def test_frames_of_mixed_columns():
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [0.5, 1.5], "c": [True, False]})
    np.testing.assert_array_equal(sq.Data(frame).y, [[1, 0.5, 1], [np.nan, 1.5, 0]])


def test_inputs_may_be_lists_frames_or_pytrees():
    table = np.arange(6).reshape(3, 2)
    for inputs in (
        table.tolist(),
        list(table),
        pd.DataFrame(table),
        pl.DataFrame(table),
        table.astype(">i8"),
    ):
        np.testing.assert_array_equal(sq.Data(CLEAN, inputs).inputs, table)
    tree = sq.Data(CLEAN, {"a": [1, 2, 3], "b": (table, pd.Series(CLEAN))}).inputs
    assert jax.tree.map(np.shape, tree) == {"a": (3,), "b": ((3, 2), (3,))}


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.to_series(),
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period("D"),
        DAYS.to_numpy().astype("M8[D]"),
        list(DAYS.date),
        pl.Series(list(DAYS.date)),
        DAYS - DAYS[0] + pd.Timedelta("1h"),
    ],
)
def test_dates_become_intervals_in_the_unit_asked_for(dates):
    assert sq.Data(CLEAN, times=dates, time_unit="h").dt.tolist() == [1, 24, 72]
    with pytest.raises(ValueError, match="time_unit"):
        sq.Data(CLEAN, times=dates)


def test_a_date_can_be_the_start():
    data = sq.Data(
        CLEAN,
        times=DAYS,
        start_time=datetime.date(2024, 2, 20),
        time_unit=datetime.timedelta(days=2),
    )
    assert data.dt.tolist() == [3.5, 0.5, 1.5]


def test_large_times_keep_their_intervals_in_float32():
    clock = sq.FeynmanKac(
        initial=lambda p, u, step: step.dt,
        transition=lambda p, x, u, step: step.dt,
        initial_dim=0,
        transition_dim=0,
    )
    for origin, offsets in (
        (1.7e9, np.array([0.25, 1.0, 1.125])),
        (1_700_000_000 * 10**9, np.array([256, 257, 260])),
    ):
        data = sq.Data(None, times=origin + offsets, start_time=origin)
        np.testing.assert_array_equal(
            sq.sqmc(KEY, clock, data, 2).mean, np.diff(offsets, prepend=0)
        )


def test_old_keys_give_what_new_ones_do():
    results = [sq.sqmc(key, sq.guided(AR1), GAPPY, 8).mean for key in (KEY, jax.random.PRNGKey(0))]
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "empty"),
        ({"y": 0}, "at least 1"),
        ({"y": 2.5}, "first axis"),
        ({"y": ["1", "2"]}, "text"),
        ({"y": [1.0, None, "n/a"]}, "n/a"),
        ({"y": pd.Series(["1", "2"])}, "real numbers"),
        ({"y": [1j]}, "real numbers"),
        ({"y": [[1, 2], [3]]}, "unequal"),
        ({"y": [1, np.inf]}, "infinite.* step 1"),
        ({"y": [1e300]}, "infinite in float32"),
        ({"y": CLEAN, "inputs": [1, 2]}, "inputs must have length 3"),
        ({"y": CLEAN, "inputs": {"a": 1.0}}, "inputs must have length 3"),
        ({"y": CLEAN, "inputs": GAPPY}, "inputs is NaN"),
        ({"y": CLEAN, "times": [1, 2]}, "times must have length 3"),
        ({"y": CLEAN, "times": GAPPY}, "times is NaN"),
        ({"y": CLEAN, "times": [1, 3, 2]}, "increase"),
        ({"y": CLEAN, "times": np.uint8([3, 2, 4])}, "increase"),
        ({"y": CLEAN, "start_time": 5}, "start_time"),
        ({"y": CLEAN, "time_unit": "D"}, "no effect"),
        ({"y": CLEAN, "times": DAYS, "time_unit": "fortnight"}, "time_unit"),
        ({"y": [1, 2], "times": pd.to_datetime(["2024-01-01", None]), "time_unit": "D"}, "missing"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sq.Data(**arguments)
