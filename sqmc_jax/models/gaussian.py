"""Linear Gaussian models, with their optimal proposals. `kalman_filter` solves them exactly."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_count, forbid
from sqmc_jax._support.factors import cholesky
from sqmc_jax._support.numerics import matmul
from sqmc_jax.dist import MultivariateNormal, Normal
from sqmc_jax.dist.base import as_real
from sqmc_jax.dist.multivariate import check_positive_definite
from sqmc_jax.forms.state_space import StateSpaceModel


def _conditioned(p: Any, mean: Array, covariance: Array, y: Array) -> MultivariateNormal:
    """Condition the noise, not the state, so that a singular covariance keeps its support."""
    check_positive_definite("for guided, observation_covariance", p["observation_covariance"])
    slope, factor = p["observation_matrix"], cholesky(covariance)
    noise, (k, d) = jnp.linalg.cholesky(p["observation_covariance"]), slope.shape
    joint = jnp.block([[matmul(slope, factor), noise], [jnp.eye(d), jnp.zeros((d, k))]])
    root = jnp.linalg.qr(joint.T)[1].T
    root *= jnp.sign(jnp.diag(root))
    gain = matmul(factor, solve_triangular(root[:k, :k], root[k:, :k].T, lower=True, trans=1).T)
    tril = jnp.where(jnp.diag(factor) == 0, 0, matmul(factor, root[k:, k:]))
    return MultivariateNormal(mean + matmul(gain, y - matmul(slope, mean)), scale_tril=tril)


def _predicted(p: Any, x: Array, step: Any) -> Array:
    mean = matmul(p["transition_matrix"], x)
    if "input_matrix" not in p:
        return mean
    if step.inputs is None:
        raise ValueError("a model with an input_matrix needs data with inputs")
    return mean + matmul(p["input_matrix"], jnp.atleast_1d(step.inputs))


def _initial(p: Any, step: Any) -> MultivariateNormal:
    return MultivariateNormal(p["initial_mean"], p["initial_covariance"])


def _transition(p: Any, x: Array, step: Any) -> MultivariateNormal:
    return MultivariateNormal(_predicted(p, x, step), p["transition_covariance"])


def _observation(p: Any, x: Array, step: Any) -> MultivariateNormal:
    return MultivariateNormal(matmul(p["observation_matrix"], x), p["observation_covariance"])


def _initial_proposal(p: Any, step: Any) -> MultivariateNormal:
    return _conditioned(p, p["initial_mean"], p["initial_covariance"], step.y)


def _proposal(p: Any, x: Array, step: Any) -> MultivariateNormal:
    return _conditioned(p, _predicted(p, x, step), p["transition_covariance"], step.y)


_GENERAL = StateSpaceModel(
    initial=_initial,
    transition=_transition,
    observation=_observation,
    initial_proposal=_initial_proposal,
    proposal=_proposal,
)


def linear_gaussian(
    *,
    transition_matrix: ArrayLike,
    transition_covariance: ArrayLike,
    observation_matrix: ArrayLike,
    observation_covariance: ArrayLike,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
    input_matrix: ArrayLike | None = None,
) -> StateSpaceModel:
    """X_t = F X_{t-1} + B u_t + N(0, Q) and Y_t = H X_t + N(0, R), where u_t is `step.inputs`.

    `guided` gives the optimal form, which draws X_t given X_{t-1} and Y_t.

    Args:
        transition_matrix: F, of shape (d, d).
        transition_covariance: Q.
        observation_matrix: H, of shape (k, d).
        observation_covariance: R.
        initial_mean: The mean of X_0, of shape (d,).
        initial_covariance: Its covariance.
        input_matrix: B, of shape (d, inputs), if there are inputs.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> eye = jnp.eye(2)
        >>> model = linear_gaussian(
        ...     transition_matrix=0.9 * eye,
        ...     transition_covariance=eye,
        ...     observation_matrix=eye,
        ...     observation_covariance=eye,
        ...     initial_mean=jnp.zeros(2),
        ...     initial_covariance=eye,
        ... )
        >>> model.params["initial_mean"].shape
        (2,)
    """
    d, k = as_real(initial_mean).size, len(jnp.atleast_2d(as_real(observation_matrix)))
    given = {
        "transition_matrix": (transition_matrix, (d, d)),
        "transition_covariance": (transition_covariance, (d, d)),
        "observation_matrix": (observation_matrix, (k, d)),
        "observation_covariance": (observation_covariance, (k, k)),
        "initial_mean": (initial_mean, (d,)),
        "initial_covariance": (initial_covariance, (d, d)),
    }
    if input_matrix is not None:
        given["input_matrix"] = input_matrix, (d, (1, *as_real(input_matrix).shape)[-1])
    params = {name: as_real(value) for name, (value, _) in given.items()}
    for name, (_, shape) in given.items():
        if params[name].shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {params[name].shape}")
    return _GENERAL.replace(params=params)


def banded_linear_gaussian(dim: int, alpha: float = 0.4) -> StateSpaceModel:
    """The family of the paper's section 2.8: F_ij = α^(1 + |i - j|), other matrices I.

    Args:
        dim: That of the state and of an observation.
        alpha: α.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> banded_linear_gaussian(5).params["transition_matrix"].shape
        (5, 5)

    References:
        Chopin and Gerber (2017), Sequential quasi-Monte Carlo: introduction for non-experts,
        dimension reduction, application to partly observed diffusion processes.
    """
    index = np.arange(check_count("dim", dim))
    identity = np.eye(dim)
    return linear_gaussian(
        transition_matrix=alpha ** (1 + np.abs(index[:, None] - index)),
        transition_covariance=identity,
        observation_matrix=identity,
        observation_covariance=identity,
        initial_mean=np.zeros(dim),
        initial_covariance=identity,
    )


def _normal(p: Any, mean: Array, variance: str) -> Normal:
    forbid(f"{variance} must not be negative", lambda _, v: v < 0, p[variance])
    return Normal(mean, jnp.sqrt(p[variance]))


def _shrunk(p: Any, mean: Array, variance: str, y: Array) -> Normal:
    gain = p[variance] / (p[variance] + p["noise_variance"])
    return Normal(mean + gain * (y - mean), jnp.sqrt(gain * p["noise_variance"]))


def _first_level(p: Any, step: Any) -> Normal:
    return _normal(p, p["initial_mean"], "initial_variance")


def _next_level(p: Any, x: Array, step: Any) -> Normal:
    return _normal(p, x, "level_variance")


def _seen_level(p: Any, x: Array, step: Any) -> Normal:
    return _normal(p, x, "noise_variance")


def _first_level_given_y(p: Any, step: Any) -> Normal:
    return _shrunk(p, p["initial_mean"], "initial_variance", step.y)


def _next_level_given_y(p: Any, x: Array, step: Any) -> Normal:
    return _shrunk(p, x, "level_variance", step.y)


_LOCAL_LEVEL = StateSpaceModel(
    initial=_first_level,
    transition=_next_level,
    observation=_seen_level,
    initial_proposal=_first_level_given_y,
    proposal=_next_level_given_y,
)


def local_level(
    level_variance: ArrayLike = 1469.1,
    noise_variance: ArrayLike = 15099.0,
    initial_mean: ArrayLike = 0.0,
    initial_variance: ArrayLike = 1e7,
) -> StateSpaceModel:
    """A random walk seen with noise. The defaults are the maximum-likelihood fit to the Nile.

    Args:
        level_variance: That of the walk's steps.
        noise_variance: That of an observation about the level.
        initial_mean: The mean of the first level.
        initial_variance: Its variance.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> local_level(noise_variance=100.0).params["noise_variance"]
        100.0

    References:
        Durbin and Koopman (2012), Time series analysis by state space methods, chapter 2.
    """
    variances = {"level_variance": level_variance, "noise_variance": noise_variance}
    start = {"initial_mean": initial_mean, "initial_variance": initial_variance}
    return _LOCAL_LEVEL.replace(params=variances | start)
