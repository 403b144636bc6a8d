"""The paper's Examples 1 and 4: the chance that an autoregression stays positive."""

import math

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_flag
from sqmc_jax.dist import Normal, TruncatedNormal
from sqmc_jax.forms.feynman_kac import FeynmanKac

_BOOTSTRAP = FeynmanKac(
    initial=lambda p, u, step: Normal().from_uniform(u),
    transition=lambda p, x, u, step: Normal(p["phi"] * x).from_uniform(u),
    initial_log_potential=lambda p, x, step: jnp.where(x >= 0, 0.0, -jnp.inf),
    log_potential=lambda p, x_prev, x, step: jnp.where(x >= 0, 0.0, -jnp.inf),
    initial_dim=1,
    transition_dim=1,
    transition_log_density=lambda p, x_prev, x, step: Normal(p["phi"] * x_prev).log_prob(x),
)
_OPTIMAL = _BOOTSTRAP.replace(
    initial=lambda p, u, step: TruncatedNormal(low=0.0).from_uniform(u),
    transition=lambda p, x, u, step: TruncatedNormal(p["phi"] * x, low=0.0).from_uniform(u),
    initial_log_potential=lambda p, x, step: math.log(0.5),
    log_potential=lambda p, x_prev, x, step: log_ndtr(p["phi"] * x_prev),
    transition_log_density=lambda p, x_prev, x, step: TruncatedNormal(
        p["phi"] * x_prev, low=0.0
    ).log_prob(x),
)


def rare_event(phi: ArrayLike = 0.0, *, optimal: bool = False) -> FeynmanKac:
    """Keep X_t = φ X_{t-1} + V_t positive, where X_0 and the V_t are standard normal.

    Filter it with a number of steps as data. The likelihood is the probability that all
    states are positive, 2^-T at φ = 0.

    Args:
        phi: The autoregressive coefficient.
        optimal: Whether to draw from the normal truncated to the positive half-line, and not
            blindly as the bootstrap form does.
    """
    form = _OPTIMAL if check_flag("optimal", optimal) else _BOOTSTRAP
    return form.replace(params={"phi": phi})
