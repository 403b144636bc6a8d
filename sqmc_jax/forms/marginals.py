"""Each component of an observation by itself, whichever library its law is from."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.numerics import is_float
from sqmc_jax.dist.base import Componentwise, draw_uniforms, tails_within
from sqmc_jax.dist.censored import Censored
from sqmc_jax.dist.composite import Shifted, log_density
from sqmc_jax.dist.continuous import Normal
from sqmc_jax.dist.multivariate import MultivariateNormal
from sqmc_jax.dist.support import as_argument, support_of
from sqmc_jax.forms.observation import sample
from sqmc_jax.forms.series_laws import SeriesLaws


class NoCDFError(TypeError):
    """A CDF was asked of a law that has none."""


def by_component(law: Any) -> Any:
    """Return a law whose components have the same marginals, and a CDF each."""
    if isinstance(law, MultivariateNormal):
        return Normal(law.loc, jnp.linalg.norm(law.scale_tril, axis=1))
    if hasattr(law, "reinterpreted_batch_ndims"):  # NumPyro's or Distrax's Independent
        return by_component(getattr(law, "base_dist", None) or law.distribution)
    return law


def laws_by_series(law: Any, key: Array, function: Callable[[Any, Any], Any]) -> Any:
    """Compute `function(law, name)` for what `observation` gave: one law, or a dict of them.

    A law that depends on earlier series gets draws of those, so it is right on average.
    """
    if (laws := SeriesLaws.of(law)) is None:
        return function(law, None)
    drawn = sample(law, key) if laws.is_chained else laws.unknown
    if drawn is None:
        raise TypeError("a series' law depends on earlier ones, which cannot be drawn")
    return {name: function(own, name) for name, own in laws.given(drawn)}


def _no_cdf(y: Array) -> Array:
    raise NotImplementedError


def tails(law: Any, y: Array) -> tuple[Array, Array]:
    """Return P(Y <= y) and P(Y > y) for each component."""
    if isinstance(law, Shifted):
        return tails(by_component(law.base), y - law.offset)
    support = support_of(law)
    try:
        if isinstance(law, Componentwise):
            return law._tails(y)
        lower = getattr(law, "cdf", _no_cdf)(as_argument(law, jnp.floor(y) if support.whole else y))
    except NotImplementedError:
        raise NoCDFError(
            f"residuals need the observation's CDF, but {type(law).__name__} has only a density: "
            "add a method `cdf(x)` that gives P(Y <= x) by component, or use a law from "
            "sqmc_jax.dist"
        ) from None
    if jnp.size(lower) != y.size:
        raise ValueError(f"{type(law).__name__}.cdf must give one number for each component of y")
    lower = jnp.reshape(lower, y.shape)
    return tails_within(y < support.low, y >= support.high, (lower, 1 - lower))


def is_count(law: Any, y: Array) -> Any:
    """Tell a law of counts by its support or its draws, or else by a density that is a mass."""
    if isinstance(law, Shifted):
        return is_count(law.base, y - law.offset)
    if (whole := support_of(law).whole) or hasattr(law, "support"):
        return whole or law.support is None
    draw = jax.eval_shape(lambda: sample(law, jax.random.key(0)))
    if draw is not None and not is_float(draw):
        return True
    rise, mass = jnp.prod(tails(law, y)[0] - tails(law, y - 1)[0]), jnp.exp(log_density(law, y))
    return (y == jnp.floor(y)) & (jnp.abs(rise - mass) <= 1e-3 * mass + 1e-6)


def just_below(y: Array, counts: Any) -> Array:
    """Return the value at which the CDF is P(Y < y)."""
    limits = jnp.finfo(y.dtype)
    return y - jnp.where(counts, 1, limits.eps * jnp.abs(y) + limits.tiny / limits.eps)


def has_atoms(law: Any, y: Array) -> bool:
    """Tell whether single values may have a chance of their own."""
    return isinstance(law, Censored) or is_count(law, y) is not False


def moments(law: Any, u: Array, key: Array) -> tuple[Array, Array] | None:
    """Return each component's mean and variance, or None if the law has neither them nor draws.

    Without closed forms they are those of an antithetic pair of draws by `u`, or of one by `key`.
    Pooled over many particles, these give the moments of the mixture all the same.
    """
    law = by_component(law)
    if isinstance(law, Shifted) and (own := moments(law.base, u, key)) is not None:
        return own[0] + law.offset, own[1]
    if isinstance(law, Componentwise) and (own := law._moments()) is not None:
        mean, variance = (jnp.broadcast_to(jnp.asarray(x, float), law.shape) for x in own)
        return mean, variance
    if hasattr(law, "from_uniform"):
        u = u[: law.dim] if law.dim <= len(u) else draw_uniforms(key, (law.dim,))
        pair = jax.vmap(law.from_uniform)(jnp.stack([u, 1 - u])).astype(float)
        return jnp.mean(pair, axis=0), jnp.var(pair, axis=0)
    with contextlib.suppress(AttributeError, NotImplementedError):
        return _stated(law.mean), _stated(law.variance)
    if (draw := sample(law, key)) is not None:
        return jnp.asarray(draw, float), jnp.zeros(jnp.shape(draw))
    with contextlib.suppress(AttributeError, NotImplementedError):
        return _stated(law.mean), jnp.nan * _stated(law.mean)
    return None


def _stated(moment: Any) -> Array:
    return jnp.asarray(moment() if callable(moment) else moment, float)
