"""The demo: filter the Nile series with SQMC, SMC and Kalman."""

import argparse
import time
from functools import partial

import jax
import numpy as np

import sqmc_jax as sq
from sqmc_jax.kernels.report import describe_kernels

N_PARTICLES = 1024
N_RUNS = 100


def main() -> None:
    """Print the three log-likelihoods, the times and the gain."""
    argparse.ArgumentParser(prog="python -m sqmc_jax", description=__doc__).parse_args()
    model, flow = sq.models.local_level(), sq.datasets.nile()
    print(f"Nile flow 1871-1970, local level model, {N_PARTICLES} particles, {N_RUNS} runs")
    print(f"CPU kernels: {describe_kernels()}\n")
    print("        log-likelihood  variance  ms a run  s to compile")
    print(f"Kalman  {sq.kalman_filter(model, flow).log_likelihood:14.4f}     exact", flush=True)
    keys = list(jax.random.split(jax.random.key(0), N_RUNS))
    variances, seconds = {}, {}
    for name, method in {"SQMC": sq.sqmc, "SMC": sq.smc}.items():
        start = time.perf_counter()
        estimate = jax.jit(partial(sq.log_likelihood, n_particles=N_PARTICLES, filter=method))
        compiled = estimate.lower(keys[0], model, flow).compile()
        ready = time.perf_counter()
        values = np.array([compiled(key, model, flow) for key in keys], float)
        variances[name], seconds[name] = values.var(ddof=1), (time.perf_counter() - ready) / N_RUNS
        print(
            f"{name:6}  {values.mean():14.4f}  {variances[name]:8.2g}  {1000 * seconds[name]:8.1f}"
            f"  {ready - start:12.1f}",
            flush=True,
        )
    gain = variances["SMC"] / variances["SQMC"]
    at_equal_time = gain * seconds["SMC"] / seconds["SQMC"]
    print(f"\nVariance gain of SQMC: {gain:.0f}x at equal N, {at_equal_time:.0f}x at equal time")


if __name__ == "__main__":
    main()
