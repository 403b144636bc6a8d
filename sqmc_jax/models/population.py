"""A population with density dependence, observed as counts."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax.dist import Normal, Poisson
from sqmc_jax.forms.state_space import StateSpaceModel


def _initial(p: Any, step: Any) -> Normal:
    return Normal(jnp.log(p["capacity"]), p["start_scale"])


def _transition(p: Any, x: Array, step: Any) -> Normal:
    return Normal(x + p["growth"] * (1 - jnp.exp(x) / p["capacity"]), p["sigma"])


def _observation(p: Any, x: Array, step: Any) -> Poisson:
    return Poisson(p["detection"] * jnp.exp(x))


_MODEL = StateSpaceModel(initial=_initial, transition=_transition, observation=_observation)


def ricker(
    growth: ArrayLike = 0.5,
    capacity: ArrayLike = 100.0,
    sigma: ArrayLike = 0.2,
    detection: ArrayLike = 0.3,
    start_scale: ArrayLike = 0.5,
) -> StateSpaceModel:
    """Ricker's model for the log of a population, with Poisson counts.

    Args:
        growth: The rate of growth at low density.
        capacity: The size at which growth stops.
        sigma: The standard deviation of the noise in growth.
        detection: The mean count for each individual.
        start_scale: The standard deviation of the first state about log `capacity`.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> ricker(sigma=0.5).params["sigma"]
        0.5

    References:
        Ricker (1954), Stock and recruitment.
    """
    dynamics = {"growth": growth, "capacity": capacity, "sigma": sigma}
    return _MODEL.replace(params={**dynamics, "detection": detection, "start_scale": start_scale})
