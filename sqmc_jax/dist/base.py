"""What all distributions share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import as_key, forbid, is_concrete
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax.qmc.scrambling import to_uniform


def as_real(value: Any) -> Any:
    """Return a floating-point array, which stays on the host if its values are known."""
    if value is None:
        raise TypeError("a distribution's parameter must be a number, got None")
    return np.asarray(value, np.float64) if is_concrete(value) else jnp.asarray(value, float)


def draw_uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw independent uniforms that are never 0 or 1."""
    return to_uniform(jax.random.bits(key, shape, jnp.uint32))


def tails_within(
    below: Array, above: Array, tails: Any, none: float = 0, whole: float = 1
) -> tuple[Array, Array]:
    """Return both tails, which are none and the whole at points below the support or above it."""
    lower, upper = tails
    lower = jnp.where(above, whole, jnp.where(below, none, lower))
    return lower, jnp.where(above, none, jnp.where(below, whole, upper))


def log_tails_within(below: Array, above: Array, log_tails: Any) -> tuple[Array, Array]:
    """Do the same for their logs."""
    return tails_within(below, above, log_tails, -math.inf, 0)


def safe_log(x: Array) -> Array:
    """Return log x, with a derivative of zero where x is zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


class Distribution:
    """A law with an inverse CDF. A class of your own needs only the same members.

    Attributes:
        dim: The number of uniforms that one draw takes.
    """

    dim: int

    def __init_subclass__(cls) -> None:
        for name in {"__init__", "from_uniform", "log_prob", "cdf"} & set(vars(cls)):
            setattr(cls, name, standard_promotion(vars(cls)[name]))

    def from_uniform(self, u: ArrayLike) -> PyTree:
        """Map `u`, of shape (dim,), to a draw."""
        raise NotImplementedError

    def sample(self, key: Array) -> PyTree:
        """Return one draw."""
        return self.from_uniform(draw_uniforms(as_key(key), (self.dim,)))

    def _uniforms(self, u: ArrayLike) -> Array:
        u = jnp.asarray(u, float)
        if u.shape != (self.dim,) and (u.shape, self.dim) != ((), 1):
            raise ValueError(
                f"{type(self).__name__}.from_uniform needs u of shape ({self.dim},), got {u.shape}"
            )
        return u.reshape(self.dim)


class Componentwise(Distribution):
    """A family of scalar laws, whose array parameters broadcast into independent components.

    Attributes:
        shape: The shape of a draw.
        support: The bounds of a continuous law's values; None for a discrete one.
    """

    support: tuple[ArrayLike, ArrayLike] | None = (-math.inf, math.inf)

    def _broadcast(self, *parameters: Any) -> tuple[Any, ...]:
        arrays = tuple(map(as_real, parameters))
        try:
            self.shape = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise ValueError(
                f"{type(self).__name__}: parameters of shapes {shapes} do not broadcast"
            ) from None
        self.dim = math.prod(self.shape)
        return arrays

    def _not_negative(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            forbid(f"{type(self).__name__}: {name} must not be negative", lambda _, x: x < 0, value)

    def _positive(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            forbid(f"{type(self).__name__}: {name} must be positive", lambda _, x: x <= 0, value)

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """Return P(X <= x) and P(X > x), each with its own digits."""
        lower, upper = self._log_tails(x)
        return jnp.exp(lower), jnp.exp(upper)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """Return their logs. A law states these if its tails can underflow, and otherwise those."""
        lower, upper = self._tails(x)
        return safe_log(lower), safe_log(upper)

    def _moments(self) -> tuple[Any, Any] | None:
        """Return the mean and the variance of each component, if they have a closed form."""
        return None

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X <= x) for each component."""
        x = jnp.asarray(x, float)
        x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, self.shape))
        return jnp.where(jnp.isnan(x), jnp.nan, self._tails(x)[0])

    def log_prob(self, x: ArrayLike) -> Array:
        """Return the log-density of `x`, summed over its components."""
        return jnp.sum(self._log_density(jnp.asarray(x, float)))

    def from_uniform(self, u: ArrayLike) -> Array:
        """Map `u`, of shape (dim,), to a draw, each component by its inverse CDF."""
        return self._quantile(self._uniforms(u).reshape(self.shape))
