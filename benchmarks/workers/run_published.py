"""pypomp and sqmc_jax on pypomp's examples, in one process. A CPU is timed by CPU time."""

import sys
import time
from functools import cache, partial
from importlib.metadata import version

import jax
import numpy as np
import published_models
from jax_jobs import describe, pin_to_one_core
from serving import serve

import sqmc_jax as sq

if "--one-core" in sys.argv:
    pin_to_one_core()


def theirs(model, n, batch):
    import pypomp  # which starts JAX's threads, so it comes after the pinning

    if model == "measles":
        theta = pypomp.PompParameters(published_models.measles_estimates("London"))
        pomp = pypomp.models.UKMeasles.pomp("London", theta, model="001", clean=True)
    else:
        pomp = getattr(pypomp.models, model)()

    def estimate(seed):
        pomp.pfilter(J=n, key=jax.random.key(seed), reps=batch)
        return np.asarray(pomp.results_history[-1].logLiks)

    return estimate


@cache
def ours(name):
    return getattr(published_models, name)()


@partial(jax.jit, static_argnums=(3, 4))
def estimates(key, model, data, n, batch):
    def run(key):
        return sq.log_likelihood(key, model, data, n)

    return run(key) if batch == 1 else jax.vmap(run)(jax.random.split(key, batch))


def sd_of_one_fit(model, data, n, seed):
    """Change the fifth digit of one parameter, which is enough to change all the pilots."""
    name = next(x for x in ("theta", "gamma") if x in model.params)
    moved = model.replace(params=model.params | {name: model.params[name] * (1 + 1e-5 * seed)})
    form, keys = sq.twisted(moved, data), jax.random.split(jax.random.key(seed), 16)
    return np.std(np.array([estimates(key, form, data, n, 1) for key in keys], float), ddof=1)


def build(library, model, n, batch=1):
    if library == "pypomp":
        return theirs(model, n, batch)
    model, data = ours(model)
    if library == "policies":
        return partial(sd_of_one_fit, model, data, n)
    form = model if library == "SQMC" else sq.twisted(model, data)
    if library == "policy":  # for the time of a fit that is already compiled
        return lambda seed: sq.twisted(model, data).policy.mix
    return lambda seed: estimates(jax.random.key(seed), form, data, n, batch)


clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
serve(build, describe(f"pypomp {version('pypomp')}"), clock)
