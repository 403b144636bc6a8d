"""The cost of each part of a step, timed alone."""

import jax
import jax.numpy as jnp
import numpy as np

import sqmc_jax as sq
from benchmarks.harness import best_seconds, table
from sqmc_jax import dist
from sqmc_jax.filtering.cloud import take, weigh
from sqmc_jax.filtering.randomness import sobol_points
from sqmc_jax.resampling import cpu, ordering
from sqmc_jax.resampling.inversion import Strata, invert_by_counting, to_masses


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
    rng, seed = np.random.default_rng(0), jnp.array([[1, 2]], jnp.uint32)
    x, u = jnp.asarray(rng.normal(size=n)), jnp.asarray(rng.random((1, n)))
    weights = jnp.exp(-(x**2) / 8)[None]
    masses, buckets = to_masses(weights, weights.sum(), seed[0, 0]), 2 ** ordering.coarse_bits(n, 1)

    def keys_of(x, alive):
        return ordering.coarse_keys(
            ordering.squashed(x[None, None], alive), ordering.coarse_bits(n, 1)
        )

    keys, draw = keys_of(x, masses > 0), sobol_points(n, 1)
    cumulative, _, total, *_ = cpu.bucket_sums(keys, masses, buckets)

    def invert(cumulative, masses):
        return invert_by_counting(cumulative, masses, total, Strata(seed, shared=False))

    def model(x, u):
        x = dist.Normal(-1 + 0.97 * (x + 1), 0.18).from_uniform(u)
        return x, dist.Normal(0.0, jnp.exp(x / 2)).log_prob(0.5)

    return {
        "points": (draw, seed[0]),
        "keys and masses": (
            lambda x, w: (
                keys_of(x, w > 0),
                to_masses(w, x[0] + n, seed[0, 0]),
            ),
            x,
            weights,
        ),
        "sort (bucket sums)": (
            lambda keys, masses: cpu.bucket_sums(keys, masses, buckets)[:3],
            keys,
            masses,
        ),
        "inversion": (invert, cumulative, masses),
        "gather": (take, x, invert(cumulative, masses)[0]),
        "model (the floor)": (jax.vmap(model, (0, 1)), x, u),
        "weights": (lambda x: weigh(None, x, jnp.float32(n))[0], x),
        "exact sort, at crowded steps only": (
            lambda x: ordering.exact_order(x[None, None], on_cpu=True),
            x,
        ),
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
