"""A worker runs one library in its own environment, and answers requests in JSON lines.

A request is a job, a number of runs and a first seed. The answer has the seconds and the estimates
of each run.
"""

import json
import sys
import time

import numpy as np

VOLATILITY = {"mu": -1.0, "phi": 0.97, "sigma": 0.18}
HESTON = {
    "kappa": 0.0314,
    "mu_x": 1.12,
    "omega": 0.227,
    "rho": -0.738,
    "mu_y": 0.0368,
    "beta": -0.005,
}
N_SUBSTEPS = 10


def banded_matrix(dim):
    index = np.arange(dim)
    return 0.4 ** (1 + np.abs(index[:, None] - index))


def heston_start():
    p = HESTON
    return np.log(p["mu_x"]), p["omega"] / np.sqrt(2 * p["kappa"] * p["mu_x"])


def heston_substep(xp, x, mean, variance, noise):
    """Take one Euler substep of the log-variance and of the moments of the return."""
    p, delta, volatility = HESTON, 1 / N_SUBSTEPS, xp.exp(x / 2)
    drift = (p["kappa"] * p["mu_x"] - p["omega"] ** 2 / 2) / volatility**2 - p["kappa"]
    return (
        x + drift * delta + p["omega"] / volatility * noise,
        mean + (p["mu_y"] + p["beta"] * volatility**2) * delta + p["rho"] * volatility * noise,
        variance + (1 - p["rho"] ** 2) * volatility**2 * delta,
    )


def serve(build, about, clock=time.perf_counter):
    """Answer requests. `build(**job)` gives a function from a seed to log-likelihoods."""
    answers, sys.stdout = sys.stdout, sys.stderr
    print(json.dumps(about), file=answers, flush=True)
    built = {}
    for line in sys.stdin:
        job, n_runs, first_seed = json.loads(line)
        name = json.dumps(job)
        if name not in built:
            built[name] = build(**{k: np.array(v) if k == "y" else v for k, v in job.items()})
        results = []
        for seed in range(first_seed, first_seed + n_runs):
            start = clock()
            estimates = np.ravel(built[name](seed)).tolist()
            results.append((clock() - start, estimates))
        print(json.dumps(results), file=answers, flush=True)
