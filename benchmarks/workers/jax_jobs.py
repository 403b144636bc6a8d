"""What the JAX workers share: batching, and the models as plain samplers for the peers."""

import os

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from serving import N_SUBSTEPS, VOLATILITY, banded_matrix, heston_start, heston_substep


def pin_to_one_core():
    """Call it before JAX starts its threads. Not every system can."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])


def describe(name):
    return f"{name} (JAX {jax.__version__}, {jax.default_backend()})"


def compiled(estimate, batch):
    """Compile a function of a key into one of a seed, for a batch of runs."""

    @jax.jit
    def run(seed):
        key = jax.random.key(seed)
        return estimate(key) if batch == 1 else jax.vmap(estimate)(jax.random.split(key, batch))

    return run


def samplers(model, y):
    """Return `initial(key)`, `transition(key, x)` and `log_fit(y, x)` for one particle."""
    if model == "volatility":
        mu, phi, sigma = VOLATILITY.values()
        return (
            lambda key: mu + sigma / np.sqrt(1 - phi**2) * jax.random.normal(key, (1,)),
            lambda key, x: mu + phi * (x - mu) + sigma * jax.random.normal(key, (1,)),
            lambda y, x: norm.logpdf(y, 0, jnp.exp(x / 2)).sum(),
        )
    if model == "gaussian":
        dim = y.shape[1]
        return (
            lambda key: jax.random.normal(key, (dim,)),
            lambda key, x: jnp.asarray(banded_matrix(dim)) @ x + jax.random.normal(key, (dim,)),
            lambda y, x: norm.logpdf(y, x).sum(),
        )

    def cross(key, x):
        noise = jax.random.normal(key, (N_SUBSTEPS,)) / np.sqrt(N_SUBSTEPS)
        substep = lambda sums, noise: (heston_substep(jnp, *sums, noise), None)  # noqa: E731
        return jnp.stack(jax.lax.scan(substep, (x[0], 0.0, 0.0), noise)[0])

    def initial(key):
        first, second = jax.random.split(key)
        mean, scale = heston_start()
        return cross(second, mean + scale * jax.random.normal(first, (1,)))

    def log_fit(y, x):
        value = norm.logpdf(y, x[1], jnp.sqrt(x[2])).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return initial, cross, log_fit
