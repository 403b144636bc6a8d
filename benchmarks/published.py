"""pypomp's three examples: the variance of the log-likelihood times the CPU time of a run."""

import numpy as np

from benchmarks.harness import ROOT, Worker, table

MODELS = {"Dhaka cholera": "dhaka", "S&P 500": "spx", "London measles": "measles"}
N, N_RUNS = 1024, 40


def published():
    if not (python := ROOT / ".venv-pypomp" / "bin" / "python").exists():
        print("\npypomp needs Python 3.12 or later, so its section is left out.")
        return
    worker, rows = Worker(python, "published"), []
    for name, model in MODELS.items():
        costs = {}
        for library in ("pypomp", "SQMC"):
            seconds, estimates = worker.run({"library": library, "model": model, "n": N}, N_RUNS)
            costs[library] = estimates.var(ddof=1) * np.median(seconds)
            figures = f"{estimates.mean():.1f}", estimates.std(ddof=1), f"{np.median(seconds):.2f}"
            rows.append([name, library, *figures, costs["pypomp"] / costs[library]])
    header = ["model", "filter", "log-likelihood", "its sd", "CPU seconds", "gain"]
    table(f"Against {worker.name}, N={N:,}, {N_RUNS} runs", header, rows)
