"""The filters under jit, vmap, shard_map and export."""

import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import AR1, KEY, PLANE, PLANE_DATA, Y, with_params

AS_FOR_USERS = [pytest.mark.as_for_users, pytest.mark.slow, pytest.mark.on_newest]


@pytest.mark.parametrize("method", [sq.sqmc, sq.smc, pytest.param(sq.sqmc, marks=AS_FOR_USERS)])
def test_vmap_over_keys_params_and_padded_data_is_a_loop(method, precision):
    keys, phis = jax.random.split(KEY, 2), np.array([0.5, 0.9])
    series = np.stack([Y, np.where(np.arange(8) < 5, -Y, np.nan)])

    def run(key, phi, y):
        result = method(key, with_params(AR1, phi=phi), y, 100)
        return result.log_likelihood, result.mean, result.ess

    nested = jax.vmap(jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None)), (0, None, None))
    batched = jax.jit(nested)(keys, phis, series)
    assert batched[0].dtype == precision
    for i, j, k in np.ndindex(2, 2, 2):
        alone = run(keys[i], phis[j], series[k])
        chex.assert_trees_all_close(
            [x[i, j, k] for x in batched], list(alone), rtol=1e-5, atol=1e-5
        )


def test_a_model_may_close_over_traced_values():
    def estimate(tau):
        model = AR1.replace(observation=lambda p, x, step: dist.Normal(x, tau))
        return sq.log_likelihood(KEY, model, [0.0], 64)

    taus = np.array([1.0, 3.0])
    exact = -np.log(2 * np.pi * (1 + taus**2)) / 2
    np.testing.assert_allclose(jax.vmap(estimate)(taus), exact, atol=0.005)
    assert jax.jit(jax.grad(estimate))(1.0) == pytest.approx(-0.5, abs=0.01)


def test_new_params_cause_no_new_trace():
    calls = []
    model = AR1.replace(observation=lambda p, x, step: calls.append(1) or dist.Normal(x, p["tau"]))
    first = float(sq.sqmc(KEY, sq.bootstrap(model), Y, 8).log_likelihood)
    n_calls = len(calls)
    for tau in (2, np.float32(3), jnp.asarray(4.0), np.array(5.0)):
        assert sq.sqmc(KEY, sq.bootstrap(with_params(model, tau=tau)), Y, 8).log_likelihood < first
    assert len(calls) == n_calls

    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda model: sq.log_likelihood(KEY, model, Y, 8), n=1))
    assert run(model) == pytest.approx(first, abs=1e-5) and run(with_params(model, tau=2.0)) < first


@pytest.mark.parametrize(
    ("method", "model", "data"),
    [
        (sq.sqmc, PLANE, PLANE_DATA),
        (sq.smc, AR1, Y),
        pytest.param(sq.sqmc, sq.models.diffusion_volatility(), Y, marks=pytest.mark.slow),
        pytest.param(sq.sqmc, sq.models.sir(), [4, 7, 9], marks=pytest.mark.slow),
    ],
)
@pytest.mark.unoptimised
def test_shard_map_gives_what_each_device_would(method, model, data):
    def run(keys):
        return sq.log_likelihood(keys[0], model, data, 100, filter=method)[None]

    keys, part = jax.random.split(KEY, 2), PartitionSpec("runs")
    mesh = Mesh(np.array(jax.devices("cpu")[:2]), ("runs",))
    sharded = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=part, out_specs=part))(keys)
    np.testing.assert_allclose(sharded[1], jax.jit(run)(keys[1:])[0], rtol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("method", "model", "data"),
    [
        (sq.sqmc, AR1, Y),
        (sq.sqmc, sq.guided(PLANE), PLANE_DATA),
        (partial(sq.smc, resampling="residual"), AR1, Y),
    ],
)
def test_accelerators_get_no_callback_and_no_loop_over_particles(platform, method, model, data):
    run = jax.jit(lambda key: method(key, model, data, 1000).mean)
    text = jax.export.export(run, platforms=[platform])(KEY).mlir_module()
    assert not re.search(r"custom_call @\S*callback", text)
    assert text.count("stablehlo.while") == 1  # over time
    assert ("stablehlo.sort" in text) == (method is sq.sqmc)
