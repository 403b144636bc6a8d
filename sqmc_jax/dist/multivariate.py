"""The multivariate normal law."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_option, forbid, is_concrete
from sqmc_jax._support.numerics import matmul
from sqmc_jax.dist.base import Distribution, as_real
from sqmc_jax.dist.normal_quantile import HALF_LOG_2PI, normal_quantile


def _not_positive_definite(xp: Any, matrix: Any) -> Any:
    known = xp.all(xp.isfinite(matrix))
    matrix = xp.where(known, matrix, xp.eye(len(matrix)))
    size = xp.sqrt(xp.abs(xp.outer(xp.diag(matrix), xp.diag(matrix))))
    lopsided = xp.any(xp.abs(matrix - matrix.T) > 1e-3 * size)
    return lopsided | (xp.linalg.eigvalsh(matrix / xp.where(size > 0, size, 1))[0] <= 0)


def check_positive_definite(name: str, matrix: Any) -> None:
    """Refuse a matrix that is not symmetric and positive definite, if that can be known."""
    forbid(f"{name} must be symmetric and positive definite", _not_positive_definite, matrix)


def _linalg(matrix: Any) -> Any:
    """Factor a known matrix once, on the host, and not at every step."""
    return np.linalg if is_concrete(matrix) else jnp.linalg


def _centred_log_density(residual: Array, scale_tril: Any, size: Any) -> Array:
    # The inverse is shared by all particles, which leaves them one matrix product.
    inverse = solve_triangular(scale_tril, jnp.eye(len(residual)), lower=True)
    z = matmul(inverse, residual)
    log_scale = jnp.sum(jnp.log(jnp.abs(jnp.diag(scale_tril))))
    return -0.5 * jnp.sum(z * z) - (log_scale + size * HALF_LOG_2PI)


def observed_block(covariance: Any, observed: Array) -> Array:
    """Replace the rows and columns of missing components by those of the identity."""
    return jnp.where(observed[:, None] & observed, covariance, jnp.eye(len(observed)))


class MultivariateNormal(Distribution):
    """The normal law of a vector, given exactly one of three matrices.

    Args:
        loc: The mean.
        covariance_matrix: The covariance.
        precision_matrix: Its inverse.
        scale_tril: Its lower Cholesky factor.
        method: How uniforms become a draw. With "cholesky", component k depends on the first
            k uniforms. With "pca", uniform k moves along the k-th longest principal axis.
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
                "MultivariateNormal: scale_tril must be lower triangular with a positive diagonal",
                lambda xp, x: xp.any(xp.abs(xp.triu(x, 1)) > 0) | xp.any(xp.diag(x) <= 0),
                matrix,
            )
            self.scale_tril = matrix
        else:
            check_positive_definite(f"MultivariateNormal: {name}", matrix)
            linalg = _linalg(matrix)
            covariance = matrix if name == "covariance_matrix" else linalg.inv(matrix)
            self.scale_tril = linalg.cholesky(covariance)

    def log_prob(self, x: ArrayLike) -> Array:
        """Give the log-density of the vector `x`."""
        x = jnp.asarray(x, float)
        if x.shape != self.shape:
            raise ValueError(f"MultivariateNormal.log_prob needs shape {self.shape}, got {x.shape}")
        return _centred_log_density(x - self.loc, self.scale_tril, self.dim)

    def _marginal_log_prob(self, x: Array, observed: Array) -> Array:
        covariance = observed_block(matmul(self.scale_tril, self.scale_tril.T), observed)
        residual = jnp.where(observed, x - self.loc, 0)
        return _centred_log_density(residual, jnp.linalg.cholesky(covariance), jnp.sum(observed))

    def from_uniform(self, u: ArrayLike) -> Array:
        """Map `u`, of shape (dim,), to a draw."""
        factor = self.scale_tril
        if self.method == "pca":
            axes, lengths, _ = _linalg(factor).svd(factor, full_matrices=False)
            # An axis has no sign of its own, so fix one that moves smoothly with the matrix.
            heading = matmul(jnp.sqrt(jnp.arange(2.0, self.dim + 2)), axes)
            factor = axes * jnp.copysign(lengths, heading)
        return matmul(factor, normal_quantile(self._uniforms(u))) + self.loc
