"""Our SMC² on a volatility series, by CPU time."""

import time

import jax
from jax_jobs import describe
from serving import serve

import sqmc_jax as sq
from sqmc_jax import dist

PRIOR = {"mu": dist.Normal(0.0, 3.0), "phi": dist.Beta(20.0, 1.5), "sigma": dist.Gamma(2.0, 10.0)}


def build(model, y, n, batch):
    options = {"prior": PRIOR, "n_samples": batch, "progress": False}
    model = sq.models.stochastic_volatility()
    return lambda seed: sq.smc2(jax.random.key(seed), model, y, n, **options).log_evidence


serve(build, describe("sqmc_jax"), clock=time.process_time)
