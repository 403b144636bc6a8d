"""Predators and prey in a noisy environment: a two-dimensional diffusion."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax.dist import LogNormal, Normal
from sqmc_jax.dist.base import as_real
from sqmc_jax.forms.diffusion import DiffusionModel


def _drift(p: Any, x: Array, time: Array, step: Any) -> Array:
    prey, predators = jnp.exp(x)
    of_prey = p["growth"] - p["predation"] * predators
    return jnp.stack([of_prey, p["conversion"] * prey - p["death"]])


def _initial(p: Any, step: Any) -> Normal:
    return Normal(jnp.log(p["start"]), p["noise_scale"])


def _diffusion(p: Any, x: Array, time: Array, step: Any) -> Array:
    return p["sigma"]


def _correlation(p: Any) -> Array:
    return p["rho"]


def _observation(p: Any, x: Array, step: Any) -> Normal:
    return LogNormal(x, p["noise_scale"])


_MODEL = DiffusionModel(
    initial=_initial,
    drift=_drift,
    diffusion=_diffusion,
    correlation=_correlation,
    observation=_observation,
)


def lotka_volterra(
    growth: ArrayLike = 0.55,
    predation: ArrayLike = 0.028,
    conversion: ArrayLike = 0.024,
    death: ArrayLike = 0.8,
    sigma: ArrayLike = 0.1,
    rho: ArrayLike = 0.3,
    noise_scale: ArrayLike = 0.25,
    start: ArrayLike | tuple[float, float] = (30.0, 4.0),
    *,
    n_substeps: int = 10,
    construction: str = "bridge",
) -> DiffusionModel:
    """Lotka and Volterra's equations for log prey and log predators, with shared noise.

    Both populations are observed with log-normal error.

    Args:
        growth: The prey's rate of growth.
        predation: The rate at which each predator takes prey.
        conversion: What each prey adds to the predators' rate of growth.
        death: The predators' rate of death.
        sigma: The environmental noise in both rates.
        rho: Its correlation between the species.
        noise_scale: The standard deviation of the log of a count, and of the log of `start`.
        start: The two populations at `start_time`.
        n_substeps: The Euler steps in each interval.
        construction: That of their noise: "bridge", "forward" or "pca".

    Returns:
        A `DiffusionModel`.

    Example:
        >>> lotka_volterra(rho=0.5).params["rho"]
        0.5
    """
    rates = {"growth": growth, "predation": predation, "conversion": conversion, "death": death}
    noise = {"sigma": sigma, "rho": rho, "noise_scale": noise_scale}
    params = {**rates, **noise, "start": as_real(start)}
    return _MODEL.replace(params=params, n_substeps=n_substeps, construction=construction)
