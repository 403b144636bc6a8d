"""Stages, routes, events, real-valued entries and uneven substeps, against exact answers."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import sqmc_jax as sq
from sqmc_jax import Event, Flow, dist
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.proposals.chain import Chain
from tests.helpers import KEY

HEADS = 1_000_000


def constant(value):
    return lambda p, x, step: value


def counts(start, **fields):
    options = {"flows": {"none": Flow(next(iter(start)), None, constant(0.0))}} | fields
    options.setdefault("observation", lambda p, x, step: dist.Normal())
    return sq.CompartmentModel(initial=lambda p, step: start, **options)


def states(model, times, **options):
    return sq.simulate(KEY, model, sq.Data(None, times=times, **options))[0]


def assert_shares(found, shares, bias=0.0):
    error = np.sqrt(np.multiply(shares, np.subtract(1, shares)) / HEADS)
    assert np.all(np.abs(np.asarray(found) / HEADS - shares) <= 4.5 * error + bias), found


def test_stages_give_a_gamma_wait_while_other_exits_act_on_every_stage():
    flows = {
        "onset": Flow("E", "I", constant(0.5), stages=3),
        "death": Flow("E", "D", constant(0.2)),
    }
    times, dt = np.array([0.5, 1.0, 2.0, 4.0]), 0.002
    x = states(counts({"E": HEADS, "I": 0, "D": 0}, flows=flows, max_dt=dt), times, start_time=0.0)
    assert list(x) == ["D", "E", "I"] and np.all(sum(x.values()) == HEADS)
    # Each stage waits half a substep too long, and the wait's density is below a half.
    waiting = stats.gamma.sf(times, 3, scale=1 / 1.5) * np.exp(-0.2 * times)
    assert_shares(x["E"], waiting, 3 * dt / 4)
    assert_shares(x["I"], (1.5 / 1.7) ** 3 * stats.gamma.cdf(times, 3, scale=1 / 1.7), 3 * dt / 4)


MIGRATION = np.array([[0.0, 0.7, 0.3], [0.5, 0.2, 0.3], [1.0, 0.0, 0.0]])


@pytest.mark.parametrize("to", [[1, 2, 2], constant(MIGRATION)], ids=["indices", "shares"])
def test_a_flow_within_a_compartment_follows_the_matrix_exponential(to):
    rates, shares = np.array([1.0, 0.5, 0.3]), MIGRATION if callable(to) else np.eye(3)[to]
    flows = {
        "move": Flow("A", "A", constant(rates), to=to),
        "onset": Flow("A", "B", constant(0.8), stages=2),
    }
    model = counts({"A": np.array([HEADS, 0, 0]), "B": 0}, flows=flows, n_substeps=800)
    x = states(model, [1.0, 2.0])
    assert np.all(x["A"].sum(axis=1) + x["B"] == HEADS)
    for t in (1, 2):  # a move keeps each head's stage
        places = linalg.expm(t * rates[:, None] * (shares - np.eye(3)))[0]
        assert_shares(x["A"][t - 1], places * stats.gamma.sf(t, 2, scale=1 / 1.6), 1e-3)


def test_a_pool_and_arrivals_are_split_into_groups():
    shares = np.array([0.2, 0.0, 0.8])
    flows = {
        "split": Flow("pool", "groups", constant(50.0), to=constant(shares)),
        "birth": Flow(None, "born", constant(HEADS), to=0),
    }
    start = {"pool": HEADS, "groups": np.zeros(3, int), "born": np.zeros(2, int)}
    x = states(counts(start, flows=flows, accumulators=("split",)), [1.0])
    assert x["split"] == x["groups"].sum() == HEADS and x["born"][0, 1] == 0
    assert_shares(x["groups"][0], shares)
    assert abs(x["born"][0, 0] - HEADS) < 4.5 * HEADS**0.5


@pytest.mark.parametrize("substeps", [{}, {"n_substeps": 3}, {"max_dt": 0.4}])
def test_an_event_happens_once_at_its_own_time_whatever_the_substeps(substeps):
    events = {
        "half": Event("S", "V", [0.0, 2.0], share=constant(0.5)),
        "rest": Event("S", "V", 2.3, share=constant(1.0)),
        "imports": Event(None, "C", [1.1, 1.2, 2.0, 9.0], count=lambda p, x, step: 10 * step.time),
    }
    start, flows = {"S": HEADS, "I": 0, "V": 0, "C": 0}, {"in": Flow("S", "I", constant(0.3))}
    model = counts(start, flows=flows, events=events, accumulators=("imports",), **substeps)
    x = states(model, [0.0, 1.0, 2.0, 2.0, 3.5], start_time=0.0)
    left = np.exp(-0.3 * np.array([0, 1, 2, 2.3]))
    assert_shares(x["S"], [left[0] / 2, left[1] / 2, left[2] / 4, left[2] / 4, 0])
    assert_shares(x["I"][-1], (1 - left[2]) / 2 + (left[2] - left[3]) / 4)
    assert x["C"].tolist() == [0, 0, 43, 43, 43] and x["imports"].tolist() == [0, 0, 43, 43, 0]
    assert np.all(x["S"] + x["I"] + x["V"] == HEADS)


def test_a_count_takes_all_if_there_are_fewer_and_from_every_stage():
    flows = {"onset": Flow("E", "I", constant(1.0), stages=2)}
    events = {"cull": Event("E", "D", [0.5], count=constant(np.array([HEADS // 4, 50])))}
    start = {"E": np.array([HEADS, 7]), "I": np.zeros(2, int), "D": np.zeros(2, int)}
    x = states(counts(start, flows=flows, events=events, n_substeps=500), [0.5, 1.0])
    assert x["D"][-1, 0] == HEADS // 4 and x["E"][0, 1] == 0 < x["D"][0, 1] <= 7
    half, whole = stats.gamma.sf([0.5, 1], 2, scale=0.5)
    assert_shares(x["E"][1, 0], (half - 0.25) * whole / half, 1e-3)


def test_each_interval_takes_the_fewest_substeps_and_the_law_of_a_walk_is_kept():
    model = sq.ProcessModel(
        initial=lambda p, step: {"x": 0.0, "n": 0, "area": 0.0},
        transition=lambda p, x, step: {
            "x": dist.Normal(x["x"], jnp.sqrt(step.dt)),
            "n": x["n"] + 1,
            "area": x["area"] + step.inputs * step.dt,
        },
        observation=lambda p, x, step: dist.Normal(x["x"]),
        derived={"square": lambda p, x, step: x["x"] ** 2 - step.time},
        accumulators=("n", "area"),
        max_dt=0.1,
    )
    times, y = np.array([0.3, 0.35, 0.35, 1.0, 1.3]), np.array([0.5, np.nan, 1.0, -0.4, 0.2])
    data = sq.Data(y, sq.Covariates([0.0, 2.0], [0.0, 2.0]), times, 0.0)
    result = jax.jit(sq.sqmc, static_argnums=3)(KEY, model, data, 4096)
    np.testing.assert_allclose(result.mean["n"], [3, 1, 1, 7, 3], rtol=1e-5)
    np.testing.assert_allclose(result.mean["area"][np.array([0, 4])], [0.03, 0.33], rtol=1e-4)
    covariance = np.minimum.outer(*[times[[0, 2, 3, 4]]] * 2) + np.eye(4)
    exact = stats.multivariate_normal(cov=covariance).logpdf(y[[0, 2, 3, 4]])
    assert result.log_likelihood == pytest.approx(exact, abs=0.01)
    moment = result.mean["x"] ** 2 + result.variance["x"] - times
    np.testing.assert_allclose(result.mean["square"], moment, atol=1e-3)


def test_a_jit_that_meets_a_longer_interval_than_it_was_traced_for_gives_no_wrong_number():
    run = jax.jit(lambda data: sq.log_likelihood(KEY, counts({"A": 1}, max_dt=1.0), data, 2))
    assert np.isfinite(run(sq.Data([0, 0], times=[2, 4])))
    assert run(sq.Data([0, 0], times=[2, 3])) > run(sq.Data([0, 0], times=[2, 9])) == -np.inf


def test_a_real_entry_wanders_and_drives_a_flow():
    model = counts(
        {"A": 0, "log_rate": dist.Normal(-1.0, 0.5)},
        updates={"log_rate": lambda p, x, step: dist.Normal(x["log_rate"], 0.6 * step.dt**0.5)},
        flows={"in": Flow(None, "A", lambda p, x, step: 20 * jnp.exp(x["log_rate"]))},
        n_substeps=4,
    )
    result = sq.sqmc(KEY, model, 1, 2**14)
    means = np.exp(-1 + (0.25 + 0.36 * np.arange(4) / 4) / 2)
    for found, exact, sd in [("A", 20 * means.mean(), 7), ("log_rate", -1, 0.8)]:
        assert abs(result.mean[found][0] - exact) < 4 * sd / 2**7
    assert result.variance["log_rate"][0] == pytest.approx(0.61, rel=4 * 2**-6.5)


GROUPS = {"A": np.array([5, 5]), "B": 0}
DAYS = pd.date_range("2025-03-01", periods=3)


def going(to, target="A"):
    return {"flows": {"go": Flow("A", target, constant(1.0), to=to)}}


def day(*args, **options):
    return {"events": {"day": Event("A", "B", *args, **options)}}


MISTAKES = {
    "'x' must be a whole number.*updates": ({"A": 1, "x": 0.3}, {}),
    "'y' must not be negative.*updates": ({"A": 1, "y": -1.0}, {}),
    "'z' must .*updates": ({"A": 1, "z": dist.Normal(3.0, 1.0)}, {}),
    "updates names \\['x'\\]": ({"A": 1}, {"updates": {"x": constant(1.0)}}),
    "flow 'none' cannot move individuals of 'A'": ({"A": 1.5}, {"updates": {"A": constant(1.0)}}),
    "shares of flow 'go' must sum to one": (GROUPS, going(constant(np.full((2, 2), 0.6)))),
    "shares of flow 'go' have shape": (GROUPS, going(constant(np.ones(2) / 2))),
    "flow 'go' has the index 2, out of the range": (GROUPS, going([1, 2])),
    "flow 'go' has shape \\(3,\\)": (GROUPS, going([0, 1, 1])),
    "event 'day' at -1 is 1 before start_time": (GROUPS, day([-1.0], constant(0.5))),
    "share of event 'day' must lie between": (GROUPS, day([1.5], constant(1.5))),
    "event 'day' holds dates, but times holds numbers": (GROUPS, day(DAYS, constant(0.5))),
    "event 'day' has unknown compartment 'B'": ({"A": 1}, day([1.0], constant(0.5))),
    "derived names \\['A'\\]": (GROUPS, {"derived": {"A": constant(1.0)}}),
    "max_dt takes the place": (GROUPS, {"max_dt": 0.5, "n_substeps": 2}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    start, fields = MISTAKES[message]
    with pytest.raises((TypeError, ValueError), match=message):
        sq.sqmc(KEY, counts(start, **fields), [0.0, 0.0], 4)


def force(p, x, step):
    return jnp.exp(x["log_R"]) * 0.4 * (x["I"].sum() + 1) / 500


def reports(p, x, step):
    return {
        "deaths": dist.Poisson(0.3 * x["removal"].sum() + 0.1),
        "cases": dist.NegativeBinomial2(p["reported"] * x["infection"] + 0.1, 20.0),
    }


DATES = pd.Timestamp("2025-01-06") + pd.to_timedelta([0, 1, 2, 3, 4, 5, 8, 9, 10, 11], "D")
TOWN = sq.CompartmentModel(
    params={"reported": 0.5},
    initial=lambda p, step: {
        "S": pd.Series([200, 300], ["young", "old"]),
        "I": np.array([5, 5]),
        "log_R": 0.5,
    },
    updates={"log_R": lambda p, x, step: dist.Normal(x["log_R"], 0.1 * step.dt**0.5)},
    flows={
        "infection": Flow("S", "I", force),
        "removal": Flow("I", None, constant(0.4), stages=2),
    },
    events={"campaign": Event("S", None, DATES[[4, 7]], count=constant(np.array([0, 60])))},
    derived={"R": lambda p, x, step: jnp.exp(x["log_R"]) * x["S"].sum() / 500},
    observation=reports,
    accumulators={"infection": "cases", "removal": "deaths"},
    max_dt=0.5,
)
THIRD = np.arange(len(DATES)) % 3 == 2


def rows(y, part=slice(None), **options):
    y = y and {name: x[part] for name, x in y.items()}
    return sq.Data(y, times=DATES[part], time_unit="D", **options)


def test_twisting_can_differentiate_the_potential_in_the_counts():
    data, found = rows({"cases": np.ones((10, 2)), "deaths": np.ones(10)}), []
    jax.eval_shape(lambda: found.append(Chain(Bound(lower(TOWN), data).prepare())._counts_vary))
    assert found == [True]


def test_it_lowers_for_an_accelerator():
    data = rows({"cases": np.ones((10, 2)), "deaths": np.ones(10)})
    traced = jax.jit(lambda key: sq.log_likelihood(key, TOWN, data, 128)).trace(KEY)
    assert "stablehlo.sort" in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.fixture(scope="module")
def seen():
    return sq.simulate(KEY, TOWN, rows(None, seen={"deaths": THIRD}))[1]


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_run_in_stretches_is_the_whole_run_and_its_tables_have_names(seen):
    assert np.array_equal(np.isnan(seen["deaths"]), ~THIRD) and seen["cases"].shape == (10, 2)
    whole, state = sq.smc(KEY, TOWN, rows(seen), 64, ess_threshold=0), None
    for part in (slice(0, 5), slice(5, 10)):  # at an event, and with deaths still being counted
        result = sq.smc(KEY, TOWN, rows(seen, part), 64, ess_threshold=0, state=state)
        state = pickle.loads(pickle.dumps(result.state))
    assert state.particles["S"].shape == (64, 2) and state._clock.n_steps == 10
    assert abs(result.log_likelihood - whole.log_likelihood) < 1e-3
    table = result.to_frame(rows(seen, part))
    assert {"S[young]", "I[old]_variance", "infection[old]", "R"} <= set(table)
    assert not any("stages" in name for name in table)
    future = sq.Data(3, seen={"deaths": [False, True, False]})
    with pytest.raises(ValueError, match="not evenly spaced"):
        sq.forecast(KEY, TOWN, future, state=state)
    future = sq.Data(None, times=DATES[-3:] + pd.Timedelta(3, "D"), time_unit="D", seen=future.seen)
    table = sq.forecast(KEY, TOWN, future, state=state, filter=sq.smc).to_frame(future)
    assert table["deaths"].isna().tolist() == [True, False, True] and "S[old]" in table
    assert table["cases[1]"].notna().all()


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_algorithms_take_it_and_agree(seen):
    data, options = rows(seen), {"filter": sq.smc, "progress": False}
    plain = sq.smc(KEY, TOWN, data, 2048)
    twisted = sq.log_likelihood(KEY, sq.twisted(TOWN, data), data, 256)
    assert abs(twisted - plain.log_likelihood) < 0.6  # their sds are about 0.1
    smoothed = sq.smooth(KEY, TOWN, data, 2048, filter=sq.smc).to_frame(data)
    assert abs(smoothed["R"].iloc[-1] - plain.mean["R"][-1]) < 0.03 and "S[young]" in smoothed
    checked = sq.residuals(KEY, TOWN, data, 256, filter=sq.smc).to_frame(data)
    assert checked["deaths_pit"].isna().tolist() == (~THIRD).tolist()
    assert checked["cases[0]_standardized"].abs().max() < 3.5
    prior = {"reported": dist.Beta(2.0, 2.0)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be trusted")
        fitted = sq.fit(KEY, TOWN, data, 64, prior=prior, n_steps=20, assess=False, **options)
        chains = sq.pmmh(KEY, TOWN, data, 32, prior=prior, n_samples=80, n_warmup=40, **options)
        first = sq.smc2(KEY, TOWN, rows(seen, slice(5)), 16, prior=prior, n_samples=64, **options)
        later = sq.smc2(
            KEY, TOWN, rows(seen, slice(5, None)), 16, prior=prior, state=first.state, **options
        )
    draws = chains.samples["reported"]
    for estimate in (fitted.params["reported"], later.mean["reported"][-1]):
        assert abs(estimate - draws.mean()) < 1.5 * draws.std()
