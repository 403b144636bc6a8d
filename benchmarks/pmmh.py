"""Effective samples per second of PMMH on a volatility series of 1,000 steps.

A chain of `particles` that is long enough to show its mixing takes hours. So its seconds for
an iteration are measured, and it is credited with the mixing of our chain that runs the same
filter at the same N.
"""

import time

import arviz
import jax

import sqmc_jax as sq
from benchmarks.harness import job, peer, series, table
from sqmc_jax import dist

PRIOR = {"mu": dist.Normal(0.0, 3.0), "phi": dist.Beta(20.0, 1.5), "sigma": dist.Gamma(2.0, 10.0)}
METHODS = {
    "SMC": ({"filter": sq.smc}, (64, 128, 256)),
    "SQMC": ({}, (32, 64, 128)),
    "SQMC, 32 blocks": ({"n_blocks": 32}, (8, 16, 32)),
}
N_WARMUP, N_SAMPLES, N_CHAINS, N_PEER_ITERATIONS = 600, 2000, 4, 3


def measure(n, options):
    """Give the effective samples for each iteration and each second, after warm-up."""
    args = jax.random.key(0), sq.models.stochastic_volatility(), series("volatility", 1000), n
    options = {"prior": PRIOR, "n_chains": N_CHAINS, "progress": False, **options}
    state = sq.pmmh(*args, n_warmup=N_WARMUP, n_samples=1, **options).state
    start = time.perf_counter()
    result = sq.pmmh(*args, n_samples=N_SAMPLES, state=state, **options)
    seconds = time.perf_counter() - start
    ess = sum(float(x) for x in arviz.ess(result.to_arviz()).data_vars.values()) / len(PRIOR)
    return ess / (N_SAMPLES * N_CHAINS), ess / seconds, float(result.acceptance_rate.mean())


def pmmh():
    rows, best = [], {}
    for name, (options, sizes) in METHODS.items():
        for n in sizes:
            per_iteration, per_second, acceptance = measure(n, options)
            theirs = ""
            if "blocks" not in name:
                task = job("volatility", n, n_steps=1000) | {
                    "pmmh": {"qmc": name == "SQMC", "n_iterations": N_PEER_ITERATIONS}
                }
                seconds = peer("particles").run(task, 2)[0].min() / N_PEER_ITERATIONS
                theirs = (
                    per_iteration / seconds * min(N_CHAINS, jax.device_count())
                )  # a chain a core
                best["particles"] = max(best.get("particles", 0), theirs)
            rows.append([name, n, acceptance, 1000 * per_iteration, per_second, theirs])
            best[name] = max(best.get(name, 0), per_second)
    table(
        "PMMH, volatility, T=1,000",
        ["filter", "N", "acceptance", "ESS per 1,000 draws", "ESS/s", "ESS/s of particles"],
        rows,
    )
    blocks = best["SQMC, 32 blocks"]
    print(
        f"\nAt the best N, blocks give {blocks / best['SMC']:.1f}× our SMC and "
        f"{blocks / best['particles']:.0f}× particles."
    )
