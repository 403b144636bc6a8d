"""Loading the library, doing without it, and using it from JAX's other tools."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax.kernels import library
from sqmc_jax.kernels.kernel import status
from tests.helpers import AR1, KEY, Y


def estimate(key):
    return sq.log_likelihood(key, AR1, Y, 256)


def lowered():
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.jit(lambda key: estimate(key)).lower(KEY)


def assert_close_to_kalman(value):
    assert value == pytest.approx(float(sq.kalman_filter(AR1, Y).log_likelihood), abs=0.05)


@pytest.fixture
def unloaded(monkeypatch):
    monkeypatch.delenv("SQMC_JAX_NATIVE", raising=False)
    monkeypatch.setattr(library, "_status", None)


def test_a_cpu_takes_the_widest_instruction_set(capsys):
    widest = status().instruction_sets[-1]
    assert f"sqmc_hilbert_stratified_{widest}" in lowered().as_text()
    sq.show_config()
    report = capsys.readouterr().out
    assert f"native ({widest})" in report and jax.__version__ in report


def refuse(*_):
    raise jax.errors.JaxRuntimeError("the handler's API version is newer")


@pytest.mark.parametrize("fault", ["is missing", "other sources", "XLA refused"])
def test_without_the_library_the_plain_bodies_run_with_one_warning(
    fault, unloaded, monkeypatch, tmp_path, capsys
):
    if fault == "XLA refused":
        monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    else:
        monkeypatch.setattr(library, "LIBRARY", tmp_path / "kernels.so")
    if fault == "other sources":
        library.LIBRARY.write_bytes(b"sources 1\0")
    with pytest.warns(RuntimeWarning, match=fault) as caught:
        program = lowered()
        sq.show_config()
    assert len(caught) == 1 and fault in capsys.readouterr().out
    assert "@sqmc_" not in program.as_text()
    assert_close_to_kalman(program.compile()(KEY))


def test_the_environment_may_choose(unloaded, monkeypatch):
    narrowest = status().instruction_sets[0]
    for value, wanted in {"0": (), narrowest: (narrowest,)}.items():
        monkeypatch.setenv("SQMC_JAX_NATIVE", value)
        monkeypatch.setattr(library, "_status", None)
        with warnings.catch_warnings(action="error"):
            assert status().instruction_sets == wanted
    monkeypatch.setenv("SQMC_JAX_NATIVE", "fastest")
    monkeypatch.setattr(library, "_status", None)
    with pytest.raises(ValueError, match="SQMC_JAX_NATIVE must be one of 0, 1"):
        status()


def test_threads_share_nothing():
    model, keys = sq.models.sir(), list(jax.random.split(KEY, 64))
    run = jax.jit(lambda key: sq.log_likelihood(key, model, [4, 7, 9], 300))
    in_turn = [float(run(key)) for key in keys]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda key: float(run(key)), keys)) == in_turn


def test_an_exported_program_needs_no_library():
    exported = jax.export.export(jax.jit(estimate))(KEY)
    assert "@sqmc_" not in exported.mlir_module()
    assert_close_to_kalman(exported.call(KEY))


def test_runs_may_be_spread_over_a_mesh():
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")[:2]), ("runs",))
    keys, batch = jax.random.split(KEY, 4), jax.jit(jax.vmap(estimate))
    spread = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("runs")))
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_allclose(batch(spread), batch(keys), rtol=1e-5)
