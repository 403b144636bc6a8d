"""smcx's bootstrap filter at its defaults, without history."""

from importlib.metadata import version

import jax
import jax.numpy as jnp
import smcx
from jax_jobs import compiled, describe, samplers
from serving import serve


def build(model, y, n, batch):
    initial, transition, log_fit = samplers(model, y)

    def draw_initial(key, n):
        return jax.vmap(initial)(jax.random.split(key, n))

    def estimate(key):
        args = draw_initial, transition, log_fit, jnp.asarray(y), n
        return smcx.bootstrap_filter(key, *args, store_history=False).marginal_loglik

    return compiled(estimate, batch)


serve(build, describe(f"smcx {version('smcx')}"))
