"""The multivariate normal law."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_option, forbid, is_concrete
from sqmc_jax._support.factors import (
    INDEFINITE,
    cholesky,
    inverse_of,
    made_invertible,
    marginal_factor,
)
from sqmc_jax._support.numerics import matmul
from sqmc_jax._tracing.jumps import continuous
from sqmc_jax.dist.base import Distribution, as_real
from sqmc_jax.kernels.normal import HALF_LOG_2PI, normal_scores

ROUNDING = 64  # units in the last place by which a value may miss what determines it


def _lowest_eigenvalue(xp: Any, matrix: Any) -> Any:
    """Return that of the correlations; -1 for a lopsided matrix, and 1 for an unknown one."""
    known = xp.all(xp.isfinite(matrix))
    matrix = xp.where(known, matrix, xp.eye(len(matrix)))
    scale = xp.sqrt(xp.abs(xp.diag(matrix)))
    size = xp.outer(scale, scale)
    lopsided = xp.any((xp.abs(matrix - matrix.T) > 1e-3 * size) | (xp.abs(matrix) > 2 * size))
    return xp.where(lopsided, -1, xp.linalg.eigvalsh(matrix / xp.where(size > 0, size, 1))[0])


def check_positive_definite(name: str, matrix: Any) -> None:
    """Refuse a matrix that is not symmetric and positive definite, if that can be known."""
    message = f"{name} must be symmetric and positive definite"
    forbid(message, lambda xp, x: _lowest_eigenvalue(xp, x) <= 0, matrix)


def check_semidefinite(name: str, matrix: Any) -> None:
    """Refuse a matrix that cannot be a covariance, if that can be known."""
    message = f"{name} must be symmetric, and positive definite or semi-definite"
    forbid(message, lambda xp, x: _lowest_eigenvalue(xp, x) < -INDEFINITE * len(x), matrix)


def _linalg(matrix: Any) -> Any:
    """Factor a known matrix once, on the host, and not at every step."""
    return np.linalg if is_concrete(matrix) else jnp.linalg


@continuous
def _log_density(x: Array, loc: Any, scale_tril: Any, counted: Any) -> tuple[Array, Array]:
    """Return the density of the components that earlier ones leave free, and the others' misfit."""
    invertible, null = made_invertible(scale_tril)
    # The inverse is shared by all particles, which leaves them one matrix product.
    inverse = inverse_of(invertible)
    z = matmul(inverse, jnp.where(counted, x - loc, 0))
    log_scale = jnp.sum(jnp.log(jnp.abs(jnp.diag(invertible))))
    free, misfit = jnp.where(null, 0, z), jnp.where(null, z, 0)
    value = -0.5 * jnp.sum(free * free) - (log_scale + jnp.sum(counted & ~null) * HALF_LOG_2PI)
    if is_concrete(scale_tril) and np.all(np.diag(scale_tril)):
        return value, misfit

    def off_support() -> Array:
        rounding = ROUNDING * jnp.finfo(x.dtype).eps * matmul(abs(inverse), abs(x) + abs(loc))
        penalty = jnp.where(jnp.sum(jnp.maximum(abs(misfit) - rounding, 0)) > 0, -jnp.inf, 0)
        return jnp.where(jnp.any(null & (scale_tril != 0)), jnp.nan, penalty)

    return value + lax.cond(jnp.any(null), off_support, lambda: jnp.zeros_like(value)), misfit


@continuous
def _principal_axes(factor: Any) -> Array:
    """Turn a factor so that its columns are the principal axes.

    Any fixed turn leaves the law as it is, so this one has no derivative. At equal eigenvalues
    it would not exist.
    """
    fixed = factor if is_concrete(factor) else lax.stop_gradient(factor)
    axes, _, turn = _linalg(fixed).svd(fixed, full_matrices=False)
    # An axis has no sign of its own, so fix one that moves smoothly with the matrix.
    heading = matmul(jnp.sqrt(jnp.arange(2.0, len(factor) + 2)), axes)
    return matmul(factor, turn.T * jnp.copysign(1.0, heading))


def observed_block(covariance: Any, observed: Array) -> Array:
    """Replace the rows and columns of missing components by those of the identity."""
    return jnp.where(observed[:, None] & observed, covariance, jnp.eye(len(observed)))


