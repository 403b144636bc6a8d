"""Triangular factors of covariances that may be singular, with their derivatives.

In each factor a component that earlier ones determine has a column of zeros.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.compiling import own_settings
from sqmc_jax._support.numerics import anywhere, matmul, vary_like

INDEFINITE = 1e-5  # for each row, how far below zero rounding may push a correlation's eigenvalue
_MOST_WRITTEN_OUT = 8  # rows


def triangularise(rows: Array, floors: Array, *, unroll: bool = False) -> tuple[Array, Array]:
    """Write the rows in an orthonormal basis built from the first `len(floors)` of them.

    This is Gram and Schmidt's method, with each projection done twice. Unlike Householder's it
    leaves a small remainder of a large row accurate, as a diffuse start needs. A row whose
    remainder is no longer than its floor adds nothing to the basis.

    Returns:
        The coefficients, which are lower triangular, and what remains of each row.
    """

    def project(rows: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, floor = at
        square = matmul(rows[pivot], rows[pivot])
        null = square <= jnp.maximum(floor**2, 1e3 * jnp.finfo(rows.dtype).tiny)
        direction = rows[pivot] * (~null / jnp.sqrt(jnp.where(null, 1, square)))
        first = matmul(rows, direction)
        rows -= jnp.outer(first, direction)
        second = matmul(rows, direction)
        done = (jnp.arange(len(rows)) == pivot) & ~null
        return jnp.where(done[:, None], 0, rows - jnp.outer(second, direction)), first + second

    pivots = jnp.arange(len(floors)), lax.stop_gradient(floors)
    rest, coefficients = lax.scan(project, vary_like(rows, floors), pivots, unroll=unroll)
    return coefficients.T, rest


def lengths(rows: Array) -> Array:
    """Return the length of each row, with no derivative."""
    return jnp.sqrt(jnp.sum(lax.stop_gradient(rows) ** 2, axis=-1))


def made_invertible(factor: Any) -> tuple[Array, Array]:
    """Return the factor with ones for the zeros on its diagonal, and where those were."""
    null = jnp.diag(factor) == 0
    return factor + jnp.diag(null), null


def inverse_of(factor: Array) -> Array:
    """Invert a lower triangle. A small one is written out, which needs no call to a library."""
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    if len(factor) > _MOST_WRITTEN_OUT:
        return solve_triangular(factor, eye, lower=True)
    rows: list[Array] = []
    for k in range(len(factor)):
        rows.append((eye[k] - sum(factor[k, j] * row for j, row in enumerate(rows))) / factor[k, k])
    return jnp.stack(rows)


def marginal_factor(factor: Array, kept: Array) -> Array:
    """Return the factor of some components' covariance, with the identity's rows for the others."""
    rows = jnp.hstack([jnp.where(kept[:, None], factor, 0), jnp.diag(~kept)])
    floors = jnp.sqrt(2 * len(rows) * jnp.finfo(rows.dtype).eps) * lengths(rows)
    return triangularise(rows, floors, unroll=len(rows) <= _MOST_WRITTEN_OUT)[0]


def _by_eigenvalues(matrix: Array, negligible: Any) -> Array:
    """Factor a singular matrix stably, and with no loop."""
    scale, eye = jnp.sqrt(jnp.diag(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)
    unit = jnp.where(scale == 0, 1, scale)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(unit, unit))
    rows = jnp.where((scale[:, None] == 0) | (values <= negligible), 0, vectors * jnp.sqrt(values))
    # Add a little noise to every component. Those that earlier ones determine then have no other.
    noise = negligible**0.5 / 8
    noisy = jnp.linalg.qr(jnp.hstack([rows, noise * eye]).T, mode="r").T
    null = lengths(solve_triangular(noisy, noise * eye, lower=True)) ** 2 > 0.5
    basis, root = jnp.linalg.qr(jnp.hstack([jnp.where(null[:, None], 0, rows), eye * null]).T)
    factor = jnp.where(null, 0, jnp.tril(rows @ basis[: len(eye)]) * jnp.sign(jnp.diag(root)))
    return jnp.where(values[0] >= -INDEFINITE * len(eye), scale[:, None] * factor, jnp.nan)


@jax.custom_jvp
@jax.jit  # so that it is traced once
@own_settings
def _traced_cholesky(matrix: Array) -> Array:
    negligible = 2 * len(matrix) * jnp.finfo(matrix.dtype).eps
    factor = jnp.linalg.cholesky(matrix)
    singular = ~jnp.all(jnp.diag(factor) ** 2 > negligible * jnp.diag(matrix))
    singular &= jnp.all(jnp.isfinite(matrix))

    def mended() -> Array:
        return jnp.where(singular, _by_eigenvalues(matrix, negligible), factor)

    return lax.cond(anywhere(singular), mended, lambda: factor)


@_traced_cholesky.defjvp
@own_settings
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _traced_cholesky(*primals)
    invertible, null = made_invertible(factor)
    inverse = solve_triangular(invertible, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    whitened = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    lower = jnp.tril(whitened) - jnp.diag(jnp.diag(whitened)) / 2
    return factor, invertible @ jnp.where(null, 0, lower)


def cholesky(matrix: Any) -> Any:
    """Return the lower factor of a positive semi-definite matrix, or NaN for any other.

    A known matrix is factored once, on the host, and not at every step.
    """
    if is_concrete(matrix):
        try:
            factor = np.linalg.cholesky(matrix)
            if not np.any(np.diag(factor) ** 2 <= 1e-14 * len(matrix) * np.diag(matrix)):
                return factor
        except np.linalg.LinAlgError:
            pass
        with jax.core.eval_context():
            return np.asarray(_traced_cholesky(jnp.asarray(matrix, float)), np.float64)
    return _traced_cholesky(matrix)
