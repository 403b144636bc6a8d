"""A user's own record of each step."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from tests.helpers import AR1, KEY, Y


def first_sums(x, log_weights, step):
    return x, jnp.exp(log_weights) @ x


def later_sums(sums, ancestors, x, log_weights, step):
    return first_sums(sums[ancestors] + x, log_weights, step)


SUMS = sq.Recorder(first_sums, later_sums)
N = 2048
FORMS = {"own": lambda: AR1, "guided": lambda: sq.guided(AR1.replace(proposal=None))}


def exact_sums():
    return [
        sq.kalman_smoother(AR1, np.r_[Y[:t], Y[t:] * np.nan]).mean[:t].sum() for t in range(1, 9)
    ]


@pytest.mark.parametrize("name", [*FORMS, "twisted"])
def test_a_recorder_smooths_a_sum_online_whatever_the_proposal(name):
    form = FORMS.get(name, lambda: sq.twisted(AR1, Y))()
    result = sq.sqmc(KEY, form, Y, N, record=SUMS)
    np.testing.assert_allclose(result.records, exact_sums(), atol=4 * np.sqrt(len(Y) / N))
    np.testing.assert_allclose(result.mean, sq.sqmc(KEY, form, Y, N).mean, atol=1e-3)
    last = result.state.weights @ result.state._carry.value
    assert float(last) == pytest.approx(float(result.records[-1]), abs=1e-4)


def test_its_carry_goes_on_from_a_pickled_state():
    whole, head = (sq.smc(KEY, AR1, y, N, record=SUMS) for y in (Y, Y[:4]))
    state = pickle.loads(pickle.dumps(head.state))
    tail = sq.smc(KEY, AR1, Y[4:], N, record=SUMS, state=state)
    np.testing.assert_allclose(tail.records, whole.records[4:], atol=1e-4)
    assert sq.smooth(KEY, AR1, Y[4:], N, state=state, lag=1).mean.shape == (4,)
    with pytest.raises(ValueError, match="holds a Recorder's carry of shape"):
        sq.smc(KEY, AR1, Y[4:], N, record=COUNT, state=state)


COUNT = sq.Recorder(
    lambda x, log_weights, step: (0, {"calls": 0, "t": step.t, "y": step.y}),
    lambda calls, ancestors, x, log_weights, step: (
        calls + 0.5,
        {"calls": calls + 0.5, "t": step.t, "y": step.y},
    ),
)


def test_it_begins_anew_after_a_run_that_had_none():
    tail = sq.sqmc(KEY, AR1, Y[4:], 16, record=COUNT, state=sq.sqmc(KEY, AR1, Y[:4], 16).state)
    assert tail.records["calls"].tolist() == [0, 0.5, 1, 1.5]
    assert tail.records["t"].tolist() == [4, 5, 6, 7]


def test_it_sees_the_users_states_in_a_model_with_substeps_and_a_known_start():
    model = sq.ProcessModel(
        params={},
        initial=lambda p, step: {"level": 1.0},
        transition=lambda p, x, step: {"level": sq.dist.Normal(x["level"], step.dt**0.5)},
        observation=lambda p, x, step: sq.dist.Normal(x["level"], 1.0),
        n_substeps=3,
    )

    def mean(x, log_weights, step):
        assert isinstance(step, sq.Step)
        return None, jnp.exp(log_weights) @ x["level"]

    recorder = sq.Recorder(mean, lambda carry, ancestors, *rest: (None, 100 + mean(*rest)[1]))
    result = sq.sqmc(KEY, model, Y, 64, record=recorder)
    np.testing.assert_allclose(
        result.records, result.mean["level"] + 100 * (np.arange(8) > 0), atol=1e-4
    )


def test_each_unit_of_a_panel_has_its_own_rows_and_runs_can_be_batched():
    found = sq.sqmc(KEY, AR1, sq.Panel({"a": Y, "b": Y[:5]}), 16, record=COUNT).by_unit
    np.testing.assert_allclose(found["b"].records["y"], Y[:5], rtol=1e-6)
    assert "records.calls" in found["a"].to_frame().columns
    keys = jax.random.split(KEY, 3)
    assert jax.vmap(lambda k: sq.sqmc(k, AR1, Y, 16, record=SUMS).records)(keys).shape == (3, 8)


def test_rows_are_blank_from_a_failed_step_on():
    model = AR1.replace(observation=lambda p, x, step: sq.dist.Uniform(-50 + x, 50 + x))
    with pytest.warns(RuntimeWarning, match="vanished"):
        rows = sq.sqmc(KEY, model, np.array([0, 1e3, 0]), 16, record=COUNT).records
    assert np.isnan(rows["calls"]).tolist() == [False, True, True]
    assert rows["t"].tolist() == [0, -1, -1]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (lambda: first_sums, "record must be a Recorder"),
        (lambda: sq.Recorder(None, later_sums), "init must be a function"),
        (lambda: sq.Recorder(lambda x, *_: x, later_sums), r"init must return \(carry, row\)"),
        (lambda: sq.Recorder(lambda *_: (0.0, 0.0), lambda c, a, x, *_: (x, c)), "carry must keep"),
    ],
    ids=["function", "none", "no pair", "shape"],
)
def test_a_wrong_recorder_is_refused(record, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.sqmc(KEY, AR1, Y, 16, record=record())
