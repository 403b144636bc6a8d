"""Twisted SQMC against our bootstrap filters, with the time to fit the policy counted in."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import toeplitz

import sqmc_jax as sq
from benchmarks.harness import best_seconds, table
from sqmc_jax import dist

SMALL, LARGE, N_RUNS = 256, 4096, 24


def volatilities(dim):
    shocks = 0.05 * (np.eye(dim) + 1)
    return sq.StateSpaceModel(
        initial=lambda p, step: dist.MultivariateNormal(0.0, shocks / (1 - 0.9**2)),
        transition=lambda p, x, step: dist.MultivariateNormal(0.9 * x, shocks),
        observation=lambda p, x, step: dist.Normal(0.0, jnp.exp(x / 2)),
    )


def counts(dim):
    matrix = 0.4 * toeplitz(0.4 ** np.arange(dim))
    return sq.StateSpaceModel(
        initial=lambda p, step: dist.Normal(jnp.zeros(dim), 0.4),
        transition=lambda p, x, step: dist.Normal(matrix @ x, 0.4),
        observation=lambda p, x, step: dist.Poisson(jnp.exp(1.5 + x)),
    )


LORENZ = sq.DiffusionModel(
    initial=lambda p, step: dist.Normal(jnp.zeros(8), 0.1),
    drift=lambda p, x, *_: jnp.roll(x, 1) * (jnp.roll(x, -1) - jnp.roll(x, 2)) + 4.8801 - x,
    diffusion=lambda *_: 0.1,
    observation=lambda p, x, step: dist.Normal(x[:6], 0.1),
    n_substeps=5,
)


def coasting(p, x, step):
    def move(u):
        velocity = x[2:] + 0.01 * dist.Normal(jnp.zeros(2)).from_uniform(u)
        return jnp.concatenate([x[:2] + velocity, velocity])

    return dist.FromUniforms(move, 2)


# The start is vague, and only the velocity has noise.
BEARINGS = sq.models.bearings_only().replace(
    initial=lambda p, step: dist.Normal(
        np.array([-10, 10, 0.1, 0.05]), np.array([3, 3, 0.15, 0.15])
    ),
    transition=coasting,
)
CASES = {
    "volatility, T=945": (sq.models.stochastic_volatility(-1.02, 0.9702, 0.178), np.arange(1, 946)),
    "20 volatilities": (volatilities(20), np.arange(1, 101)),
    "10 Poisson counts": (counts(10), np.arange(1, 101)),
    "Lorenz 96, d=8": (LORENZ, np.arange(1, 101) / 10),
    "bearings, T=50": (BEARINGS, np.arange(1, 51)),
}


def measure(model, data, n, method):
    """Return the variance of the log-likelihood and the seconds of a run."""
    run = jax.jit(lambda key, model: sq.log_likelihood(key, model, data, n, filter=method))
    keys = jax.random.split(jax.random.key(0), N_RUNS * (4 if n == SMALL else 1))
    variance = np.var([float(run(key, model)) for key in keys], ddof=1)
    return variance, best_seconds({"run": lambda: run(keys[0], model)}, 2)["run"]


def row(name, model, times):
    y = sq.simulate(jax.random.key(1), model, sq.Data(None, times=times))[1]
    data = sq.Data(y, times=times)
    fit = best_seconds({"fit": lambda: sq.twisted(model, data)}, 2)["fit"]
    form = sq.twisted(model, data)
    small = [measure(m, data, SMALL, sq.sqmc)[0] ** 0.5 for m in (model, form)]
    plain, ours = measure(model, data, LARGE, sq.smc), measure(form, data, LARGE, sq.sqmc)
    gain = plain[0] * plain[1] / (ours[0] * (ours[1] + fit))
    return [name, form.policy.method, *small, fit, ours[1], gain]


def twisting():
    header = ["model", "policy", f"sd at N={SMALL}, bootstrap SQMC", "twisted", "seconds to fit"]
    header += [f"to run at N={LARGE:,}", "efficiency"]
    table("Twisted SQMC", header, [row(name, *case) for name, case in CASES.items()])
