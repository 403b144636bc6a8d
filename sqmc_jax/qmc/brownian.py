"""Three ways to turn M normal variables into a Brownian path on M equal steps.

All give the same law, but quasi-Monte Carlo does best when the first variables decide most
of the path. The forward construction gives each variable one increment. The bridge draws
the end point first and then fills in midpoints. PCA takes the path's principal components.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sqmc_jax._support.checks import check_option, forbid
from sqmc_jax._support.compiling import standard_promotion
from sqmc_jax._support.numerics import matmul

CONSTRUCTIONS = ("forward", "bridge", "pca")
_DENSE = 128  # up to this many steps, one matrix product is the fastest way


def _bridge(xp: Any, z: Any) -> Any:
    """Return increments of variance 1 from `z` of shape (M, k), halving all intervals at a time."""
    lengths, sums, used = np.array([len(z)]), np.sqrt(len(z)).item() * z[:1], 1
    while used < len(z):
        split = lengths > 1
        parent = np.repeat(np.arange(len(lengths)), 1 + split)
        is_first = np.diff(parent, prepend=-1) > 0
        whole = lengths[parent]
        lengths = np.where(is_first, (whole + 1) // 2, whole // 2)
        sd = np.where(is_first, 1, -1) * np.sqrt(lengths * (whole - lengths) / whole)
        normal = z[used + np.cumsum(split)[parent] - 1]
        sums = (lengths / whole)[:, None] * sums[parent] + sd[:, None] * normal
        used += split.sum()
    return sums


def _pca(xp: Any, z: Any) -> Any:
    """Do the same by principal components, whose increments are cosines: a Fourier transform."""
    size = 2 * len(z) + 1
    odd = xp.stack([xp.zeros_like(z), z], axis=1).reshape(2 * len(z), -1)
    return xp.fft.rfft(odd, 4 * size, axis=0).real[1 : size - 1 : 2] * (2 / size**0.5)


_BUILDERS = {"bridge": _bridge, "pca": _pca}


@lru_cache(maxsize=32)
def _matrix(construction: str, n_steps: int) -> np.ndarray:
    return _BUILDERS[construction](np, np.eye(n_steps))


@standard_promotion
def brownian_increments(
    normals: ArrayLike, duration: ArrayLike = 1.0, *, construction: str = "bridge"
) -> Array:
    """Turn standard normal variables into the increments of a Brownian path.

    Args:
        normals: Of shape (M,), or (M, k) for k independent paths, for any M. The first row
            matters most; with the bridge it gives all the end points.
        duration: The length of the interval, which is cut into M equal steps.
        construction: "forward", "bridge" or "pca".

    Returns:
        The increments, shaped like `normals`. Their cumulative sum is the path.

    Example:
        >>> brownian_increments(jnp.array([1.0, 0.0, 0.0, 0.0])).tolist()
        [0.25, 0.25, 0.25, 0.25]

    References:
        Glasserman (2004), Monte Carlo methods in financial engineering, section 3.1.
    """
    check_option("construction", construction, CONSTRUCTIONS)
    forbid("duration must not be negative", lambda _, x: x < 0, duration)
    z = jnp.asarray(normals, float)
    if z.ndim not in (1, 2) or z.size == 0:
        raise ValueError(f"normals must have shape (M,) or (M, k), got {z.shape}")
    n_steps = len(z)
    if construction != "forward" and n_steps <= _DENSE:
        z = matmul(_matrix(construction, n_steps), z)
    elif construction != "forward":
        z = _BUILDERS[construction](jnp, z.reshape(n_steps, -1)).reshape(z.shape)
    return z * jnp.sqrt(jnp.asarray(duration, float) / n_steps)
