"""Iterated filtering beside pypomp's, from the same scattered starts and in the same CPU time."""

import numpy as np

from benchmarks.harness import peer, table
from benchmarks.published import has_pypomp

N, N_STARTS, THEIR_PASSES = 1024, 5, 50


def fitting():
    if not has_pypomp():
        print("\npypomp needs Python 3.12 or later, so its section is left out.")
        return
    worker = peer("pypomp", "fitting")

    def run(library, n_passes, n_runs=1):
        job = {"library": library, "n": N, "n_starts": N_STARTS, "n_passes": n_passes}
        return worker.run(job, n_runs)[1][-1]

    # pypomp compiles for each number of passes, so that time is measured apart and taken off.
    first, again = (run("pypomp", 2)[0] for _ in range(2))
    results = {"pypomp": (THEIR_PASSES, run("pypomp", THEIR_PASSES))}
    results["pypomp"][1][0] -= first - again
    short, long = run("SQMC", 1, 2)[0], run("SQMC", 5)[0]
    n_passes = int(0.95 * (1 + 4 * (results["pypomp"][1][0] - short) / (long - short)))
    results["SQMC"] = n_passes, run("SQMC", n_passes)
    rows = [
        [name, passes, seconds, *(f"{f(ends):.1f}" for f in (np.min, np.median, np.max))]
        for name, (passes, (seconds, *ends)) in results.items()
    ]
    header = ["library", "passes", "CPU seconds", "worst", "median", "best"]
    table(f"IF2 on Dhaka against {worker.name}, N={N:,}, {N_STARTS} starts", header, rows)
