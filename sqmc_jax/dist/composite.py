"""Laws built from functions and from other laws."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.aliases import Law, PyTree
from sqmc_jax._support.checks import check_count
from sqmc_jax.dist.base import Distribution


class NoDensityError(TypeError):
    """A density was asked of a distribution that has none."""


class FromUniforms(Distribution):
    """A law stated directly as a function of `dim` uniforms, as for degenerate noise.

    Args:
        function: Maps `u` of shape (dim,) to a draw, which may be a pytree.
        dim: The number of uniforms.
        log_prob: The log-density of a draw, if there is one.

    Example:
        >>> law = FromUniforms(lambda u: jnp.array([u[0], 2 * u[0]]), dim=1)
        >>> law.from_uniform(jnp.array([0.25])).tolist()
        [0.25, 0.5]
    """

    def __init__(
        self,
        function: Callable[[Array], PyTree],
        dim: int,
        log_prob: Callable[[PyTree], Array] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        self.dim = check_count("dim", dim, minimum=0)
        self._function, self._log_prob = function, log_prob

    def from_uniform(self, u: ArrayLike) -> PyTree:
        """Map `u`, of shape (dim,), to a draw."""
        return self._function(self._uniforms(u))

    def log_prob(self, x: PyTree) -> Array:
        """Return the log-density of `x`, if one was given."""
        if self._log_prob is None:
            raise NoDensityError("this law has no density: give FromUniforms a log_prob")
        return self._log_prob(x)


def is_law(value: Any) -> bool:
    """Tell a distribution from a plain value."""
    return hasattr(value, "log_prob") or hasattr(value, "from_uniform")


def as_sampler(name: str, value: Any) -> Any:
    """Return something that can be drawn from by uniforms. A plain value is a point mass."""
    if not any(map(is_law, jax.tree.leaves(value, is_leaf=is_law))):
        if value is None:
            raise TypeError(f"{name} must return a distribution, got None")
        return FromUniforms(lambda u: jax.tree.map(jnp.asarray, value), 0)
    if isinstance(value, dict):
        return Joint(**value)
    if not (hasattr(value, "from_uniform") and hasattr(value, "dim")):
        raise TypeError(
            f"{name} gave a {type(value).__module__}.{type(value).__name__}, which has no inverse "
            "CDF (`from_uniform` and `dim`): use a law from sqmc_jax.dist, or dist.FromUniforms"
        )
    return value


def log_density(law: Any, x: Any) -> Array:
    """Return the log-density of `x` as one scalar, whichever library the law is from."""
    if not hasattr(law, "log_prob"):
        raise NoDensityError(f"{type(law).__name__} has no density (`log_prob`)")
    return jnp.sum(law.log_prob(x))


class Joint(Distribution):
    """The law of a dict, drawn part by part in the order given (the Rosenblatt transform).

    Args:
        **parts: For each name, a distribution, or a function from the dict of the earlier
            parts to one. A plain value in place of a distribution is a deterministic part,
            which leaves the whole without a density.

    Example:
        >>> from sqmc_jax import dist
        >>> law = Joint(rate=dist.Gamma(2.0), count=lambda x: dist.Poisson(10 * x["rate"]))
        >>> int(law.from_uniform(jnp.array([0.5, 0.5]))["count"])
        17
    """

    def __init__(self, **parts: Law) -> None:
        if not parts:
            raise ValueError("Joint needs at least one part")
        self._measure(parts)

    def _measure(self, parts: dict[Any, Any]) -> None:
        self._parts, dims = parts, []

        def measure() -> None:
            x: dict[str, Any] = {}
            for name, law in self._laws(x):
                dims.append(law.dim)
                x[name] = law.from_uniform(jnp.full(law.dim, 0.5))

        jax.eval_shape(measure)
        self.dim = sum(dims)

    def _laws(self, x: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        earlier: dict[str, Any] = {}
        for name, part in self._parts.items():
            law = part(dict(earlier)) if callable(part) and not is_law(part) else part
            yield name, as_sampler(f"Joint's part {name!r}", law)
            earlier[name] = x[name]

    def from_uniform(self, u: ArrayLike) -> dict[str, PyTree]:
        """Map `u`, of shape (dim,), to a draw. Earlier parts take the earlier uniforms."""
        rest, x = self._uniforms(u), dict[str, Any]()
        for name, law in self._laws(x):
            x[name], rest = law.from_uniform(rest[: law.dim]), rest[law.dim :]
        return x

    def log_prob(self, x: dict[str, PyTree]) -> Array:
        """Return the log-density of the dict `x`."""
        return sum((log_density(law, x[name]) for name, law in self._laws(x)), jnp.zeros(()))


class Shifted(Distribution):
    r"""A draw from another law plus a number, such as survivors plus new arrivals.

    $$f(x) = f_{\mathrm{base}}(x - c)$$

    It is SciPy's `loc`.

    Args:
        base: The other law.
        offset: c.

    Example:
        >>> from sqmc_jax import dist
        >>> int(Shifted(dist.Poisson(3.0), 10).from_uniform(0.5))
        13
    """

    def __init__(self, base: Law, offset: ArrayLike) -> None:
        self.base, self.offset = as_sampler("base", base), jnp.asarray(offset)
        self.dim = self.base.dim

    def from_uniform(self, u: ArrayLike) -> Array:
        """Map `u`, of shape (dim,), to a draw."""
        draw = jnp.asarray(self.base.from_uniform(u))
        if self.offset.shape not in ((), draw.shape):
            raise ValueError(f"Shifted: offset has shape {self.offset.shape}, base {draw.shape}")
        return draw + self.offset

    def log_prob(self, x: ArrayLike) -> Array:
        """Return the log-density of `x`."""
        return log_density(self.base, x - self.offset)

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X <= x) for each component, if `base` has a `cdf`."""
        if not hasattr(self.base, "cdf"):
            raise TypeError(f"Shifted: its base, a {type(self.base).__name__}, has no cdf")
        return self.base.cdf(jnp.asarray(x) - self.offset)
