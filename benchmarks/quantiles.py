"""The cost of each inverse CDF, beside SciPy's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import sqmc_jax as sq
from benchmarks.harness import best_seconds, show, table
from sqmc_jax import dist

N, SIZES = 8192, (10, 1000, 100_000)
ROUNDS = 200  # a call is about 0.1 ms, so the best of only a few rounds still varies by a fifth
# From the size of a parameter, our law and SciPy's.
LAWS = {
    "Normal": (dist.Normal, stats.norm),
    "Gamma": (dist.Gamma, stats.gamma),
    "InverseGamma": (dist.InverseGamma, stats.invgamma),
    "Beta": (lambda x: dist.Beta(x, 2 * x), lambda x: stats.beta(x, 2 * x)),
    "StudentT": (dist.StudentT, stats.t),
    "Poisson": (dist.Poisson, stats.poisson),
    "Binomial": (
        lambda x: dist.Binomial(jnp.round(x), 0.3),
        lambda x: stats.binom(np.round(x), 0.3),
    ),
    "NegativeBinomial": (
        lambda x: dist.NegativeBinomial2(x, 5.0),
        lambda x: stats.nbinom(5, 5 / (5 + x)),
    ),
}


def quantiles():
    rows, u = [], sq.qmc.sobol(jax.random.key(0), N, 1)
    for name, (ours, theirs) in LAWS.items():
        rows.append([name])
        draw = jax.jit(jax.vmap(lambda size, u, law=ours: law(size).from_uniform(u)))
        for size in SIZES:
            sizes = size * np.linspace(0.9, 1.1, N)
            own = best_seconds({0: partial(draw, jnp.asarray(sizes), u)}, ROUNDS)[0]
            peer = best_seconds({0: partial(theirs(sizes).ppf, np.ravel(u))})[0]
            rows[-1].append(f"{show(1e9 * own / N)} ({show(peer / own)}×)")
    title = "Nanoseconds a draw by size of parameter, and speed over SciPy"
    table(title, ["law", *map("{:,}".format, SIZES)], rows)
