"""A second diffusion Y that is observed at the ends of the intervals.

Write dW^Y = A dZ + dV, where Z drives X and V is independent of it. Given the path of X,
the increment of Y is normal, with mean Σ (μ_Y δ + σ_Y A ΔZ) and covariance
Σ σ_Y (I - A Aᵀ) σ_Yᵀ δ. A particle carries these two sums, and not the path.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import forbid, is_concrete
from sqmc_jax._support.numerics import matmul, product
from sqmc_jax.data.steps import Step
from sqmc_jax.dist import MultivariateNormal, Normal
from sqmc_jax.dist.multivariate import check_positive_definite, observed_block
from sqmc_jax.forms.feynman_kac import Function


def as_coefficient(name: str, value: Any, like: Any, *, wide: bool = False) -> Array:
    """Read a coefficient as a scalar, a flat vector or, if `wide`, a matrix."""
    size, shapes = ravel_pytree(like)[0].size, jax.tree.map(jnp.shape, like)
    if isinstance(like, Array) or isinstance(value, Array | np.ndarray | np.number | int | float):
        value = jnp.asarray(value, float)
        if value.ndim == 0:
            return value
        if wide and value.ndim == 2 and len(value) == size and value.shape != shapes:
            return value
    if jax.tree.map(jnp.shape, value) != shapes:
        raise ValueError(
            f"{name} must be a scalar or have the shape {shapes}"
            + (f", or be a matrix with {size} row(s)" if wide else "")
            + f"; got {jax.tree.map(jnp.shape, value)}"
        )
    return ravel_pytree(value)[0].astype(float)


def times_noise(coefficient: Array, noise: Array) -> Array:
    """Apply a scalar, diagonal or full coefficient."""
    return coefficient * noise if coefficient.ndim < 2 else product(coefficient, noise)


class Increment(NamedTuple):
    """The law of Y's increment given the path and, if the level is tracked, their values."""

    mean: Array
    covariance: Array
    value: Array | None = None
    level: Array | None = None

    def law(self) -> Any:
        if self.mean.ndim == 0:
            return Normal(self.mean, jnp.sqrt(self.covariance))
        return MultivariateNormal(self.mean, self.covariance)


@dataclasses.dataclass(frozen=True)
class ObservedDiffusion:
    """Observe dY = μ_Y dt + σ_Y dW^Y, where `y[t]` is the increment of Y over interval t.

    Attributes:
        drift: `(p, x, time, step)`: μ_Y, shaped like one observation.
        diffusion: `(p, x, time, step)`: σ_Y, as a scalar, a diagonal or a matrix.
        correlation: `(p)`: the correlations of W^Y (rows) with the Wiener processes of X
            (columns). A scalar or a vector pairs them off one to one; for a scalar Y, a vector
            is the one row. None means that they are independent.
        initial_level: Y at `start_time`. If given, all coefficients can read `step.level`, Y at
            the start of the interval. After a missing increment it is simulated.

    Example:
        >>> returns = ObservedDiffusion(
        ...     drift=lambda p, x, time, step: 0.0,
        ...     diffusion=lambda p, x, time, step: jnp.exp(x / 2),
        ... )
        >>> returns.correlation is None
        True

    References:
        Chopin and Gerber (2017), Sequential quasi-Monte Carlo: introduction for non-experts,
        dimension reduction, application to partly observed diffusion processes.
    """

    drift: Function
    diffusion: Function
    correlation: Function | None = None
    initial_level: PyTree = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("drift", "diffusion", "correlation"):
            value = getattr(self, name)
            if not callable(value) and (name != "correlation" or value is not None):
                raise TypeError(f"ObservedDiffusion's {name} must be a function, got {value!r}")
        if self.initial_level is not None:
            level = np.asarray(self.initial_level, float)
            hashable = tuple(level.tolist()) if level.ndim else level.item()
            object.__setattr__(self, "initial_level", hashable)


