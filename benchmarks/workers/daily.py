"""Simulated daily counts with a damped trend and a weekly pattern: nine parameters."""

import jax.numpy as jnp
import numpy as np

import sqmc_jax as sq
from sqmc_jax import dist


def transition(p, x, step):
    slope = dist.Normal(p["damping"] * x["slope"], p["sd"])
    return dist.Joint(slope=slope, trend=lambda drawn: x["trend"] + drawn["slope"])


MODEL = sq.StateSpaceModel(
    params={"sd": 0.015, "damping": 0.85, "size": 500.0, "week": np.linspace(0.5, -0.4, 6)},
    initial=lambda p, step: {"slope": dist.Normal(0.0, 0.05), "trend": dist.Normal(6.0, 0.5)},
    transition=transition,
    observation=lambda p, x, step: dist.NegativeBinomial2(
        jnp.exp(x["trend"] + step.inputs @ p["week"]), p["size"]
    ),
)
PRIOR = {
    "sd": dist.LogNormal(-4.5, 1.0),
    "damping": dist.Beta(8.0, 1.5),
    "size": dist.LogNormal(5.0, 1.5),
    "week": dist.Normal(np.zeros(6), 1.0),
}


def data(n_days):
    """Return the first days of one series, which NumPy draws."""
    p, random, slope, trend, counts = MODEL.params, np.random.default_rng(0), 0.01, 6.0, []
    days = np.eye(7)[np.arange(n_days) % 7, :6]
    for day in days:
        trend += (slope := random.normal(p["damping"] * slope, p["sd"]))
        mean = np.exp(trend + day @ p["week"])
        counts.append(random.negative_binomial(p["size"], p["size"] / (p["size"] + mean)))
    return sq.Data(counts, days)