class MultivariateNormal(Distribution):
    r"""The normal law of a vector, given exactly one of three matrices.

    $$f(x) = |2\pi\Sigma|^{-1/2} \exp\left(-\tfrac{1}{2} (x - \mu)^T \Sigma^{-1} (x - \mu)\right)$$

    It is SciPy's `multivariate_normal(loc, covariance_matrix)`, and `dmvnorm` in R's mvtnorm.

    Args:
        loc: The mean.
        covariance_matrix: The covariance, which may be singular. `log_prob` is then the density of
            the components that earlier ones leave free, and -inf off the support.
        precision_matrix: Its inverse.
        scale_tril: Its lower Cholesky factor.
        method: How uniforms become a draw. With "cholesky", component k depends on the first
            k uniforms. With "pca", uniform k moves along the k-th longest principal axis.

    Example:
        >>> round(float(MultivariateNormal(0.0, np.eye(2)).log_prob([0.0, 0.0])), 3)
        -1.838
    """

    support = (-math.inf, math.inf)

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        covariance_matrix: ArrayLike | None = None,
        precision_matrix: ArrayLike | None = None,
        scale_tril: ArrayLike | None = None,
        *,
        method: str = "cholesky",
    ) -> None:
        check_option("method", method, ("cholesky", "pca"))
        options = {
            "covariance_matrix": covariance_matrix,
            "precision_matrix": precision_matrix,
            "scale_tril": scale_tril,
        }
        given = [name for name, value in options.items() if value is not None]
        if len(given) != 1:
            raise ValueError(f"MultivariateNormal needs exactly one of {', '.join(options)}")
        name, matrix = given[0], as_real(options[given[0]])
        self.loc, self.method = as_real(loc), method
        self.shape = matrix.shape[:1]
        if (
            matrix.ndim != 2
            or matrix.shape != 2 * self.shape
            or self.loc.shape not in ((), self.shape)
        ):
            raise ValueError(
                f"MultivariateNormal: {name} must be a square matrix as wide as loc, got shapes "
                f"{matrix.shape} and {self.loc.shape}"
            )
        self.dim = len(matrix)
        if name == "scale_tril":
            forbid(
                "MultivariateNormal: scale_tril must be lower triangular with a diagonal >= 0",
                lambda xp, x: xp.any(xp.abs(xp.triu(x, 1)) > 0) | xp.any(xp.diag(x) < 0),
                matrix,
            )
            self.scale_tril = matrix
        elif name == "covariance_matrix":
            check_semidefinite(f"MultivariateNormal: {name}", matrix)
            self.scale_tril = cholesky(matrix)
        else:
            check_positive_definite(f"MultivariateNormal: {name}", matrix)
            self.scale_tril = _linalg(matrix).cholesky(_linalg(matrix).inv(matrix))

    def log_prob(self, x: ArrayLike) -> Array:
        """Return the log-density of the vector `x`."""
        x = jnp.asarray(x, float)
        if x.shape != self.shape:
            raise ValueError(f"MultivariateNormal.log_prob needs shape {self.shape}, got {x.shape}")
        return self._log_density_and_misfit(x)[0]

    def _log_density_and_misfit(self, x: Array) -> tuple[Array, Array]:
        return _log_density(x, self.loc, self.scale_tril, np.ones(self.dim, bool))

    def _marginal_log_prob(self, x: Array, observed: Array) -> Array:
        def in_part() -> Array:
            factor = continuous(marginal_factor)(jnp.asarray(self.scale_tril, float), observed)
            return _log_density(x, self.loc, factor, observed)[0]

        return lax.cond(jnp.all(observed), lambda: self._log_density_and_misfit(x)[0], in_part)

    @continuous
    def _given(self, draw: Array, x: Array, observed: Array) -> Array:
        """Turn a draw into one given the observed components of x, by Matheron's rule."""
        factor = jnp.asarray(self.scale_tril, float)
        inverse = inverse_of(made_invertible(marginal_factor(factor, observed))[0])
        weights = matmul(inverse.T, matmul(inverse, jnp.where(observed, x - draw, 0)))
        return draw + matmul(factor, matmul(factor.T, jnp.where(observed, weights, 0)))

    def from_uniform(self, u: ArrayLike) -> Array:
        """Map `u`, of shape (dim,), to a draw."""
        factor = _principal_axes(self.scale_tril) if self.method == "pca" else self.scale_tril
        return matmul(factor, normal_scores(self._uniforms(u))) + self.loc