class Tally:
    """The two sums over one interval, for one particle.

    Attributes:
        extra_dim: The uniforms that it takes to simulate an increment that is missing.
    """

    def __init__(
        self, y: ObservedDiffusion, p: Any, x: Any, step: Step, n_wiener: int, mixing: Array | None
    ) -> None:
        self._y, self._p, self._step = y, p, step
        drift, diffusion = (jnp.asarray(f(p, x, step.time, step)) for f in (y.drift, y.diffusion))
        self._shape = drift.shape or diffusion.shape[:1]
        if len(self._shape) > 1:
            raise ValueError(
                f"ObservedDiffusion's drift must be a scalar or a vector, got {self._shape}"
            )
        if step.level is not None and step.level.shape != self._shape:
            raise ValueError(f"initial_level has shape {step.level.shape}, but Y has {self._shape}")
        self._size = math.prod(self._shape)
        self.extra_dim = 0 if step.level is None else self._size
        n_own = diffusion.shape[1] if diffusion.ndim == 2 else self._size
        loadings = self._correlations(n_own, n_wiener)
        if mixing is not None:
            loadings = solve_triangular(mixing, loadings.T, lower=True).T
        self._loadings, self._rest = loadings, jnp.eye(n_own) - matmul(loadings, loadings.T)
        name = "ObservedDiffusion's correlation"
        if n_own == 1:
            forbid(f"{name} must satisfy |ρ| < 1", lambda _, rest: rest <= 0, self._rest)
        else:
            check_positive_definite(f"the joint matrix of {name} (|ρ| < 1)", self._rest)

    def _correlations(self, n_own: int, n_wiener: int) -> Array:
        rho = 0.0 if self._y.correlation is None else self._y.correlation(self._p)
        if is_concrete(rho) and not np.any(rho):
            return jnp.zeros((n_own, n_wiener))
        rho = jnp.asarray(rho, float)
        if rho.shape == (n_own, n_wiener) or (rho.ndim == 1 and rho.size == n_own * n_wiener):
            return rho.reshape(n_own, n_wiener)
        if n_own == n_wiener and rho.shape in ((), (n_own,)):
            return rho * jnp.eye(n_own)
        raise ValueError(
            f"ObservedDiffusion's correlation must have shape {(n_own, n_wiener)}, for the Wiener "
            f"processes of Y and of X; got {rho.shape}"
        )

    def standard_law(self) -> Normal:
        """Return some law with the shape of an increment."""
        return Normal(np.zeros(self._shape))

    def empty(self) -> tuple[Array, Array]:
        """Return the sums before the first substep."""
        return jnp.zeros(self._shape), jnp.zeros(2 * self._shape)

    def add(
        self, sums: Any, x: Any, time: Array, noise: Array, delta: Array, step: Step
    ) -> tuple[Array, Array]:
        """Add the substep that starts at `x`, over which Z moves by `noise`."""
        like, args = jnp.zeros(self._shape), (self._p, x, time, step)
        drift = as_coefficient("ObservedDiffusion's drift", self._y.drift(*args), like)
        sigma = self._y.diffusion(*args)
        sigma = as_coefficient("ObservedDiffusion's diffusion", sigma, like, wide=True)
        mean = drift * delta + times_noise(sigma, times_noise(self._loadings, noise))
        if sigma.ndim == 2:
            covariance = matmul(matmul(sigma, self._rest), sigma.T)
        else:
            covariance = jnp.outer(sigma, sigma) * self._rest
        covariance = covariance.reshape(sums[1].shape)
        return sums[0] + mean.reshape(like.shape), sums[1] + covariance * delta

    def finish(self, sums: Any, u: Array) -> Increment:
        """Return the increment's law, and move the level by its observed or simulated value."""
        increment, y, level = Increment(*sums), self._step.y, self._step.level
        if level is None:
            return increment
        value = increment.law().from_uniform(u[: self._size])
        if y is not None:
            observed = ~jnp.isnan(y)
            if self._size > 1:  # condition the missing components on the observed ones
                surprise = jnp.where(observed, y - value, 0)
                block = observed_block(increment.covariance, observed)
                value += matmul(increment.covariance, jnp.linalg.solve(block, surprise))
            value = jnp.where(observed, y, value)
        return increment._replace(value=value, level=level + value)
