import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support import cores
from sqmc_jax._support.devices import device_in_use, shard, workers
from tests.helpers import AR1, KEY, Y


def test_a_lone_cpu_device_is_used_once_for_each_core_unless_the_user_chooses(monkeypatch):
    monkeypatch.setattr(cores, "_own_groups", lambda: [cores.Path("none")])
    both = tuple(jax.devices())
    assert workers(None) == both
    monkeypatch.setattr(jax, "devices", lambda *_: both[:1])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    assert workers(None) == 3 * both[:1] and workers(both[:1]) == both[:1]


def test_threads_trace_once_and_keep_the_order_and_the_callers_precision(precision):
    traced = []

    def scaled(factor, rows):
        traced.append(threading.current_thread())
        return {"scaled": factor * rows["x"] + jnp.zeros(())}

    program = shard(scaled, 3 * tuple(jax.devices()[:1]))
    for factor in (2.0, 3.0):
        found = program(np.float64(factor), {"x": np.arange(6.0)})["scaled"]
        assert found.tolist() == [factor * k for k in range(6)] and found.dtype == precision
    assert len(traced) == 1 and traced[0] is not threading.current_thread()


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        shard(lambda *_: 1 / 0, 2 * tuple(jax.devices()[:1]))(None, np.zeros(2))


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore:.*cannot be trusted")
def test_chains_in_threads_are_those_on_devices():
    options = {"prior": {"phi": dist.Uniform(-1.0, 1.0)}, "n_samples": 20, "n_warmup": 10}
    apart, threaded = (
        sq.pmmh(KEY, AR1, Y, 8, devices=devices, progress=False, **options).samples["phi"]
        for devices in (jax.devices(), 2 * jax.devices()[:1])
    )
    np.testing.assert_allclose(threaded, apart, atol=1e-5)
    assert len(np.unique(threaded[:, -1])) == 4


def test_a_batch_is_traced_for_its_own_devices():
    seen, last = [], jax.devices()[-1]
    shard(lambda _, rows: seen.append(device_in_use()) or rows, (last,))(None, np.zeros(2))
    assert seen == [last] and device_in_use() == jax.devices()[0] != last


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({"cpu.max": "max 100000"}, 6),
        ({"cpu.max": "150000 100000"}, 2),
        ({"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "max 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6),
    ],
)
def test_a_containers_quota_limits_the_cores(files, wanted, tmp_path, monkeypatch):
    for name, text in (files | {"membership": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    assert cores.usable_cores() == wanted


@pytest.mark.filterwarnings("ignore:.*cannot be trusted")
@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
def test_a_users_own_mesh_changes_nothing():
    options = {"prior": {"phi": dist.Uniform(-1.0, 1.0)}, "progress": False}

    def results():
        return (
            sq.replicate(jax.random.key(0), jax.random.normal, 4, progress=False),
            sq.forecast(KEY, AR1, 2, state=sq.sqmc(KEY, AR1, Y, 8).state).mean,
            sq.smooth(KEY, AR1, Y, 8).mean,
            sq.log_likelihood(KEY, AR1, sq.Panel({"a": Y, "b": Y}), 8),
            sq.pmmh(KEY, AR1, Y, 8, n_samples=20, n_warmup=10, **options).samples,
            sq.smc2(KEY, AR1, Y, 8, n_samples=32, **options).samples,
            sq.fit(KEY, AR1, Y, 8, n_steps=2, assess=False, **options).params,
        )

    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        found = jax.device_get(results())
    for x, y in zip(*map(jax.tree.leaves, (found, results())), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-4)
