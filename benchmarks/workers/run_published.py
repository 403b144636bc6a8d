"""pypomp and sqmc_jax on pypomp's examples, in one process and by CPU time."""

import time
from functools import cache
from importlib.metadata import version

import jax
import numpy as np
import published_models
import pypomp
from jax_jobs import describe
from serving import serve

import sqmc_jax as sq


def theirs(model, n):
    if model == "measles":
        theta = pypomp.PompParameters(published_models.measles_estimates("London"))
        pomp = pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)
    else:
        pomp = getattr(pypomp.models, model)()

    def estimate(seed):
        pomp.pfilter(J=n, key=jax.random.key(seed))
        return np.asarray(pomp.results_history[-1].logLiks)

    return estimate


@cache
def ours(name):
    model, data = getattr(published_models, name)()
    return model, sq.twisted(model, data), data


def build(library, model, n):
    if library == "pypomp":
        return theirs(model, n)
    model, fitted, data = ours(model)
    if library == "policy":  # for the time of a fit that is already compiled
        return lambda seed: sq.twisted(model, data).policy.mix
    form = model if library == "SQMC" else fitted
    return lambda seed: _estimate(jax.random.key(seed), form, data, n)


_estimate = jax.jit(sq.log_likelihood, static_argnums=3)
serve(build, describe(f"pypomp {version('pypomp')}"), clock=time.process_time)
