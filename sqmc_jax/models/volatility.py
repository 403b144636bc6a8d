"""The paper's Examples 2 and 5: stochastic volatility."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_option, forbid
from sqmc_jax.dist import Normal
from sqmc_jax.forms.feynman_kac import Function
from sqmc_jax.forms.state_space import StateSpaceModel


def _initial(p: Any, step: Any) -> Normal:
    forbid("phi must satisfy |phi| < 1", lambda _, phi: abs(phi) >= 1, p["phi"])
    return Normal(p["mu"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2))


def _transition(p: Any, x: Array, step: Any) -> Normal:
    return Normal(p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"])


def _linearised(prior: Normal, y: Array) -> Normal:
    """Pitt and Shephard's proposal, from exp(-x) linearised about the prior mean."""
    return Normal(prior.loc + prior.scale**2 / 2 * (y**2 * jnp.exp(-prior.loc) - 1), prior.scale)


def _safeguarded(prior: Normal, y: Array) -> Normal:
    """The same, but linearised about the mode, which Lambert's W gives (Winitzki's formula)."""
    half = prior.scale**2 / 2
    log = jnp.log1p(half * y**2 * jnp.exp(half - prior.loc))
    return Normal(prior.loc - half + log * (1 - jnp.log1p(log) / (2 + log)), prior.scale)


def _observation(p: Any, x: Array, step: Any) -> Normal:
    return Normal(0.0, jnp.exp(x / 2))


def _proposal(guide: Function, prior: Function, *args: Any) -> Normal:
    return guide(prior(*args), args[-1].y)


def _model(guide: Function) -> StateSpaceModel:
    return StateSpaceModel(
        initial=_initial,
        transition=_transition,
        observation=_observation,
        initial_proposal=partial(_proposal, guide, _initial),
        proposal=partial(_proposal, guide, _transition),
    )


_MODELS = {"safeguarded": _model(_safeguarded), "linearised": _model(_linearised)}


def stochastic_volatility(
    mu: ArrayLike = -1.0,
    phi: ArrayLike = 0.97,
    sigma: ArrayLike = 0.18,
    *,
    proposal: str = "safeguarded",
) -> StateSpaceModel:
    """Y_t ~ N(0, exp X_t), with a stationary X_t - μ = φ (X_{t-1} - μ) + σ V_t.

    Args:
        mu: The mean of the log-variance.
        phi: Its persistence.
        sigma: The standard deviation of its innovations.
        proposal: What `guided` uses. "linearised" is Pitt and Shephard's (1999), whose mean
            overshoots on a large outlier. "safeguarded" agrees with it on ordinary returns, but
            is centred on the mode.

    Returns:
        A `StateSpaceModel`.

    Example:
        >>> stochastic_volatility(phi=0.5).params["phi"]
        0.5

    References:
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
    """
    check_option("proposal", proposal, _MODELS)
    return _MODELS[proposal].replace(params={"mu": mu, "phi": phi, "sigma": sigma})
