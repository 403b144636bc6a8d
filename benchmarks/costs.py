"""What the first call, a gradient and a smoother cost."""

from functools import partial

import jax
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import Worker, best_seconds, job, ours, pythons, race, release, table

FIRST_CALLS = {
    "volatility": ("volatility", {}),
    "linear Gaussian, d=5": ("gaussian", {"dim": 5, "n_steps": 50}),
}
SMOOTHED = 1024, 4096, 16_384


def _pair(values, digits=2):
    return " / ".join(f"{x:.{digits}f}" for x in values)


def _first_seconds(task, python):
    return [worker.run(task)[0][0] for worker in (Worker(python, "ours"), release("ours", python))]


def first_call():
    """Time the first bare call in a new process, beside release 1587b37."""
    rows = []
    for case, (model, options) in FIRST_CALLS.items():
        task = job(model, 1024, **options) | {"bare": True}
        seconds = [[_first_seconds(task, python) for python in pythons()] for _ in range(3)]
        now, then = np.min(seconds, axis=0).T
        rows.append([case, _pair(now, 1), _pair(then, 1), _pair(now / then)])
    table("The first bare call, N=1,024", ["case", "seconds", "release 1587b37", "ratio"], rows)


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
