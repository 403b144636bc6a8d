"""The paper's Example 3: tracking a target from the angle at which it is seen."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist import Normal
from sqmc_jax.dist.base import as_real
from sqmc_jax.forms.state_space import StateSpaceModel


def _wrap(angle: Array) -> Array:
    return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))


class _Bearing(Normal):
    """An angle with normal noise, which is small next to a full turn."""

    @continuous
    def _log_density(self, x: Array) -> Array:
        return Normal(0.0, self.scale)._log_density(_wrap(x - self.loc))

    def _quantile(self, u: Array) -> Array:
        return _wrap(super()._quantile(u))


def _initial(p: Any, step: Any) -> Normal:
    return Normal(p["start"], p["start_scale"])


def _transition(p: Any, x: Array, step: Any) -> Normal:
    return Normal(x + p["velocity"] * step.dt, p["motion_scale"] * jnp.sqrt(step.dt))


def _observation(p: Any, x: Array, step: Any) -> Normal:
    return _Bearing(continuous(jnp.arctan2)(x[1], x[0]), p["noise_scale"])


_MODEL = StateSpaceModel(initial=_initial, transition=_transition, observation=_observation)


def bearings_only(
    start: ArrayLike | tuple[float, float] = (-10.0, 3.0),
    velocity: ArrayLike | tuple[float, float] = (0.0, -0.1),
    start_scale: ArrayLike = 1.0,
    motion_scale: ArrayLike = 0.2,
    noise_scale: ArrayLike = 0.05,
) -> StateSpaceModel:
    """A random walk in the plane, seen from the origin as an angle in radians.

    Args:
        start: The mean of the first position.
        velocity: The known drift for each unit of time.
        start_scale: The standard deviation of the first position.
        motion_scale: That of the motion over a unit of time.
        noise_scale: That of the angle. Residuals are wrapped, so ±π is no edge.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> bearings_only(noise_scale=0.5).params["noise_scale"]
        0.5

    References:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation.
    """
    scales = {"start_scale": start_scale, "motion_scale": motion_scale, "noise_scale": noise_scale}
    return _MODEL.replace(params={"start": as_real(start), "velocity": as_real(velocity), **scales})
