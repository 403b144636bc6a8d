"""SMC² beside that of `particles`, and Rao-Blackwellisation beside drawing the whole state."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import Worker, best_seconds, job, peer, table
from sqmc_jax import dist

N_RUNS = 20


def smc2():
    rows, costs = [], []
    cases = (
        (peer("particles"), 64, 200, {"smc2": True}),
        (Worker(sys.executable, "smc2"), 32, 1000, {}),
    )
    for worker, n, n_samples, options in cases:
        task = job("volatility", n, n_steps=100, batch=n_samples) | options
        seconds, estimates = worker.run(task, N_RUNS)
        costs.append(estimates.var(ddof=1) * np.median(seconds))
        figures = f"{estimates.mean():.2f}", estimates.std(ddof=1), np.median(seconds)
        rows.append([worker.name, n_samples, n, *figures, costs[0] / costs[-1]])
    header = [
        "library",
        "parameter values",
        "N",
        "log-evidence",
        "its sd",
        "CPU seconds",
        "efficiency",
    ]
    table(f"SMC² on 100 steps of volatility, {N_RUNS} runs", header, rows)


def shared_volatility(dim=10):
    """Return a vector autoregression whose shocks share one log-variance, stated in both ways."""
    index, volatility = np.arange(dim), sq.models.stochastic_volatility(mu=-1.0)
    matrix = 0.4 ** (1 + np.abs(index[:, None] - index))

    def first(p, x, step):
        return dist.Normal(jnp.zeros(dim), jnp.exp(x / 2))

    def later(p, x, z, step):
        return dist.Normal(matrix @ z, jnp.exp(x / 2))

    linear = sq.ConditionallyLinearModel(
        params=volatility.params,
        initial=volatility.initial,
        transition=volatility.transition,
        linear_initial=first,
        linear_transition=later,
        observation=lambda p, x, z, step: dist.Normal(z, 1.0),
    )
    whole = sq.StateSpaceModel(
        params=volatility.params,
        initial=lambda p, step: dist.Joint(
            x=volatility.initial(p, step), z=lambda new: first(p, new["x"], step)
        ),
        transition=lambda p, old, step: dist.Joint(
            x=volatility.transition(p, old["x"], step),
            z=lambda new: later(p, new["x"], old["z"], step),
        ),
        observation=lambda p, state, step: dist.Normal(state["z"], 1.0),
    )
    return linear, whole


def rao_blackwell():
    linear, whole = shared_volatility()
    y, keys = sq.simulate(jax.random.key(1), linear, 50)[1], jax.random.split(jax.random.key(0), 30)
    run, rows, costs = jax.jit(sq.log_likelihood, static_argnums=3), [], []
    cases = {"whole state": (whole, 65_536), "Rao-Blackwellised": (linear, 1024)}
    seconds = best_seconds(
        {name: lambda m=m, n=n: run(keys[0], m, y, n) for name, (m, n) in cases.items()}
    )
    for name, (model, n) in cases.items():
        estimates = np.array([run(key, model, y, n) for key in keys], float)
        costs.append(estimates.var(ddof=1) * seconds[name])
        figures = f"{estimates.mean():.2f}", estimates.std(ddof=1), seconds[name]
        rows.append([name, n, *figures, costs[0] / costs[-1]])
    header = ["SQMC on", "N", "log-likelihood", "its sd", "seconds", "efficiency"]
    table(f"One nonlinear and ten linear coordinates, T=50, {len(keys)} runs", header, rows)
