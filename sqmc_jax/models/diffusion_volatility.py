"""The paper's section 3.4: volatility driven by a diffusion (Heston's, on the log scale)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_option
from sqmc_jax.dist import Normal
from sqmc_jax.forms.diffusion import DiffusionModel
from sqmc_jax.forms.observed_diffusion import ObservedDiffusion


def _drift(p: Any, x: Array, time: Array, step: Any) -> Array:
    return (p["kappa"] * p["mu_x"] - p["omega"] ** 2 / 2) * jnp.exp(-x) - p["kappa"]


def _centred(p: Any, step: Any) -> Normal:
    """The delta method on the stationary law of exp X, whose mean is μ^X."""
    return Normal(jnp.log(p["mu_x"]), p["omega"] / jnp.sqrt(2 * p["kappa"] * p["mu_x"]))


def _printed(p: Any, step: Any) -> Normal:
    return Normal(p["mu_x"], p["omega"] / jnp.sqrt(2 * p["kappa"]))


def _diffusion(p: Any, x: Array, time: Array, step: Any) -> Array:
    return p["omega"] * jnp.exp(-x / 2)


def _return_drift(p: Any, x: Array, time: Array, step: Any) -> Array:
    return p["mu_y"] + p["beta"] * jnp.exp(x)


def _return_diffusion(p: Any, x: Array, time: Array, step: Any) -> Array:
    return jnp.exp(x / 2)


def _correlation(p: Any) -> Array:
    return p["rho"]


_INITIAL = {"centred": _centred, "printed": _printed}
_RETURNS = ObservedDiffusion(_return_drift, _return_diffusion, _correlation)
_MODEL = DiffusionModel(initial=_centred, drift=_drift, diffusion=_diffusion, observation=_RETURNS)


def diffusion_volatility(
    kappa: ArrayLike = 0.0314,
    mu_x: ArrayLike = 1.12,
    omega: ArrayLike = 0.227,
    rho: ArrayLike = -0.738,
    mu_y: ArrayLike = 0.0368,
    beta: ArrayLike = -0.005,
    *,
    n_substeps: int = 10,
    construction: str = "bridge",
    initial: str = "centred",
) -> DiffusionModel:
    """Returns dY = (μ^Y + β V) dt + √V dW^Y, where dV = κ (μ^X - V) dt + ω √V dW^X.

    The state is X = log V, and W^X and W^Y have correlation ρ. The paper does not print its
    parameters. The defaults are stand-ins: a daily Heston fit to the S&P 500 (pypomp's `spx`
    model) for returns in per cent. With them a few Euler paths overflow and get weight zero.

    Args:
        kappa: κ, the rate at which the variance reverts.
        mu_x: μ^X, its mean.
        omega: ω, its volatility.
        rho: ρ.
        mu_y: μ^Y, the drift of the returns.
        beta: β, their premium for variance.
        n_substeps: The Euler steps in each interval.
        construction: That of their noise: "bridge", "forward" or "pca".
        initial: "centred" starts X around log μ^X; "printed" is the paper's N(μ^X, ω² / 2κ).

    Returns:
        A `DiffusionModel`.

    Example:
        >>> diffusion_volatility(rho=-0.5).params["rho"]
        -0.5

    References:
        Chopin and Gerber (2017), Sequential quasi-Monte Carlo: introduction for non-experts,
        dimension reduction, application to partly observed diffusion processes.
    """
    check_option("initial", initial, _INITIAL)
    params = {"kappa": kappa, "mu_x": mu_x, "omega": omega, "rho": rho, "mu_y": mu_y, "beta": beta}
    options = {"n_substeps": n_substeps, "construction": construction}
    return _MODEL.replace(params=params, initial=_INITIAL[initial], **options)
