"""Labels are matched or spoken of, and never read by their place."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax.inference.mcmc.result import to_arviz
from tests.helpers import AR1, KEY

DAYS = pd.date_range("2024-01-01", periods=4)
Y = pd.DataFrame({"near": [0.1, 0.5, -0.2, 0.4], "far": [9.0, 11.0, 10.5, 12.0]})
INPUTS = pd.DataFrame({"heat": [0.0, 1, 2, 3], "sale": [1.0, 0, 0, 1]})
TABLE = pd.DataFrame({"rain": [0.0, 4.0], "wind": [1.0, 1.0]})


def observation(p, x, step):
    weights = jnp.array([0.1, 0.5])
    push = step.inputs["frame"] @ weights + step.inputs["table"] @ weights
    return dist.Normal(x + push + jnp.array([0, 10]))


MODEL = AR1.replace(
    transition=lambda p, x, step: dist.Normal(p["phi"] * x), observation=observation
)


def stretch(rows, form=lambda frame: frame, seen=True):
    inputs = {"frame": form(INPUTS[rows]), "table": sq.Covariates([0, 4], form(TABLE))}
    return sq.Data(form(Y[rows]) if seen else 2, inputs)


def turned(frame):
    return frame.iloc[:, ::-1]


def in_polars(frame):
    return pl.DataFrame(turned(frame).to_dict("list"))


@pytest.fixture(scope="module")
def state():
    return pickle.loads(pickle.dumps(sq.smc(KEY, MODEL, stretch(slice(2)), 8).state))


@pytest.mark.parametrize("form", [turned, in_polars])
def test_a_continued_run_and_a_forecast_match_columns_by_name(state, form):
    def go_on(*form):
        data, future = stretch(slice(2, 4), *form), stretch(slice(2, 4), *form, seen=False)
        under_jit = jax.jit(lambda state: sq.smc(KEY, MODEL, data, 8, state=state).mean)(state)
        ahead = sq.forecast(KEY, MODEL, future, state=state, filter=sq.smc).observation_mean
        return np.append(under_jit, ahead)

    np.testing.assert_array_equal(go_on(form), go_on())


def test_other_names_are_spoken_of(state):
    def go_on(names):
        data = stretch(slice(2, 4), lambda frame: frame.rename(columns=names))
        return sq.smc(KEY, MODEL, data, 8, state=state)

    with pytest.warns(UserWarning, match="columns ..warmth., .sale.*by their place"):
        renamed = go_on({"heat": "warmth"})
    with pytest.raises(ValueError, match="columns ..sale., .heat2"):
        go_on({"heat": "sale", "sale": "heat2"})
    other = sq.smc(KEY, MODEL, stretch(slice(2), lambda frame: frame.add_prefix("a")), 8).state
    assert jax.tree.structure(other) == jax.tree.structure(renamed.state)


@pytest.mark.slow
def test_smc2_and_a_frame_of_residuals_match_them_too():
    options = {"prior": {"phi": dist.Uniform()}, "n_samples": 32, "progress": False}
    state = sq.smc2(KEY, MODEL, stretch(slice(2)), 8, **options).state
    plain, other = (
        sq.smc2(KEY, MODEL, stretch(slice(2, 4), form), 8, state=state, **options).log_evidence
        for form in (lambda frame: frame, turned)
    )
    found = sq.residuals(KEY, MODEL, stretch(slice(4)), 8)
    assert plain == other and found.to_frame(turned(Y)).equals(found.to_frame(Y))


@pytest.mark.parametrize(
    "labels", [DAYS, DAYS.to_period(), DAYS.tz_localize("UTC"), DAYS.astype(str), range(1990, 1994)]
)
def test_a_series_with_the_newest_first_is_spoken_of(labels):
    y = pd.Series(np.arange(4.0), labels)
    with pytest.warns(RuntimeWarning, match="go back in time at row 1"):
        sq.Data(y[::-1])
    if not isinstance(labels, range):
        with pytest.raises(ValueError, match="in another order"):
            sq.Data(y[::-1], times=labels, time_unit="D")
    with warnings.catch_warnings(action="error"):
        sq.Data(y), sq.Data(y.reset_index(drop=True)[::-1])


def test_a_frame_keeps_every_column_whose_name_collides():
    def law(*_):
        return {"a": 1.0, "a_variance": 2.0, "ess": 3.0, "observation": 4.0}

    model = sq.StateSpaceModel(
        initial=law, transition=law, observation=lambda *_: dist.Normal(9, 0)
    )
    result = sq.smc(KEY, model, 1, 8)
    with pytest.warns(UserWarning, match="in use already"):
        row = result.to_frame().iloc[0]
        ahead = sq.forecast(KEY, model, 1, state=result.state, filter=sq.smc).to_frame().iloc[0]
    assert row[["a_variance", "a_variance_", "ess", "ess_"]].tolist() == [2, 0, 3, 8]
    assert len(row) == len(ahead) == 10 and ahead[["observation", "observation_"]].tolist() == [
        4,
        9,
    ]


def test_arviz_keeps_parameters_named_like_its_axes():
    draws = np.zeros((2, 5))
    named = {
        "draw": draws,
        "a": {"b": draws},
        "a_b": draws,
        "v": np.zeros((2, 5, 3)),
        "v_dim_0": draws,
    }
    with pytest.warns(UserWarning, match="in use already"):
        found = to_arviz([named], {"accepted": draws > 0}).posterior.data_vars
    assert set(found) == {"draw_", "a_b", "a_b_", "v", "v_dim_0_"}
