"""pypomp's three examples: the variance of the log-likelihood times the CPU time of a run."""

from functools import cache
from itertools import product

import numpy as np

from benchmarks.harness import ROOT, ROUNDS, Worker, peer, table

MODELS = {"Dhaka cholera": "dhaka", "S&P 500": "spx", "London measles": "measles"}
FILTERS = ("pypomp", "SQMC", "twisted SQMC")
N, N_RUNS, N_TURNS, N_FITS = 1024, 40, 4, 16
SIZES = (N, 1), (256, 8), (128, 16)  # N, and the runs in a batch


def has_pypomp():
    return (ROOT / ".venv-pypomp").exists()


def _worker():
    return peer("pypomp", "published")


@cache
def measure(model, n):
    """Return each filter's median seconds and its estimates. The filters take turns."""
    runs, size = {name: [] for name in FILTERS}, N_RUNS // N_TURNS
    for turn in range(N_TURNS):
        for name in FILTERS:
            task = {"library": name, "model": model, "n": n}
            seconds, estimates = _worker().run(task, size, turn * size)
            runs[name].append([seconds, estimates.ravel()])
    runs = {name: np.hstack(turns) for name, turns in runs.items()}
    return {name: (np.median(seconds), estimates) for name, (seconds, estimates) in runs.items()}


def published():
    if not has_pypomp():
        print("\npypomp needs Python 3.12 or later, so its section is left out.")
        return
    rows = []
    for title, model in MODELS.items():
        costs = {}
        for name, (seconds, estimates) in measure(model, N).items():
            costs[name] = estimates.var(ddof=1) * seconds
            figures = f"{estimates.mean():.1f}", estimates.std(ddof=1), f"{seconds:.2f}"
            rows.append([title, name, *figures, costs["pypomp"] / costs[name], ""])
        rows[-1][-1] = _worker().run({"library": "policy", "model": model, "n": N})[0][0]
    header = ["model", "filter", "log-likelihood", "its sd", "CPU seconds", "efficiency", "to fit"]
    table(f"Against {_worker().name}, N={N:,}, {N_RUNS} runs", header, rows)


def policies():
    """Show how much the twisted filter's sd depends on the luck of a policy's fit."""
    if not has_pypomp():
        print("\npypomp needs Python 3.12 or later, so its section is left out.")
        return
    tasks = {x: {"library": "policies", "model": model, "n": N} for x, model in MODELS.items()}
    sds = {title: _worker().run(task, N_FITS)[1] for title, task in tasks.items()}
    rows = [[title, np.median(x), x.max()] for title, x in sds.items()]
    table(f"The twisted sd over {N_FITS} fits, N={N:,}", ["model", "median", "worst"], rows)


def substeps():
    """Time the untuned filters on the models with substeps, alone and in batches."""
    if not has_pypomp():
        print("\npypomp needs Python 3.12 or later, so its section is left out.")
        return
    workers = Worker(ROOT / ".venv-pypomp/bin/python", "published", one_core=True), _worker()
    rows = []
    for title, (n, batch) in product(("Dhaka cholera", "London measles"), SIZES):
        rows.append([title, n, batch])
        task = {"model": MODELS[title], "n": n, "batch": batch}
        for worker in workers:
            turns = [
                [worker.run(task | {"library": x})[0][0] for x in FILTERS[:2]]
                for _ in range(ROUNDS + 1)
            ]
            theirs, ours = np.min(turns[1:], axis=0)
            rows[-1] += [ours, f"{theirs / ours:.2f}"]
    header = ["model", "N", "runs", "one core: CPU seconds", "speed", "two: CPU seconds", "speed"]
    table(f"Speed over {_worker().name}", header, rows)
