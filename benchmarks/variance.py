"""The variance that the native ordering gives, against that of the plain body's exact sort."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import series, table
from sqmc_jax.kernels.resampling import HilbertStratified

N, N_STEPS, N_RUNS = 1024, 20, 2000

# What the ordering sees of the volatility model's state, centred.
CLOUDS = {
    "as it is": lambda x: x,
    "strays at 10³⁰": lambda x: jnp.where(jnp.abs(x - 0.3) < 2e-3, 1e30, x),
    "offset of 10³": lambda x: 1e3 + x,
    "scale of 10⁻²⁵": lambda x: 1e-25 * x,
    "two far clusters": lambda x: x + 300 * jnp.sign(x),
    "two near clusters": lambda x: x + 3 * jnp.sign(x),
    "heavy tail": lambda x: jnp.exp(15 * x),
    "mild skew": lambda x: jnp.exp(2 * x),
}


def disguise(p, x):
    return jnp.stack([cloud(x - p["mu"]) for cloud in CLOUDS.values()])[p["cloud"]]


def cases():
    model, y = sq.models.stochastic_volatility(), series("volatility", N_STEPS)
    for k, name in enumerate(CLOUDS):
        params = {**model.params, "cloud": jnp.int32(k)}
        yield f"volatility, {name}", model.replace(params=params, reduce=disguise), y
    for dim in (2, 5):
        model = sq.guided(sq.models.banded_linear_gaussian(dim))
        yield f"guided linear Gaussian, d={dim}", model, series("gaussian", N_STEPS, dim)


def estimates():
    @jax.jit
    def run(model, y):
        keys = jax.random.split(jax.random.key(0), N_RUNS)
        return jax.lax.map(lambda key: sq.log_likelihood(key, model, y, N), keys)

    jax.clear_caches()
    return {name: np.asarray(run(model, y), float) for name, model, y in cases()}


def variance():
    usual = estimates()
    with mock.patch.object(HilbertStratified, "suits_native", lambda *_: False):
        exact = estimates()
    jax.clear_caches()
    rows = []
    for name in usual:
        ours, theirs = ((x - x.mean()) ** 2 for x in (usual[name], exact[name]))
        ratio = ours.mean() / theirs.mean()
        error = np.std(ours - ratio * theirs) / theirs.mean() / np.sqrt(N_RUNS)
        rows.append([name, f"{ratio:.3f} ± {error:.3f}"])
    title = f"Variance of the log-likelihood over an exact sort's, N={N:,}, T={N_STEPS}"
    table(title, ["cloud", "ratio, with its standard error"], rows)
