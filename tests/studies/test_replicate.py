import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import sqmc_jax as sq
from tests.helpers import AR1, KEY, Y


def estimate(key):
    result = sq.smc(key, AR1, Y, 200)
    return {"value": result.log_likelihood, "mean": result.mean}


def test_results_depend_on_neither_batch_size_nor_devices():
    devices = jax.devices("cpu")
    one = sq.replicate(KEY, estimate, 37, batch_size=1, devices=devices[:1], progress=False)
    two = sq.replicate(KEY, estimate, 37, batch_size=19, devices=devices[:2], progress=False)
    assert one["mean"].shape == (37, 8) and len(np.unique(one["value"])) == 37
    jax.tree.map(np.testing.assert_array_equal, one, two)


def test_run_i_has_the_folded_key_and_the_bar_can_be_hidden(capsys):
    draws = sq.replicate(KEY, jax.random.normal, 5, progress=False)
    assert draws[3] == pytest.approx(float(jax.random.normal(jax.random.fold_in(KEY, 3))))
    assert not capsys.readouterr().err
    sq.replicate(KEY, jax.random.normal, 5)
    assert "5/5" in capsys.readouterr().err


def test_the_memory_budget_holds():
    def wide(key):
        return jax.random.normal(key, (1000,))

    from sqmc_jax.studies.replicate import Replicates

    assert Replicates(wide, 10_000, None, 50_000, jax.devices()[:1]).chunk * 4000 <= 50_000
    with pytest.raises(ValueError, match="memory_budget"):
        sq.replicate(KEY, wide, 3, memory_budget=1000)


WORKER = """
import sys, jax
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import sqmc_jax as sq
assert jax.device_count() == 2
print(*sq.replicate(jax.random.key(0), jax.random.normal, 41, progress=False))
"""


@pytest.mark.slow
@pytest.mark.on_newest
@pytest.mark.unoptimised
def test_two_processes_share_the_runs():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", WORKER, address]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0].splitlines()[-1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        expected = sq.replicate(KEY, jax.random.normal, 41, progress=False)
        np.testing.assert_array_equal(np.float32(output.split()), expected)
