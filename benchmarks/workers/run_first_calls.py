"""A new user's calls, in CPU seconds."""

import time
from itertools import pairwise

import jax
import numpy as np
from jax_jobs import describe
from school import IN_BED, SCHOOL
from serving import serve

import sqmc_jax as sq

KEY, N = jax.random.key(0), 1024
VOLATILITY, RETURNS = sq.models.stochastic_volatility(), np.random.default_rng(0).normal(size=100)


def the_rest():
    state, twisted = sq.sqmc(KEY, SCHOOL, IN_BED, N).state, sq.twisted(SCHOOL, IN_BED)
    return (
        sq.simulate(KEY, SCHOOL, len(IN_BED)),
        sq.residuals(KEY, SCHOOL, IN_BED, N),
        sq.forecast(KEY, SCHOOL, 5, state=state),
        sq.sqmc(KEY, twisted, IN_BED, N),
    )


def chain(n_flows):
    """Filter a chain of compartments, in which each rate reads the next one's count."""
    names = [f"c{k}" for k in range(n_flows + 1)]
    model = sq.CompartmentModel(
        params={"rate": 0.3},
        initial=lambda p, step: dict.fromkeys(names, 100),
        flows={
            a: sq.Flow(a, b, lambda p, x, step, b=b: p["rate"] * (1 + x[b] / 1000))
            for a, b in pairwise(names)
        },
        observation=lambda p, x, step: sq.dist.Poisson(x["c1"] + 1),
        n_substeps=4,
    )
    return sq.sqmc(KEY, model, [100] * 4, N)


CALLS = {
    "4 flows": lambda: chain(4),
    "120 flows": lambda: chain(120),
    "volatility": lambda: sq.sqmc(KEY, VOLATILITY, RETURNS, N),
    "school": lambda: sq.sqmc(KEY, SCHOOL, IN_BED, N),
    "a day shorter": lambda: sq.sqmc(KEY, SCHOOL, IN_BED[:-1], N),
    "the rest": the_rest,
}


def build(call):
    return lambda seed: len(jax.tree.leaves(jax.block_until_ready(CALLS[call]())))


KEY.block_until_ready()  # start the backend outside the timings
serve(build, describe("sqmc_jax"), time.process_time)
