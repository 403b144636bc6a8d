"""A first call for a model of few flows or of many, in CPU seconds."""

import time
from itertools import pairwise

import jax
from jax_jobs import describe
from serving import serve

import sqmc_jax as sq

KEY, N = jax.random.key(0), 1024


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
}


def build(call):
    return lambda seed: len(jax.tree.leaves(jax.block_until_ready(CALLS[call]())))


KEY.block_until_ready()  # start the backend outside the timings
serve(build, describe("sqmc_jax"), time.process_time)
