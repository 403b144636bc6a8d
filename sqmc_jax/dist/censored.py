"""A law seen only between two limits."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import Law
from sqmc_jax._support.checks import forbid
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.base import Componentwise, log_tails_within, tails_within


class Censored(Componentwise):
    r"""A law whose values at a limit mean "there or beyond", as at a limit of detection.

    $$P(Y = l) = P(X \le l), \qquad P(Y = u) = P(X \ge u),$$

    and between the limits it has the density of X. Both masses are computed as logs, so they keep
    their digits far in the tails. Draws are clipped. In R's `survival` it is left and right
    censoring, and in SciPy `CensoredData` describes such observations.

    Args:
        law: That of X: one of the scalar laws in `sqmc_jax.dist`.
        lower: The limit l, or None. To hide counts under 5, give 4 and record them as 4.
        upper: The limit u, or None.

    Example:
        >>> from sqmc_jax import dist
        >>> round(float(Censored(dist.Normal(), lower=-30.0).log_prob(-30.0)), 1)
        -454.3
    """

    def __init__(
        self, law: Law, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        if not isinstance(law, Componentwise):
            kind = f"{type(law).__module__}.{type(law).__name__}"
            raise TypeError(f"Censored needs a scalar law from sqmc_jax.dist, got {kind}")
        self.law = law
        limits = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self.lower, self.upper, _ = self._broadcast(*limits, np.zeros(law.shape))
        self.support = None if law.support is None else (self.lower, self.upper)
        forbid(
            "Censored: lower must be below upper", lambda _, a, b: a >= b, self.lower, self.upper
        )
        for limit in (self.lower, self.upper) if law.support is None else ():
            message = "Censored: the limits of a count must be whole numbers"
            forbid(message, lambda xp, x: x > xp.floor(x), limit)

    def _limits(self) -> tuple[Array, Array]:
        return jnp.asarray(self.lower, float), jnp.asarray(self.upper, float)

    def _log_density(self, x: Array) -> Array:
        lower, upper = self._limits()
        at_lower, at_upper = x == lower, x == upper
        edge = jnp.where(at_upper & (self.support is None), x - 1, x)
        below, above = continuous(self.law._log_tails)(edge)
        found = jnp.where(at_lower, below, jnp.where(at_upper, above, self.law._log_density(x)))
        return jnp.where((x < lower) | (x > upper), -jnp.inf, found)

    def _quantile(self, u: Array) -> Array:
        draw = self.law._quantile(u)
        clipped = jnp.clip(draw, *self._limits()).astype(draw.dtype)
        return clipped if self.support else jnp.where(draw < 0, draw, clipped)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._limits()
        return tails_within(x < lower, x >= upper, self.law._tails(x))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._limits()
        return log_tails_within(x < lower, x >= upper, self.law._log_tails(x))
