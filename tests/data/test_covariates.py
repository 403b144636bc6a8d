import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.data.steps import steps_of
from tests.helpers import AR1, KEY

KNOTS, VALUES = np.array([0.0, 1.0, 2.5, 6.0]), np.array([1.0, 3.0, -1.0, 0.5])
TIMES = np.array([1.0, 1.5, 4.0, 6.0])
read = jax.jit(lambda data: steps_of(data, None, 2)[0])


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_values_at_steps_and_substeps_on_any_clock(origin):
    inputs = {
        "line": sq.Covariates(origin + KNOTS, (VALUES, np.outer(VALUES, [1, 2]))),
        "held": [sq.Covariates(origin + KNOTS, [1, 2, 3, 4], "constant"), np.arange(4)],
    }
    steps = read(sq.Data(None, inputs, origin + TIMES, origin))
    starts = np.array([[0, 0.5], [1, 1.25], [1.5, 2.75], [4, 5]])
    np.testing.assert_allclose(steps.inputs["line"][0], np.interp(TIMES, KNOTS, VALUES), atol=1e-6)
    np.testing.assert_allclose(
        steps.within["line"][1][..., 1], 2 * np.interp(starts, KNOTS, VALUES), atol=1e-6
    )
    assert steps.inputs["held"][0].tolist() == [2, 2, 3, 4]
    assert steps.within["held"][0].tolist() == [[1, 1], [2, 2], [2, 3], [3, 3]]


def test_rounding_does_not_put_a_substep_before_its_knot():
    days = 1950 + np.arange(71) / 365.25
    data = sq.Data(None, sq.Covariates(days, np.arange(71), "constant"), days[7::7], days[0])
    assert steps_of(data, None, 7)[0].within.ravel().tolist() == list(range(70))


def test_a_frame_on_dates_is_read_by_name_or_as_a_vector():
    days = pd.date_range("2024-01-01", periods=4)
    frame = pd.DataFrame({"rain": VALUES, "heat": 2 * VALUES}, days)
    table = pickle.loads(pickle.dumps(sq.Covariates(days, frame[::-1])))
    data = sq.Data(None, table, days[1:3] + pd.Timedelta("12h"), time_unit="h")
    row = jax.tree.map(lambda series: series[0], read(data).inputs)
    assert [row["rain"], row["heat"], row[1], row @ jnp.ones(2)] == [1, 2, 2, 3]


def test_a_forecast_reads_them_on_the_runs_clock():
    model = AR1.replace(transition=lambda p, x, step: dist.Normal(step.inputs, 0.0))
    table = sq.Covariates(KNOTS, VALUES)
    state = sq.smc(KEY, model, sq.Data(2, table), 1).state
    ahead = sq.forecast(KEY, model, sq.Data(2, table), state=state, filter=sq.smc)
    np.testing.assert_allclose(ahead.mean, np.interp([3, 4], KNOTS, VALUES), atol=1e-6)
    with pytest.raises(ValueError, match="cover 0 to 6.* 3 to 7"):
        sq.forecast(KEY, model, sq.Data(5, table), state=state)


def test_unseen_times_outside_the_table_give_nan():
    late = jax.jit(lambda times: read(sq.Data(None, sq.Covariates(KNOTS, VALUES), times)).inputs)
    assert np.isnan(late(TIMES + 0.1)).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sq.Covariates(KNOTS[::-1], VALUES), "sorted"),
        (lambda: sq.Covariates(KNOTS, VALUES[:3]), "length 4"),
        (lambda: sq.Covariates(KNOTS, [1, None, 2, 3]), "NaN"),
        (lambda: sq.Covariates(KNOTS, VALUES, "cubic"), "interpolation"),
        (lambda: sq.Data(None, sq.Covariates(KNOTS, VALUES), TIMES + 1), "cover"),
        (lambda: sq.Data(2, sq.Covariates(pd.date_range("2024", periods=4), VALUES)), "dates"),
        (
            lambda: sq.simulate(
                KEY, sq.models.seir(), sq.Data(3, sq.Covariates(KNOTS + 1, VALUES))
            ),
            "cover 1 to 7.* 0 to 3",
        ),
    ],
)
def test_a_bad_table_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
