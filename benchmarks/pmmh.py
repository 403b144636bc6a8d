"""Effective samples per second of PMMH on a volatility series of 1,000 steps.

A chain of `particles` that is long enough to show its mixing takes hours. So its seconds for
an iteration are measured, and it is credited with the mixing of our chain that runs the same
filter at the same N.
"""

import sys

import numpy as np

from benchmarks.harness import Worker, in_new_process, job, peer, series, table

FILTERS = [
    ("SMC", {"method": "smc"}, (128,)),
    ("SQMC", {}, (32, 64)),
    ("SQMC, 32 blocks", {"n_blocks": 32}, (16, 32)),
    ("twisted SQMC", {"twisted": True}, (8,)),
]
N_PEER_ITERATIONS, N_CORES = 3, 2


def particles_seconds(name, n):
    options = {"qmc": name == "SQMC", "n_iterations": N_PEER_ITERATIONS}
    task = job("volatility", n, n_steps=1000) | {"pmmh": options}
    return peer("particles").run(task, 2)[0].min() / N_PEER_ITERATIONS


def pmmh():
    rows, worker = [], Worker(sys.executable, "pmmh")
    for name, options, sizes in FILTERS:
        for n in sizes:
            task = job("volatility", n, n_steps=1000) | options
            per_draw, per_second, acceptance = worker.run(task)[1][0]
            theirs = (
                ""
                if name not in ("SMC", "SQMC")
                else per_draw * N_CORES / particles_seconds(name, n)
            )
            rows.append([name, n, acceptance, 1000 * per_draw, per_second, theirs])
    header = ["filter", "N", "acceptance", "ESS per 1,000 draws", "ESS/s", "ESS/s of particles"]
    table("PMMH, volatility, T=1,000", header, rows)


def posterior():
    """Race the samplers from a cold start, with compiling counted."""
    y, rows = series("volatility", 945).tolist(), []
    for name in ("NumPyro's NUTS", "twisted PMMH", "posterior"):
        runs = [in_new_process(sys.executable, "posterior", name, seed, y) for seed in range(3)]
        seconds, ess = np.median(runs, axis=0)
        rows.append([name, seconds, ess, ess / seconds])
    table(
        "The posterior, volatility, T=945",
        ["sampler", "CPU seconds", "least ESS", "a second"],
        rows,
    )
