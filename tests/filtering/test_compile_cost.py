"""How often a filter is traced and compiled, and how large its program is."""

import dataclasses
import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support import packing
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.forms.feynman_kac import lower, with_start
from tests.helpers import AR1, KEY

RAIN = sq.Covariates([0.0, 40.0, 400.0], [1.0, 3.0, 2.0])
ARRIVALS = sq.CompartmentModel(
    params={"rate": 0.4},
    initial=lambda p, step: {"A": 30, "B": 0},
    flows={"move": sq.Flow("A", "B", lambda p, x, step: p["rate"] * step.inputs / 30)},
    observation=lambda p, x, step: dist.Poisson(x["move"] + 0.5),
    n_substeps=3,
    accumulators=("move",),
)
DRIFT = sq.ProcessModel(
    params={"start": 2.0, "sd": 0.7},
    initial=lambda p, step: p["start"],
    transition=lambda p, x, step: dist.Normal(x + step.inputs * step.dt, p["sd"] * step.dt**0.5),
    observation=lambda p, x, step: dist.Normal(x, 3.0),
    n_substeps=2,
)
SERIES = np.random.default_rng(0).normal(size=200)


@pytest.fixture
def programs(monkeypatch):
    """Return a list that gains each program as it is compiled or read from the cache."""
    found, usual = [], compiler.compile_or_get_cached

    def spy(*args, **options):
        found.append(usual(*args, **options))
        return found[-1]

    monkeypatch.setattr(compiler, "compile_or_get_cached", spy)
    return found


def assert_same(a, b):
    for x, y in zip(*map(jax.tree.leaves, (a, b)), strict=True):
        assert x.shape == y.shape and x.dtype == y.dtype
        np.testing.assert_allclose(x, y, rtol=1e-5, atol=1e-6)


def test_a_growing_series_is_traced_and_compiled_only_as_it_doubles(programs):
    traces = []

    def observation(p, x, step):
        traces.append(None)
        return dist.Normal(x)

    model, grew = AR1.replace(observation=observation), []
    for length in range(1, 120):
        before = len(programs), len(traces)
        assert sq.sqmc(KEY, model, SERIES[:length], 8).mean.shape == (length,)
        grew += [length] * ((len(programs), len(traces)) != before)
    assert grew == [1, 45, 89]


def test_a_move_is_traced_once_for_the_start_and_the_later_steps():
    draws = []

    def transition(p, x, step):
        return dist.FromUniforms(lambda u: draws.append(u) or x + u[0], 1)

    def traces(call):
        draws.clear()
        jax.eval_shape(call, DRIFT.replace(transition=transition))
        return len(draws)

    data = sq.Data(SERIES[:3], RAIN)
    to_size = traces(lambda model: Bound(lower(model), data).prepare().state)
    assert traces(lambda model: sq.sqmc(KEY, model, data, 8)) == to_size <= 4


@pytest.mark.parametrize("times", [None, [0.5, 1, 1.5, 2, 2.5, 3, 3.5], [1, 2, 2, 4, 5, 7, 7.5]])
@pytest.mark.parametrize("split", [1, 6])
def test_padding_changes_no_result_and_no_state(times, split):
    def run(key, data, state):
        return sq.sqmc(key, DRIFT, data, 8, quantiles=(0.3,), summary=jnp.sin, state=state)

    state, y = None, 2 + np.arange(7) + SERIES[:7]
    for part in (slice(split), slice(split, None)):
        data = sq.Data(y[part], RAIN, times and times[part])
        padded = run(KEY, data, state)
        assert_same(padded, jax.jit(run)(KEY, data, state))
        state = padded.state


def test_padding_raises_no_fault_of_its_own():
    flow = sq.Flow("A", "B", lambda p, x, step: 3 - step.time)
    model = ARRIVALS.replace(flows={"move": flow})
    assert np.isfinite(sq.sqmc(KEY, model, [28, 2, 0], 256).log_likelihood)
    with pytest.raises(ValueError, match="must not be negative"):
        sq.sqmc(KEY, model, [28, 2, 0, 0], 256)


