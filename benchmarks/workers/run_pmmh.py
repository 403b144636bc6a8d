"""PMMH on a volatility series."""

import time

import arviz
import jax
from jax_jobs import describe
from serving import serve

import sqmc_jax as sq
from sqmc_jax import dist

jax.config.update("jax_num_cpu_devices", 2)
PRIOR = {"mu": dist.Normal(0.0, 3.0), "phi": dist.Beta(20.0, 1.5), "sigma": dist.Gamma(2.0, 10.0)}
N_WARMUP, N_SAMPLES, N_CHAINS = 600, 4000, 4


def build(y, n, method="sqmc", n_blocks=1, twisted=False, **_):
    model = sq.models.stochastic_volatility()
    args = jax.random.key(0), sq.twisted(model) if twisted else model, y, n
    options = {"prior": PRIOR, "n_chains": N_CHAINS, "n_blocks": n_blocks, "progress": False}
    options["filter"] = getattr(sq, method)

    def measure(seed):
        """Return the effective samples a draw and a second, and the acceptance rate."""
        state = sq.pmmh(*args, n_warmup=N_WARMUP, n_samples=1, **options).state
        start = time.perf_counter()
        result = sq.pmmh(*args, n_samples=N_SAMPLES, state=state, **options)
        seconds = time.perf_counter() - start
        ess = sum(float(x) for x in arviz.ess(result.to_arviz()).data_vars.values()) / len(PRIOR)
        return ess / (N_SAMPLES * N_CHAINS), ess / seconds, result.acceptance_rate.mean()

    return measure


serve(build, describe("sqmc_jax"))
