"""Time single runs, batches and PMMH on a GPU, beside pypomp if it is installed."""

import os
import sys
from importlib.util import find_spec

import jax

from benchmarks.harness import Worker, job, series, table

SINGLES = [(2**power, 1) for power in range(10, 23, 2)]  # N, and the runs in a batch
BATCHES = [(n, 1000) for n in (64, 1024, 4096)]
PUBLISHED = {"S&P 500": "spx", "Dhaka cholera": "dhaka"}
CHAINS = [(128, False), (1024, False), (8, True)]  # N, and whether the model is twisted


def milliseconds(worker, task):
    """Return the best of three runs, after the one that compiles."""
    return 1000 * worker.run(task, 4)[0][1:].min()


def runs(sizes):
    worker, rows = Worker(sys.executable, "ours"), []
    for n, batch in sizes:
        tasks = job("volatility", n, batch=batch), job("gaussian", n, dim=5, batch=batch)
        rows.append([n, batch, *(milliseconds(worker, task) for task in tasks)])
    table("Milliseconds for 100 steps", ["N", "runs", "volatility", "5-d Gaussian"], rows)


def beside_pypomp(sizes):
    worker, rows = Worker(sys.executable, "published"), []
    for title, model in PUBLISHED.items():
        for n, batch in sizes:
            task = {"model": model, "n": n, "batch": batch}
            theirs, ours = (milliseconds(worker, task | {"library": x}) for x in ("pypomp", "SQMC"))
            rows.append([title, n, batch, ours, theirs / ours])
    table(f"Speed over {worker.name}", ["model", "N", "runs", "milliseconds", "speed"], rows)


def chains(cases):
    worker, rows = Worker(sys.executable, "pmmh"), []
    for n, twisted in cases:
        task = {"y": series("volatility", 1000).tolist(), "n": n, "twisted": twisted}
        rows.append(["twisted SQMC" if twisted else "SQMC", n, *worker.run(task)[1][0][1:]])
    table("PMMH, 4 chains on 1,000 steps", ["filter", "N", "ESS/s", "acceptance"], rows)


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share the GPU
    print(jax.devices("gpu")[0].device_kind)
    runs(SINGLES + BATCHES)
    if find_spec("pypomp"):
        beside_pypomp(SINGLES + BATCHES)
    chains(CHAINS)
