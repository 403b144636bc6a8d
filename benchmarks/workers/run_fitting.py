"""Iterated filtering on Dhaka cholera, by pypomp and by sqmc_jax, in one process and by CPU time.

Each gives the log-likelihood at the end of every start, as pypomp's own filter finds it.
"""

import time
from importlib import import_module
from importlib.metadata import version

import jax
import numpy as np
import published_models
import pypomp
from jax_jobs import describe
from scipy.special import logsumexp
from serving import serve

import sqmc_jax as sq

# The box of starts of Ionides, Nguyen, Atchadé, Stoev and King (2015), with pypomp's names.
BOX = {
    "gamma": ("gamma", 10, 40),
    "epsilon": ("epsilon", 0.2, 30),
    "m": ("m", 0.03, 0.6),
    "sd": ("sigma", 1, 5),
    "tau": ("tau", 0.1, 0.5),
    "slope": ("beta_trend", -0.01, 0),
    "log_contact": ("bs", np.array([-4, 0, -4, 0, 0, 0]), np.array([4, 8, 4, 8, 8, 8])),
    "log_source": ("omegas", np.full(6, -10), np.zeros(6)),
}
POMP, (MODEL, DATA) = pypomp.models.dhaka(), published_models.dhaka()
PUBLISHED = import_module("pypomp.models.dacca").theta


def scattered(n_starts):
    random = np.random.default_rng(0)
    return {
        name: random.uniform(low, high, (n_starts, *np.shape(low)))
        for name, (_, low, high) in BOX.items()
    }


def renamed(params, k):
    """Give start k's parameters as pypomp names them."""
    found = {}
    for name, values in params.items():
        for i, value in enumerate(np.ravel(values[k]), 1):
            found[BOX[name][0] + (str(i) if np.ndim(values) > 1 else "")] = float(value)
    return found


def in_pypomp(params):
    return pypomp.PompParameters([PUBLISHED | renamed(params, k) for k in range(len(params["m"]))])


def theirs(starts, n, n_passes):
    """Take the walk's sizes and cooling of that paper."""
    sizes = dict.fromkeys(PUBLISHED, 0.0) | dict.fromkeys(renamed(starts, 0), 0.02)
    walk = pypomp.RWSigma(sizes).geometric_cooling(0.5)
    POMP.mif(n, n_passes, walk, key=jax.random.key(0), theta=in_pypomp(starts))
    return POMP.theta


def ours(starts, n, n_passes):
    bounds = {name: (0 if np.min(low) > 0 else None, None) for name, (_, low, _) in BOX.items()}
    options = {"method": "iterated", "n_steps": n_passes, "assess": False, "progress": False}
    result = sq.fit(jax.random.key(0), MODEL, DATA, n, bounds=bounds, starts=starts, **options)
    return in_pypomp(
        {name: x[:, -max(n_passes // 5, 1) :].mean(axis=1) for name, x in result.trace.items()}
    )


def build(library, n, n_starts, n_passes):
    def run(seed):
        began = time.process_time()
        ends = {"pypomp": theirs, "SQMC": ours}[library](scattered(n_starts), n, n_passes)
        seconds = time.process_time() - began
        if n_passes < 10:
            return [seconds]
        POMP.pfilter(J=2048, reps=4, key=jax.random.key(1), theta=ends)
        runs = np.asarray(POMP.results_history[-1].logLiks).reshape(n_starts, -1)
        return [seconds, *(logsumexp(runs, axis=1) - np.log(runs.shape[1]))]

    return run


if __name__ == "__main__":
    serve(build, describe(f"pypomp {version('pypomp')}"))
