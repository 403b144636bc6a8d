"""The paper's Examples 1 and 4: the chance that an autoregression stays positive."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_flag
from sqmc_jax.dist import Normal, TruncatedNormal
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function


def _mean(p: Any, x_prev: Any) -> Any:
    """Return the mean of a state from the one before, of which the first has none."""
    return p["phi"] * x_prev[0] if x_prev else 0.0


def _draw(law: Function, p: Any, *args: Any) -> Array:
    *x_prev, u, _ = args
    return law(_mean(p, x_prev)).from_uniform(u)


def _log_density(law: Function, p: Any, x_prev: Array, x: Array, step: Any) -> Array:
    return law(p["phi"] * x_prev).log_prob(x)


def _is_positive(p: Any, *args: Any) -> Array:
    return jnp.where(args[-2] >= 0, 0.0, -jnp.inf)


def _chance_of_positive(p: Any, *args: Any) -> Array:
    return log_ndtr(_mean(p, args[:-2]))


def _form(law: Function, log_potential: Function) -> FeynmanKac:
    return FeynmanKac(
        initial=partial(_draw, law),
        transition=partial(_draw, law),
        initial_log_potential=log_potential,
        log_potential=log_potential,
        initial_dim=1,
        transition_dim=1,
        transition_log_density=partial(_log_density, law),
    )


_BOOTSTRAP = _form(Normal, _is_positive)
_OPTIMAL = _form(partial(TruncatedNormal, low=0.0), _chance_of_positive)


def rare_event(phi: ArrayLike = 0.0, *, optimal: bool = False) -> FeynmanKac:
    """Keep X_t = φ X_{t-1} + V_t positive, where X_0 and the V_t are standard normal.

    Filter it with a number of steps as data. The likelihood is the probability that all
    states are positive, 2^-T at φ = 0.

    Args:
        phi: The autoregressive coefficient.
        optimal: Whether to draw from the normal truncated to the positive half-line, and not
            blindly as the bootstrap form does.

    Returns:
        A `FeynmanKac`.

    Example:
        >>> rare_event(0.5).params["phi"]
        0.5

    References:
        Chopin and Gerber (2017), Sequential quasi-Monte Carlo: introduction for non-experts,
        dimension reduction, application to partly observed diffusion processes.
    """
    form = _OPTIMAL if check_flag("optimal", optimal) else _BOOTSTRAP
    return form.replace(params={"phi": phi})
