"""The inverse CDFs of whichever sqmc_jax is first on the path."""

from functools import cache

import jax
import jax.numpy as jnp
from jax_jobs import describe
from serving import serve

import sqmc_jax as sq
from sqmc_jax import dist

LAWS = {
    "Normal": lambda size: dist.Normal(size),
    "Bernoulli": lambda size: dist.Bernoulli(1 / size),
    "Categorical, 5 classes": lambda size: dist.Categorical(logits=jnp.arange(5) / size),
    "Gamma": dist.Gamma,
    "InverseGamma": dist.InverseGamma,
    "Beta": lambda size: dist.Beta(size, 2 * size),
    "StudentT": dist.StudentT,
    "Poisson": dist.Poisson,
    "Binomial": lambda size: dist.Binomial(jnp.round(size), 0.3),
    "NegativeBinomial": lambda size: dist.NegativeBinomial2(size, 5.0),
}


@cache
def compiled(law):
    return jax.jit(jax.vmap(lambda size, u: LAWS[law](size).from_uniform(u)))


def build(law, size, n):
    args = size * jnp.linspace(0.9, 1.1, n), sq.qmc.sobol(jax.random.key(0), n, 1)
    return lambda seed: compiled(law)(*args).block_until_ready().size


serve(build, describe("sqmc_jax"))
