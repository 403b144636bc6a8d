"""Calendars, zones, labels, and the clock of a run that goes on."""

import dataclasses
import datetime
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sqmc_jax as sq
from tests.helpers import AR1, KEY

DAYS = pd.date_range("2024-03-01", periods=4)
ZONED = DAYS.tz_localize("America/New_York")
NANOSECONDS = pl.Series(np.datetime64("2024-01-01", "ns") + np.array([0, 400], "m8[ns]"))
VALUES = np.arange(4.0)


def intervals(times, unit, **options):
    return sq.Data(None, times=times, time_unit=unit, **options).dt


@pytest.mark.parametrize(
    ("times", "unit", "expected"),
    [
        (pd.date_range("2023-11-01", periods=6, freq="MS"), "M", 1),
        (pd.date_range("2023-11-30", periods=6, freq="ME"), "M", 1),
        (pd.date_range("2024-01-01", periods=6, freq="MS", tz="Europe/Paris"), "M", 1),
        (pd.to_datetime(["2023-01-30", "2023-02-28", "2023-03-30"]), "M", 1),
        (pd.to_datetime(["2023-01-15", "2023-02-15", "2023-05-15"]), "M", [1, 1, 3]),
        (pd.to_datetime(["2023-04-01", "2023-04-16", "2023-05-01"]), "M", [1, 0.5, 0.5]),
        (pd.period_range("2023Q3", periods=5, freq="Q"), "Q", 1),
        (pd.period_range("1871", periods=5, freq="Y"), "Y", 1),
        (pd.period_range("2023-01", periods=3, freq="M"), "Y", [1, 1 / 12, 1 / 12]),
        (np.arange("1600", "1603", dtype="M8[Y]"), np.timedelta64(1, "Y"), 1),
        (np.array(["1500-01-01", "1500-01-03"], "M8[D]"), "D", [1, 2]),
        (pd.to_timedelta([5, 6, 8], "D"), "D", [5, 1, 2]),
        (["2024-02-28", "2024-03-01 12:00"], "D", [1, 2.5]),
        (pd.Series(["2024-03-10T00:00-05:00", "2024-03-11T00:00-04:00"]), "h", [1, 23]),
        (pl.Series(["2023-12", "2024-02"]), "M", [1, 2]),
        (NANOSECONDS.dt.replace_time_zone("Asia/Tokyo"), "us", [1, 0.4]),
        (np.array(["1700-01-01", "2100-01-01"], "M8[ns]"), "D", [1, 146_097]),
        (np.array(["1066-01-01", "1866-01-01"], "M8[D]"), datetime.timedelta(146_097), [1, 2]),
        ([datetime.timedelta(hours=12), datetime.timedelta(days=2)], "D", [0.5, 1.5]),
    ],
)
def test_intervals(times, unit, expected):
    np.testing.assert_array_equal(intervals(times, unit), expected)


def test_a_unit_of_no_whole_seconds_reaches_far_dates():
    unit, day = datetime.timedelta(days=365.25 / 52), datetime.date(1665, 1, 3)
    found = sq.Data(None, times=[day], time_unit=unit).times[0]
    assert found == pytest.approx((day - datetime.date(1970, 1, 1)) / unit, rel=1e-12)


def test_dates_are_never_read_as_numbers_or_guessed_from_text():
    for text in ("03/01/2024", "2024-13-01", "1"):
        with pytest.raises(TypeError, match=f"the text '{text}'.*to_datetime"):
            intervals([text], "D")
    for column in (list(DAYS.date), list(DAYS), list(DAYS - DAYS[0])):
        frame = pl.DataFrame({"when": column, "x": VALUES})
        for arguments in ({"y": frame}, {"y": VALUES, "inputs": {"all": frame}}):
            with pytest.raises(TypeError, match="column 'when'"):
                sq.Data(**arguments)
    with pytest.raises(TypeError, match="duration"):
        sq.Data(np.array([np.timedelta64(1, "D"), 2.0], object))
    by_text = pd.Series(VALUES, DAYS.strftime("%Y-%m-%d"))[::-1]
    assert sq.Data(VALUES, by_text, DAYS, time_unit="D").inputs.tolist() == [0, 1, 2, 3]


def test_dates_that_are_written_as_numbers_are_spoken_of():
    for times in ([20240130, 20240131, 20240201], [202311, 202312, 202401]):
        with pytest.warns(RuntimeWarning, match="not read as dates"):
            sq.Data(None, times=times)
    with warnings.catch_warnings(action="error"):
        sq.Data(None, times=200_000 + 100 * np.arange(9))


