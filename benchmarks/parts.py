"""The cost of each part of a step, timed alone."""

import jax
import jax.numpy as jnp
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import best_seconds, table
from sqmc_jax import dist
from sqmc_jax.kernels.gather import take
from sqmc_jax.kernels.normal import normal_scores
from sqmc_jax.kernels.ordering import hilbert_order
from sqmc_jax.kernels.points import scrambled_sobol
from sqmc_jax.kernels.resampling import pick_ancestors
from sqmc_jax.kernels.weights import normalise


def repeated(part, args, n_steps):
    """Run a part in a scan. Its first argument is touched each turn, so nothing is hoisted."""

    def turn(carry, _):
        (first, *rest), result = carry
        never = jax.tree.leaves(result)[0].ravel()[0] == 123_456_789
        corner = (0,) * first.ndim
        first = first.at[corner].set(jnp.where(never, 0, first[corner]))
        return ((first, *rest), part(first, *rest)), None

    run = jax.jit(lambda args: jax.lax.scan(turn, (args, part(*args)), length=n_steps - 1)[0][1])
    return lambda: run(args)


def step_parts(n):
    rng, seed = np.random.default_rng(0), jnp.array([1, 2], jnp.uint32)
    x, u = jnp.asarray(rng.normal(size=n)), jnp.asarray(rng.random(n))
    weights = jnp.exp(-(x**2) / 8)
    total = weights.sum()

    def resample(x):
        return pick_ancestors("hilbert", seed, weights, total, x[None])

    def model(x, z):
        x = -1 + 0.97 * (x + 1) + 0.18 * z
        return x, dist.Normal(0.0, jnp.exp(x / 2)).log_prob(0.5)

    return {
        "points": (lambda seed: scrambled_sobol(seed, n, 1), seed),
        "their normal scores": (normal_scores, u),
        "ordering and resampling": (resample, x),
        "gather": (take, x, resample(x)),
        "model (the floor)": (jax.vmap(model), x, normal_scores(u)),
        "weights": (normalise, x),
        "an exact sort, for the smoothers": (lambda x: hilbert_order(x[None]), x),
    }


def parts():
    columns = {}
    for n, n_steps in ((1024, 1000), (16_384, 100)):
        timers = {
            name: repeated(part, tuple(args), n_steps)
            for name, (part, *args) in step_parts(n).items()
        }
        model, y = sq.models.stochastic_volatility(), np.full(n_steps, 0.5)
        whole = jax.jit(lambda key, model=model, y=y, n=n: sq.log_likelihood(key, model, y, n))
        timers["the whole step"] = lambda whole=whole: whole(jax.random.key(0))
        columns[f"N={n:,}"] = {k: 1e9 * s / n / n_steps for k, s in best_seconds(timers).items()}
    rows = [[name, *(column[name] for column in columns.values())] for name in timers]
    table("Nanoseconds by part, volatility model", ["part", *columns], rows)
