"""A fit and some chains with nothing set about devices, on so many cores, by the clock."""

import json
import os
import sys
import time
import warnings

os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: json.loads(sys.argv[1])[0]])

import jax  # noqa: E402
import searches  # noqa: E402

import sqmc_jax as sq  # noqa: E402


def seconds(call):
    """Return those of a first call, and of the same again."""
    times = []
    for _ in range(2):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return times


def chains():
    prior = {x: sq.dist.LogNormal(0.0, 1.0) for x in ("contact", "onset", "recovery")}
    sq.pmmh(key, near, school.data, 256, prior=prior, n_samples=300, n_warmup=200, progress=False)


warnings.simplefilter("ignore")  # the chains are too short to be trusted
key, school = jax.random.key(0), searches.school(0)
near = school.model.replace(params={"contact": 2.9, "onset": 1.0, "recovery": 0.5, "seen": 0.98})
fit = seconds(lambda: sq.fit(key, *school[:3], bounds=school.bounds, progress=False))
json.dump({"fit": fit, "pmmh": seconds(chains)}, sys.stdout)
