"""What the first call, a gradient and a smoother cost."""

from collections import defaultdict
from functools import partial
from itertools import product

import jax
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import (
    Worker,
    best_seconds,
    job,
    ours,
    pythons,
    race,
    table,
)

# What each new process calls, in turn.
FIRST_CALLS = ["volatility"], ["school", "a day shorter", "the rest"]
SMOOTHED = 1024, 4096, 16_384


def _pair(values, digits=2):
    return " / ".join(f"{x:.{digits}f}" for x in values)


def first_call():
    """Time the first calls of a new process, in CPU seconds."""
    seconds = defaultdict(list)
    for python, calls in product(pythons(), FIRST_CALLS):
        worker = Worker(python, "first_calls")
        for call in calls:
            seconds[call].append(worker.run({"call": call})[0][0])
    rows = [[call, _pair(values)] for call, values in seconds.items()]
    table("The first call, N=1,024", ["call", "CPU seconds"], rows)
    few, many = (
        np.array([Worker(python, "first_calls").run({"call": call})[0][0] for python in pythons()])
        for call in ("4 flows", "120 flows")
    )
    header = ["4 flows, CPU seconds", "120 flows", "ratio"]
    table("The first call, by flows", header, [[_pair(few), _pair(many), _pair(many / few)]])


def gradient():
    rows = []
    for n in (1024, 16_384):
        task = job("volatility", n)
        entries = {
            (k, wanted): (worker, task | {"gradient": wanted})
            for k, worker in enumerate(ours())
            for wanted in (False, True)
        }
        ns = np.reshape(list(race(entries)[1].values()), (-1, 2)).T
        rows.append([n, _pair(ns[0], 0), _pair(ns[1], 0), _pair(ns[1] / ns[0], 1)])
    table("The gradient, volatility model", ["N", "value, ns", "gradient, ns", "ratio"], rows)


def smoothing():
    model = sq.models.local_level(level_variance=1469.1, noise_variance=15099.0)
    y = np.asarray(sq.datasets.nile())[:20]
    exact = sq.kalman_smoother(model, y)
    keys, rows = jax.random.split(jax.random.key(0), 8), []

    def run(key, n, method):
        return sq.smooth(key, model, y, n, filter=method)

    for name, method in {"SQMC": sq.sqmc, "SMC": sq.smc}.items():
        seconds = best_seconds({n: partial(run, keys[0], n, method) for n in SMOOTHED}, 3)
        for n in SMOOTHED:
            results = [run(key, n, method) for key in keys]
            error = np.mean([(x.mean - exact.mean) ** 2 / exact.variance for x in results])
            rows.append([name, n, results[0].method, seconds[n], f"{error:.1e}"])
    table("The default smoother", ["filter", "N", "method", "seconds", "squared error"], rows)
