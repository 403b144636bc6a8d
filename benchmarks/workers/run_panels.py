"""One job on a panel, in a new process on one core, by CPU time."""

import json
import resource
import sys
import time
import warnings

import gompertz
import jax
import jax.numpy as jnp
import numpy as np
from jax_jobs import pin_to_one_core

import sqmc_jax as sq
from sqmc_jax import dist


def fit(n_units, factor):
    y, start = gompertz.simulated(n_units), factor * gompertz.TRUTH
    model = sq.ProcessModel(
        params={"r": start, "sigma": start, "tau": sq.ByUnit(start)},
        initial=lambda p, step: 1.0,
        transition=lambda p, x, step: dist.LogNormal(jnp.exp(-p["r"]) * jnp.log(x), p["sigma"]),
        observation=lambda p, x, step: dist.LogNormal(jnp.log(x), p["tau"]),
    )
    began, bounds = time.process_time(), dict.fromkeys(model.params, (0, None))
    panel = sq.Panel(dict(enumerate(y)))
    p = sq.fit(jax.random.key(0), model, panel, 256, bounds=bounds, progress=False).params
    seconds, memory = time.process_time() - began, resource.getrusage(0).ru_maxrss / 1024
    return seconds, memory, gompertz.shortfall([p["r"], p["sigma"], *p["tau"].values], y)


def towns(n_particles, rounds=3):
    """Return the seconds of a first call, of a later one, and of the towns one by one."""
    import published_models

    names, model = (
        published_models.table("uk_measles/AK_mles.csv").town,
        published_models.measles()[0],
    )
    estimates = {town: published_models.measles_estimates(town) for town in names}
    panel = sq.Panel({town: published_models.measles_town(town) for town in names})
    params = {x: sq.ByUnit({town: estimates[town][x] for town in names}) for x in model.params}

    def together(key):
        return sq.log_likelihood(key, model.replace(params=params), panel, n_particles)

    def apart(key):
        own = ((model.replace(params=estimates[town]), panel[town]) for town in names)
        return sum(sq.log_likelihood(key, *each, n_particles) for each in own)

    def seconds(function, seed):
        began = time.process_time()
        float(function(jax.random.key(seed)))
        return time.process_time() - began

    warnings.simplefilter("ignore")  # of weights that collapse in the small towns
    times = np.array([[seconds(x, seed) for x in (together, apart)] for seed in range(rounds + 1)])
    return *times[0], *times[1:].min(axis=0)


pin_to_one_core()
job, *arguments = json.loads(sys.argv[1])
json.dump({"fit": fit, "towns": towns}[job](*arguments), sys.stdout, default=float)