def test_a_model_that_closes_over_a_traced_value_is_still_differentiated():
    def value(sd):
        model = AR1.replace(observation=lambda p, x, step: dist.Normal(x, sd))
        return sq.log_likelihood(KEY, model, SERIES[:3], 8)

    assert_same(jax.grad(value)(1.0), jax.jit(jax.grad(value))(1.0))


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("model", [ARRIVALS, DRIFT], ids=["counts", "floats"])
def test_a_known_start_gives_what_a_first_step_of_its_own_gives(model):
    data, forms = sq.Data([1, 0, 2], RAIN), (lower(model), with_start(lower(model), None))
    assert_same(*(sq.sqmc(KEY, form, data, 8, history=True) for form in forms))
    assert_same(*(sq.simulate(KEY, form, data) for form in forms))
    if model is DRIFT:
        assert_same(*(jax.grad(lambda m: sq.log_likelihood(KEY, m, data, 8))(x) for x in forms))


def test_a_form_whose_first_draw_is_replaced_no_longer_has_the_known_start():
    form = dataclasses.replace(lower(DRIFT), initial=lambda p, u, step: jnp.full((), 9.0))
    assert sq.sqmc(KEY, form, sq.Data([9.0, 10.0], RAIN), 8).mean[0] == pytest.approx(9)


@pytest.mark.parametrize(
    ("model", "n", "options", "message"),
    [
        (DRIFT.replace(n_substeps=30_000), 8, {}, "point dimension"),
        (DRIFT.replace(n_substeps=101), 2**26, {}, "times the point dimension"),
        (DRIFT.replace(n_substeps=5), 2**26, {"history": True}, "history would take"),
    ],
)
def test_a_size_past_a_limit_is_refused_before_any_compiling(model, n, options, message, programs):
    with pytest.raises(ValueError, match=message):
        sq.sqmc(KEY, model, sq.Data(SERIES, RAIN), n, **options)
    assert not programs


def chain_of(n_flows):
    names = [f"c{k}" for k in range(n_flows + 1)]
    return sq.CompartmentModel(
        initial=lambda p, step: dict.fromkeys(names, 0) | {"c0": 50},
        flows={
            a: sq.Flow(a, b, lambda p, x, step, k=k: 3.0 + k / 4)
            for k, (a, b) in enumerate(itertools.pairwise(names))
        },
        observation=lambda p, x, step: dist.Poisson(x["c2"] + 1),
        n_substeps=3,
    )


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_state_of_many_entries_is_packed_unseen(monkeypatch):
    def results():
        model, options = chain_of(12), {"quantiles": (0.4,), "summary": lambda x: x["c3"]}
        first = sq.sqmc(KEY, model, [6, 3], 16, **options)
        return first, sq.sqmc(KEY, model, [2], 16, state=first.state, history=True)

    packed = results()
    monkeypatch.setattr(packing, "_MOST_APART", 100)
    assert jax.tree.structure(packed) == jax.tree.structure(apart := results())
    assert_same(packed, apart)
    np.testing.assert_allclose(sum(packed[0].mean.values()), 50, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.as_for_users
def test_the_kernels_hardly_grow_with_the_flows(programs):
    for n_flows in (12, 120):
        sq.sqmc(KEY, chain_of(n_flows), [6, 3], 256)
    few, many = sorted(x.hlo_modules()[0].to_string().count(" fusion(") for x in programs)[-2:]
    assert few > 30 and many < 140, (few, many)


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.as_for_users
@pytest.mark.parametrize(("model", "most"), [(AR1, 80), (ARRIVALS, 140)], ids=["scalar", "counts"])
def test_the_kernels_of_a_first_call_do_not_creep_back(model, most, programs):
    sq.sqmc(KEY, model, sq.Data([1, 0, 2], RAIN), 1280)
    kernels = sum(x.hlo_modules()[0].to_string().count(" fusion(") for x in programs)
    assert len(programs) <= 2 and most / 2 < kernels <= most, kernels


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
def test_a_second_process_finds_its_programs_on_disk(tmp_path):
    script = """
import sys, jax, sqmc_jax as sq
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda name, **_: print(name))
flows = {"out": sq.Flow("A", None, lambda p, x, step: 0.1)}
model = sq.CompartmentModel(
    initial=lambda p, step: {"A": 9}, flows=flows, n_substeps=2,
    observation=lambda p, x, step: sq.dist.Normal(x["A"], 3.0),
)
sq.sqmc(jax.random.key(0), model, [8] * int(sys.argv[2]), 128)
"""
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script, tmp_path, n], env=env, text=True)
        for n in ("3", "4")
    )
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second