def test_starts():
    assert intervals(DAYS, "D", start_time="2024-02-20")[0] == 10
    ends = pd.date_range("2024-02-29", periods=2, freq="ME")
    assert intervals(ends, "M", start_time=datetime.date(2023, 12, 31)).tolist() == [2, 1]
    assert intervals(ZONED, "h", start_time=pd.Timestamp("2024-03-01", tz="UTC"))[0] == 5
    assert intervals(pd.to_timedelta([5], "D"), "D", start_time=2).tolist() == [3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": ZONED, "start_time": DAYS[0]}, "zone"),
        ({"times": DAYS, "start_time": ZONED[0]}, "zone"),
        ({"times": [*DAYS[:2], *ZONED[2:]]}, "zone"),
        ({"times": pl.DataFrame({"day": list(ZONED)}), "start_time": DAYS[0]}, "zone"),
        ({"times": ["2024-01-01", None, "2024-01-03", "2024-01-04"]}, "missing date"),
        ({"times": pl.Series(list(ZONED)), "start_time": DAYS[0]}, "zone"),
        ({"times": ZONED, "inputs": pd.Series(VALUES, DAYS)}, "zone"),
        ({"times": DAYS - DAYS[0], "time_unit": "M"}, "no fixed length"),
        ({"times": DAYS - DAYS[0], "start_time": DAYS[0]}, "durations"),
        ({"times": DAYS, "inputs": {"a": pd.Series(VALUES, DAYS.shift(1))}}, r"\['a'\] has no row"),
        ({"times": DAYS, "inputs": pd.Series(VALUES, DAYS[[0, 0, 1, 2]])}, "repeats a label"),
        ({"inputs": (pd.Series(VALUES), pd.Series(VALUES)[::-1]), "time_unit": None}, "order"),
    ],
)
def test_what_does_not_match_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sq.Data(VALUES, **{"time_unit": "D"} | arguments)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    content: object


@pytest.mark.parametrize("labels", [DAYS, ZONED, DAYS.to_period(), list("abcd"), [3, 1, 0, 2]])
def test_inputs_and_times_are_matched_by_label_wherever_they_stand(labels):
    y = pd.Series(VALUES, labels)
    turned = y.iloc[[2, 0, 3, 1]]
    data = sq.Data(y, {"a": [turned, Box(turned.to_frame())], "b": 4 * [turned]}, times=turned)
    for leaf in [data.times, *jax.tree.leaves(data.inputs)]:
        np.testing.assert_array_equal(leaf.ravel(), VALUES)
    assert sq.Data(y.iloc[[1, 1, 3]], turned).inputs.tolist() == [1, 1, 3]


def test_times_are_the_labels_where_y_has_none():
    backwards = pd.Series(VALUES, DAYS)[::-1]
    for y in (None, 2, VALUES[:2], pd.Series(VALUES[:2])):
        assert sq.Data(y, backwards, DAYS[1:3], time_unit="D").inputs.tolist() == [1, 2]
    by_year = pd.Series(VALUES, range(1990, 1994))[::-1]
    assert sq.Data(None, by_year, [1990, 1992]).inputs.tolist() == [0, 2]
    assert sq.Data(backwards, pd.Series(VALUES)).inputs.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("n_steps", [2, 3])
def test_any_pytree_of_inputs_passes_through_jit(n_steps):
    def nest(a, b):
        return ((a,), [b, a], {"c": (b, None, [a, (a, b)])}, Box((a, a)))

    a, b = jnp.arange(n_steps), jnp.ones((n_steps, 2))
    found = jax.jit(lambda a, b: sq.Data(n_steps, nest(a, b)).inputs)(a, b)
    assert jax.tree.map(jnp.shape, found) == jax.tree.map(jnp.shape, nest(a, b))


def read_clock(p, *args):
    return jnp.stack([args[-1].time, args[-1].dt])


CLOCK = sq.FeynmanKac(initial=read_clock, transition=read_clock, initial_dim=0, transition_dim=0)


def after(*stretches, model=CLOCK):
    state = None
    for data in stretches:
        result = sq.smc(KEY, model, data, 1, state=state)
        state = result.state
    return result.mean


def timed(times, unit=None):
    return sq.Data(None, times=times, time_unit=unit)


def test_a_run_keeps_an_even_clock():
    np.testing.assert_allclose(after(timed([0.3, 0.4]), 2, 2), [[0.7, 0.1], [0.8, 0.1]], rtol=1e-6)
    assert after(timed(DAYS[:2], "h"), 2)[:, 1].tolist() == [24, 24]
    assert after(timed([1.0, 3.0]), timed([3.0, 4.0]))[:, 1].tolist() == [0, 1]
    ends = pd.date_range("2024-01-31", periods=4, freq="ME")
    assert after(timed(ends[:2], "M"), timed(ends[2:], "M"))[:, 1].tolist() == [1, 1]


def test_another_clock_is_refused_if_the_model_reads_it():
    faults = {
        "need times": (timed([1.0, 2.0]), timed([2.5, 3.0]), 2),
        "time_unit": (timed(DAYS[:2], "D"), timed(DAYS[2:], "h")),
        "zone": (timed(DAYS[:2], "D"), timed(ZONED[2:], "D")),
        "plain numbers": (2, timed(DAYS[2:], "D")),
    }
    for message, stretches in faults.items():
        with pytest.raises(ValueError, match=message):
            after(*stretches)
    assert np.isfinite(after(timed([1.0, 2.0, 4.0]), 2, model=AR1)).all()
