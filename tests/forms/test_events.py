"""Events and counts are where the user put them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY

DAYS = pd.date_range("2024-01-25", periods=12)


def doses(times, size=1, rate=0.0, **fields):
    return sq.CompartmentModel(
        initial=lambda p, step: {"A": 0},
        flows={"out": sq.Flow("A", None, lambda p, x, step: rate)},
        events={"dose": sq.Event(None, "A", times, count=lambda p, x, step: size)},
        observation=lambda p, x, step: dist.Normal(x["A"], 1.0),
        **fields,
    )


def counts(model, data, **options):
    return sq.simulate(KEY, model, data, **options)[0]["A"]


@pytest.mark.parametrize("unit", ["s", "W", "M", "Y"])
def test_an_event_on_a_date_is_seen_by_that_row_and_one_a_second_later_is_not(unit):
    data = sq.Data(None, times=DAYS, time_unit=unit, start_time=DAYS[0] - pd.Timedelta(days=1))
    model = doses(DAYS.union(DAYS + pd.Timedelta(seconds=1)))
    np.testing.assert_array_equal(counts(model, data), 2 * np.arange(12) + 1)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore:.*max_dt")
@pytest.mark.parametrize("origin", [0, 2000, 1.7e9])
def test_the_order_is_that_of_the_users_numbers_in_one_run_or_two(origin, precision):
    rng = np.random.default_rng(0)
    times = origin + np.cumsum(10 ** rng.uniform(-4, 2, 30))
    events = np.r_[times[::3], times[1::3] + 1e-5 + 1e-13 * origin, times[2::3] - 1e-5]
    model, wanted = doses(events), np.sum(events <= times[:, None], axis=1)
    whole = sq.Data(None, times=times, start_time=origin)
    np.testing.assert_array_equal(jax.jit(lambda data: counts(model, data))(whole), wanted)
    for cut in 13, 14:
        state = sq.sqmc(KEY, model, sq.Data(None, times=times[:cut], start_time=origin), 2).state
        later = sq.sqmc(KEY, model, sq.Data(None, times=times[cut:]), 2, state=state)
        np.testing.assert_array_equal(later.mean["A"], wanted[cut:])


def test_steps_that_follow_with_no_times_meet_each_event_once():
    model = doses(np.arange(1, 13) / 10)
    state = sq.sqmc(KEY, model, sq.Data(None, times=np.arange(1, 4) / 10), 2).state
    for done in 3, 6, 9:
        result = sq.sqmc(KEY, model, 3, 2, state=state)
        np.testing.assert_array_equal(result.mean["A"], done + np.arange(1, 4))
        state = result.state


@pytest.mark.parametrize("times", [np.cumsum([0.1] * 9), np.float32([0.1, 0.7, 0.9])])
def test_an_event_that_only_rounding_puts_after_a_row_is_spoken_of(times):
    with pytest.warns(RuntimeWarning, match="that row does not see it"):
        counts(doses([0.7, 0.8]), sq.Data(None, times=times))


@pytest.mark.filterwarnings("ignore:.*max_dt")
def test_an_event_near_the_end_of_a_long_interval_keeps_its_time():
    result = sq.sqmc(KEY, doses([999.0], 10**6, 0.5), sq.Data(None, times=[1, 1000]), 256)
    assert result.mean["A"][1] == pytest.approx(1e6 * np.exp(-0.5), rel=1e-4)


def test_a_jitted_simulation_marks_what_it_has_no_room_for():
    model = doses(np.arange(1, 9))
    run = jax.jit(lambda data: sq.simulate(KEY, model, data))
    assert run(sq.Data(None, times=[1, 2, 3]))[0]["A"].tolist() == [1, 2, 3]
    states, observations = run(sq.Data(None, times=[1, 7, 8]))
    assert states["A"].tolist() == [1, -1, -1] and np.isnan(observations[1:]).all()


def test_a_count_takes_from_each_stage_in_proportion():
    """Heads go a stage in each step, so at time 2 the stages hold 1, 2 and 2."""
    model = sq.CompartmentModel(
        initial=lambda p, step: {"E": 2},
        flows={"out": sq.Flow("E", None, lambda p, x, step: 100.0, stages=3)},
        events={
            "come": sq.Event(None, "E", [1, 2], count=lambda p, x, step: 3 - step.time),
            "cull": sq.Event("E", None, [2], count=lambda p, x, step: 2),
        },
        observation=lambda p, x, step: dist.Normal(),
        accumulators=("out",),
    )
    left = sq.sqmc(KEY, model, 5, 1024).mean["out"][2:]
    np.testing.assert_allclose(left, 0.6 * np.array([2, 2, 1]), atol=4.5 * 0.5 / 32)


def test_a_total_that_is_missing_in_part_is_spoken_of():
    model = sq.CompartmentModel(
        initial=lambda p, step: {"C": np.zeros(2, int)},
        flows={"new": sq.Flow(None, "C", lambda p, x, step: jnp.full(2, 10.0))},
        observation=lambda p, x, step: {"cases": dist.Poisson(x["new"])},
        accumulators={"new": "cases"},
    )
    with pytest.warns(RuntimeWarning, match="missing at row 1.*accumulator"):
        sq.sqmc(KEY, model, {"cases": [[9, 8], [12, np.nan], [11, 21]]}, 64)


@pytest.mark.parametrize(
    "model",
    [
        doses([1], size=3e9),
        doses([]).replace(flows={"new": sq.Flow(None, "A", lambda p, x, step: 3e9)}),
        sq.ProcessModel(
            initial=lambda p, step: 0,
            transition=lambda p, x, step: dist.Poisson(3e9),
            observation=lambda p, x, step: dist.Normal(),
        ),
    ],
    ids=["event", "arrivals", "law"],
)
def test_a_count_beyond_its_type_is_told(model):
    with pytest.warns(RuntimeWarning, match="overflowed"):
        sq.simulate(KEY, model, 1)
    with pytest.warns(RuntimeWarning):
        assert sq.sqmc(KEY, model, [0.0], 4).n_invalid[0] == 4


@pytest.mark.parametrize("max_dt", [1e-9, 1e-40])
def test_far_too_many_substeps_are_refused(max_dt):
    with pytest.raises(ValueError, match="max_dt"):
        sq.sqmc(KEY, doses([], max_dt=max_dt), 1, 4)


def test_a_unit_misses_the_events_before_it_enters_but_one_series_is_refused():
    model = doses(DAYS[[1, 6]])
    units = {k: sq.Data(None, times=DAYS[k:8], time_unit="D") for k in (0, 4)}
    assert sq.sqmc(KEY, model, sq.Panel(units), 2).by_unit[4].mean["A"].tolist() == [0, 0, 1, 1]
    with pytest.warns(RuntimeWarning, match="for every unit, event 'dose' at 2024-01-26"):
        sq.sqmc(KEY, model, sq.Panel({4: units[4]}), 2)
    with pytest.raises(ValueError, match="2024-01-26 is 2 before start_time, 2024-01-28"):
        sq.sqmc(KEY, model, units[4], 2)
