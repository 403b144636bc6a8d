"""The standard normal's inverse CDF.

References:
    Wichura (1988), Algorithm AS 241, for the rational functions.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqmc_jax._support.numerics import horner
from sqmc_jax.kernels.kernel import FEW, Entrywise

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# Numerators and denominators, highest power first: the centre, the tail and the far tail.
_SINGLE = (
    (
        (59.109374720, 159.29113202, 50.434271938, 3.3871327179),
        (67.187563600, 78.757757664, 17.895169469, 1.0),
    ),
    (
        (0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777),
        (0.12021132975, 0.73700164250, 1.0),
    ),
    (
        (0.017337203997, 0.42868294337, 3.0812263860, 6.6579051150),
        (0.012258202635, 0.24197894225, 1.0),
    ),
)
_DOUBLE = (
    (
        (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987)
        + (13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
        (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597)
        + (5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
    ),
    (
        (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684)
        + (3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
        (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008)
        + (0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
    ),
    (
        (
            2.0103343992922881e-07,
            2.7115555687434876e-05,
            0.0012426609473880784,
            0.026532189526576124,
        )
        + (0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
        (
            2.0442631033899397e-15,
            1.421511758316446e-07,
            1.8463183175100548e-05,
            0.0007868691311456133,
        )
        + (0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
    ),
)


def log_normal_density(z: Array) -> Array:
    """Return the standard normal's log-density."""
    return -0.5 * z * z - HALF_LOG_2PI


@jax.custom_jvp
@jax.jit  # so that it is traced once
def normal_quantile(u: Array) -> Array:
    """Return Φ⁻¹(u), with one logarithm, one root and one division."""
    regions = _DOUBLE if u.dtype == jnp.float64 else _SINGLE
    q = u - 0.5
    central = jnp.abs(q) <= 0.425
    r = jnp.sqrt(-jnp.log(jnp.minimum(u, 1 - u)))
    top, bottom = (
        jnp.where(
            central,
            horner(centre, 0.180625 - q * q),
            jnp.where(r <= 5, horner(tail, r - 1.6), horner(far, r - 5)),
        )
        for centre, tail, far in zip(*regions, strict=True)
    )
    # Ending on the division keeps XLA from recomputing all this in each of its consumers.
    return jnp.where(central, q, jnp.sign(q)) * top / jnp.where(r == jnp.inf, 1, bottom)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, tangents[0] * jnp.exp(-log_normal_density(z))


def score_and_tail(u: Array) -> tuple[Array, Array]:
    """Return a level's normal score and its smaller tail."""
    return normal_scores(u), jnp.minimum(u, 1 - u)


@dataclasses.dataclass(frozen=True)
class NormalScores(Entrywise, name="normal_scores"):
    """From uniforms, their `normal_quantile`."""

    def plain(self, u: Array) -> list[Array]:
        return [normal_quantile(u)]

    def suits_native(self, n_runs: int, u: Any) -> bool:
        return u.size > FEW  # whatever the number of runs, as the bodies round differently


def normal_scores(u: Array) -> Array:
    """Return Φ⁻¹(u) as a kernel does."""
    return NormalScores()(u)[0]
