"""A trend that is seen through noise of changing size."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax.dist import Normal
from sqmc_jax.forms.conditionally_linear import ConditionallyLinearModel
from sqmc_jax.models.volatility import stochastic_volatility


def _first_level(p: Any, x: Array, step: Any) -> Normal:
    return Normal(p["initial_mean"], p["initial_scale"])


def _next_level(p: Any, x: Array, level: Array, step: Any) -> Normal:
    return Normal(level, p["level_scale"])


def _observation(p: Any, x: Array, level: Array, step: Any) -> Normal:
    return Normal(level, jnp.exp(x / 2))


def trend_with_volatility(
    mu: ArrayLike = -1.0,
    phi: ArrayLike = 0.97,
    sigma: ArrayLike = 0.18,
    level_scale: ArrayLike = 0.2,
    initial_mean: ArrayLike = 0.0,
    initial_scale: ArrayLike = 10.0,
) -> ConditionallyLinearModel:
    """Y_t ~ N(Z_t, exp X_t), where the level Z is a random walk. The state is `(x, z)`.

    Args:
        mu: The mean of the log-variance X, which is that of `stochastic_volatility`.
        phi: Its persistence.
        sigma: The standard deviation of its innovations.
        level_scale: That of the level's.
        initial_mean: The mean of Z_0.
        initial_scale: Its standard deviation.

    Returns:
        A `ConditionallyLinearModel`.

    Example:
        >>> trend_with_volatility(phi=0.5).params["phi"]
        0.5
    """
    volatility = stochastic_volatility(mu, phi, sigma)
    start = {"initial_mean": initial_mean, "initial_scale": initial_scale}
    level = {"level_scale": level_scale, **start}
    return ConditionallyLinearModel(
        params=volatility.params | level,
        initial=volatility.initial,
        transition=volatility.transition,
        linear_initial=_first_level,
        linear_transition=_next_level,
        observation=_observation,
    )
