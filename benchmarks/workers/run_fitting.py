"""A search by sqmc_jax, and the judge of every library's ends. One core, by CPU time."""

import time

import jax
import numpy as np
import searches
from jax_jobs import describe, pin_to_one_core
from scipy.special import logsumexp
from serving import serve

import sqmc_jax as sq

N_RUNS = 32
_estimate = jax.jit(sq.log_likelihood, static_argnums=3)


def judge(search, ends):
    """Return the log-likelihood of the best of some ends, by new runs of a twisted filter."""

    def height(model, n_runs):
        keys = jax.random.split(jax.random.key(99), n_runs)
        runs = np.array([_estimate(key, model, search.data, search.n_particles) for key in keys])
        return np.nan_to_num(logsumexp(runs) - np.log(n_runs), nan=-np.inf)

    models = [
        search.model.replace(params=search.model.params | {x: np.array(end[x]) for x in end})
        for end in ends
    ]
    twisted = [sq.twisted(model, search.data) for model in models]
    return height(max(twisted, key=lambda model: height(model, 4)), N_RUNS)


def build(name, ends=None):
    def run(seed):
        search, began = getattr(searches, name)(seed), time.process_time()
        if ends is not None:
            return [judge(search, ends)]
        options = {"bounds": search.bounds, "starts": search.starts, "progress": False}
        result = sq.fit(jax.random.key(seed), *search[:3], **options)
        seconds = time.process_time() - began
        return [seconds, judge(search, [result.params]), result.converged]

    return run


pin_to_one_core()
serve(build, describe("sqmc_jax"))
