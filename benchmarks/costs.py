"""What the first call, a gradient and a smoother cost."""

import subprocess
from collections import defaultdict
from functools import partial
from itertools import product

import jax
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import (
    ROOT,
    Worker,
    best_seconds,
    in_new_process,
    job,
    ours,
    pythons,
    race,
    table,
)

RELEASE = "4f68886"  # the last with no native kernels, which compiled each algorithm apart
SMOOTHED = 1024, 4096, 16_384


def _pair(values, digits=2):
    return " / ".join(f"{x:.{digits}f}" for x in values)


def _release():
    """Return a folder with that release's package, from this checkout's history."""
    (folder := ROOT / "build" / RELEASE).mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", RELEASE, "sqmc_jax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return str(folder)


def analysis():
    """Time whole analyses, each in a new process, beside a release."""
    seconds = defaultdict(list)
    for python, name in product(pythons(), ("school", "counts")):
        ours, theirs = (in_new_process(python, "analysis", name, x) for x in (None, _release()))
        for stage in ours:
            seconds[stage].append((ours[stage], ours[stage] / theirs[stage]))
    rows = [[x, _pair(np.array(v)[:, 0], 1), _pair(np.array(v)[:, 1])] for x, v in seconds.items()]
    table("A whole analysis", ["calls", "CPU seconds", f"over release {RELEASE}"], rows)


def first_call():
    """Time the first call of a new process, in CPU seconds."""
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
