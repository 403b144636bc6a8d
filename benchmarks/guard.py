"""The twisting guard against quadrature, over seeded scalar models and data sets."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import sqmc_jax as sq
from sqmc_jax import dist

N_STEPS, N_PARTICLES, N_RUNS = 40, 64, 8


class Family(NamedTuple):
    """An autoregression's observation, as a law for JAX and as a density for SciPy."""

    observation: Any
    density: Any
    noises: tuple[float, float]
    bounded: bool = False
    n_outliers: int = 0


def _normal(mean, **options):
    def density(y, x, p):
        return stats.norm.logpdf(y, mean(np, x), p["r"])

    return partial(Family, lambda p, x, step: dist.Normal(mean(jnp, x), p["r"]), density, **options)


FAMILIES = {
    "squares": _normal(lambda xp, x: x**2 + 0.1 * x)((0.05, 1.0)),
    "heavy tails": Family(
        lambda p, x, step: dist.StudentT(2.0, x, p["r"]),
        lambda y, x, p: stats.t.logpdf(y, 2, x, p["r"]),
        (0.05, 1.0),
    ),
    "outliers": _normal(lambda xp, x: x + 0.3 * xp.sin(2 * x), n_outliers=2)((0.2, 1.0)),
    "bounded states": _normal(lambda xp, x: x, bounded=True)((0.05, 1.0)),
    "sharp observations": _normal(lambda xp, x: xp.sinh(x / 2))((0.02, 0.08)),
}


def _law(bounded, mean, scale):
    return dist.TruncatedNormal(mean, scale, 0.0, 2.0) if bounded else dist.Normal(mean, scale)


def model_of(family):
    return sq.StateSpaceModel(
        initial=lambda p, step: _law(family.bounded, 0.5, 1.0),
        transition=lambda p, x, step: _law(family.bounded, p["phi"] * x, p["s"]),
        observation=family.observation,
    )


def by_quadrature(family, p, y):
    low, high, size = (0, 2, 600) if family.bounded else (-9, 9, 3000)
    x = low + (high - low) * (np.arange(size) + 0.5) / size

    def rows(mean, scale):
        mass = np.exp(-0.5 * ((x - mean) / scale) ** 2)
        whole = (
            mass.sum(-1, keepdims=True)
            if family.bounded
            else scale * np.sqrt(2 * np.pi) / (x[1] - x[0])
        )
        return mass / whole

    law, move, total = rows(0.5, 1.0), rows(p["phi"] * x[:, None], p["s"]), 0.0
    for seen in y:
        log_density = family.density(seen, x, p)
        law = law * np.exp(log_density - log_density.max())
        total += np.log(law.sum()) + log_density.max()
        law = law / law.sum() @ move
    return total


@jax.jit
def _estimates(form, y):
    keys = jax.random.split(jax.random.key(0), N_RUNS)
    return jax.vmap(lambda key: sq.log_likelihood(key, form, y, N_PARTICLES))(keys)


def errors(name, seeds):
    """Return, for each seed, the errors of some twisted runs and of as many of the bootstrap's."""
    family, found = FAMILIES[name], []
    blank = model_of(family)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        noise = np.exp(rng.uniform(*np.log(family.noises)))
        p = {"phi": rng.uniform(0.8, 0.99), "s": rng.uniform(0.15, 0.4), "r": noise}
        model = blank.replace(params=p)
        y = np.array(sq.simulate(jax.random.key(seed), model, N_STEPS)[1], float)
        y[rng.choice(N_STEPS, family.n_outliers)] += 8 * noise
        forms = sq.twisted(model, y), sq.bootstrap(model)
        found.append(
            np.array([_estimates(form, y) for form in forms], float) - by_quadrature(family, p, y)
        )
    return np.array(found)


def guard():
    print("\nThe guard: errors of the log-likelihood at N=64, over 80 data sets of each family")
    print(f"{'':20}  highest  median RMSE  bootstrap  worst RMSE  bootstrap there")
    for name in FAMILIES:
        found = errors(name, range(80))
        rmse = np.sqrt(np.mean(found**2, axis=2))
        middle, worst = np.median(rmse, axis=0), rmse[np.argmax(rmse[:, 0])]
        row = f"{name:20}{found[:, 0].max():9.2f}{middle[0]:13.3f}{middle[1]:11.2f}"
        print(f"{row}{worst[0]:12.1f}{worst[1]:17.1f}", flush=True)
