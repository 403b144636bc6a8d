"""cuthbert's particle filter, with systematic resampling below half the sample size."""

from importlib.metadata import version

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic
from jax_jobs import compiled, describe, samplers
from serving import serve


def build(model, y, n, batch):
    initial, transition, log_fit = samplers(model, y)
    method = build_filter(
        initial,
        lambda key, x, y: transition(key, x),
        lambda x_prev, x, y: log_fit(y, x),
        n,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def estimate(key):
        first, second = jax.random.split(key)
        states = cuthbert.filter(method, jnp.asarray(y), method.init_prepare(key=first), key=second)
        return states.log_normalizing_constant[-1]

    return compiled(estimate, batch)


serve(build, describe(f"cuthbert {version('cuthbert')}"))
