"""sqmc_jax, with models written as a user would write them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax_jobs import compiled, describe
from serving import HESTON, N_SUBSTEPS, VOLATILITY, banded_matrix, heston_start, serve

import sqmc_jax as sq
from sqmc_jax import dist


def user_model(name, y):
    if name == "volatility":
        return sq.StateSpaceModel(
            params=VOLATILITY,
            initial=lambda p, step: dist.Normal(p["mu"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2)),
            transition=lambda p, x, step: dist.Normal(
                p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"]
            ),
            observation=lambda p, x, step: dist.Normal(0.0, jnp.exp(x / 2)),
        )
    if name == "gaussian":
        return sq.StateSpaceModel(
            params={"matrix": banded_matrix(y.shape[1])},
            initial=lambda p, step: dist.Normal(jnp.zeros(y.shape[1])),
            transition=lambda p, x, step: dist.Normal(p["matrix"] @ x),
            observation=lambda p, x, step: dist.Normal(x),
        )
    return sq.DiffusionModel(
        params=HESTON,
        initial=lambda p, step: dist.Normal(*heston_start()),
        drift=lambda p, x, *_: (
            (p["kappa"] * p["mu_x"] - p["omega"] ** 2 / 2) * jnp.exp(-x) - p["kappa"]
        ),
        diffusion=lambda p, x, *_: p["omega"] * jnp.exp(-x / 2),
        observation=sq.ObservedDiffusion(
            lambda p, x, *_: p["mu_y"] + p["beta"] * jnp.exp(x),
            lambda p, x, *_: jnp.exp(x / 2),
            lambda p: p["rho"],
        ),
        n_substeps=N_SUBSTEPS,
    )


def build(model, y, n, batch, method="sqmc", x64=False, bare=False, gradient=False, **options):
    model, method = user_model(model, y), partial(getattr(sq, method), **options)

    def value(params, key):
        return sq.log_likelihood(key, model.replace(params=params), y, n, filter=method)

    def score(key):
        return jnp.stack(jax.tree.leaves(jax.grad(value)(model.params, key)))

    run = compiled(score if gradient else lambda key: value(model.params, key), batch)

    def estimate(seed):
        with jax.enable_x64(x64):
            return method(jax.random.key(seed), model, y, n).log_likelihood if bare else run(seed)

    return estimate


jax.random.key(0).block_until_ready()  # start the backend outside the timings
serve(build, describe("sqmc_jax"))
