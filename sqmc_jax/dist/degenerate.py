"""The density of a move that has no noise in some components.

Such a component is a point mass. It counts as a uniform law as wide as rounding, so it rules out
every parent that would not have given it, and outweighs any that gives it only by chance.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.numerics import derivative_only
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.composite import Joint, Shifted, log_density
from sqmc_jax.dist.continuous import LocationScale, LogNormal
from sqmc_jax.dist.multivariate import ROUNDING, MultivariateNormal


def _width(x: Array) -> Array:
    limits = jnp.finfo(x.dtype)
    return ROUNDING * limits.eps * jnp.abs(lax.stop_gradient(x)) + limits.tiny / limits.eps


class _Parts(NamedTuple):
    """The log-density of the noisy components, and by component which are not and their misfit."""

    log_density: Array
    x: Array
    null: Array
    misfit: Array


@continuous
def _location_scale(law: Any, x: Array) -> _Parts:
    null, noisy = jnp.broadcast_to(law.scale == 0, x.shape), copy.copy(law)
    noisy.scale = jnp.where(law.scale == 0, 1, law.scale)
    misfit = x - (jnp.exp(law.loc) if isinstance(law, LogNormal) else law.loc)
    fits = jnp.where(jnp.abs(misfit) <= _width(x), 0, -jnp.inf)
    return _Parts(jnp.sum(jnp.where(null, fits, noisy._log_density(x))), x, null, misfit)


def _parts(law: Any, x: Any) -> list[_Parts]:
    if isinstance(law, Joint):
        return [parts for name, part in law._laws(x) for parts in _parts(part, x[name])]
    if isinstance(law, Shifted):
        return _parts(law.base, x - law.offset)
    if isinstance(law, LocationScale) and not (is_concrete(law.scale) and np.all(law.scale)):
        return [_location_scale(law, jnp.asarray(x, float))]
    if isinstance(law, MultivariateNormal):
        value, misfit = law._log_density_and_misfit(x := jnp.asarray(x, float))
        return [_Parts(value, x, jnp.diag(law.scale_tril) == 0, misfit)]
    return [_Parts(log_density(law, x), jnp.zeros(0), jnp.zeros(0, bool), jnp.zeros(0))]


def log_move_density(law: Any, x: Any, held: Array) -> Array:
    """Return the log-density of a state.

    Where `held`, a gradient holds the state fixed. It cannot do that to a point mass that a
    parameter moves, so the derivative is then NaN.
    """
    total = jnp.zeros(())
    for value, own, null, misfit in _parts(law, x):
        log_densities = jnp.where(null, -jnp.log(_width(own)), 0)
        log_densities += derivative_only(misfit * jnp.where(null & held, jnp.nan, 0))
        total += value + jnp.sum(log_densities)
    return total


def log_move_ratio(law: Any, proposal: Any, x: Any) -> Array:
    """Return the log of a law's density over a proposal's; NaN unless their point masses agree."""
    terms = (
        [(p.log_density, jnp.sum(p.null)) for p in _parts(side, x)] for side in (law, proposal)
    )
    top, bottom = ([sum(column) for column in zip(*rows, strict=True)] for rows in terms)
    return jnp.where(top[1] == bottom[1], top[0] - bottom[0], jnp.nan)
