"""What the first call, a gradient and a smoother cost."""

from collections import defaultdict
from functools import partial
from itertools import product

import jax
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import (
    ROUNDS,
    Worker,
    best_seconds,
    job,
    ours,
    pythons,
    race,
    release,
    table,
)

# What each new process calls, in turn.
FIRST_CALLS = ["volatility"], ["school", "a day shorter", "the rest"]
SMOOTHED = 1024, 4096, 16_384


def _pair(values, digits=2):
    return " / ".join(f"{x:.{digits}f}" for x in values)


def _both(python):
    return Worker(python, "first_calls"), release("first_calls", python, "707d82c")


def first_call():
    """Time the first calls of a new process in CPU seconds, and repeats, beside release 707d82c."""
    first, again = defaultdict(list), defaultdict(list)
    for python, calls in product(pythons(), FIRST_CALLS):
        workers = _both(python)
        for call in calls:
            first[call].append([worker.run({"call": call})[0][0] for worker in workers])
            turns = [[w.run({"call": call}, 3)[0].min() for w in workers] for _ in range(ROUNDS)]
            again[call].append(np.divide(*np.min(turns, axis=0)))
    rows = []
    for call, seconds in first.items():
        now, then = np.transpose(seconds)
        rows.append([call, _pair(now), _pair(then), _pair(now / then), _pair(again[call])])
    header = ["call", "CPU seconds", "release 707d82c", "ratio", "ratio of a repeat"]
    table("The first call, N=1,024", header, rows)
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
