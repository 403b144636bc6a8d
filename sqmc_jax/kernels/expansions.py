"""Asymptotic quantiles of counts, gammas and betas, each with a bound on its error.

The coefficients come from inverting each law's Edgeworth-type series term by term (Hill and
Davis, 1968). The bounds are fitted with a margin to the errors against SciPy, and tested so.

References:
    Giles (2016), Algorithm 955, for the Poisson's leading terms; Temme (1992), Asymptotic
    inversion of incomplete gamma functions; DiDonato and Morris (1992) for the beta as a gamma.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import horner

# Highest powers come first. For each power of 1 / σ: a denominator, and the numerators by every
# second power of z (rows) and of the skew (columns).
# fmt: off
_COUNT = [
    (6, [[1], [-1]]),
    (144, [[1, -3], [-7, 3]]),
    (6480, [[-3, 27], [-7, 63], [16, -144]]),
    (622080, [[9, -486, -351], [256, -2124, -324], [-433, 6282, 4887]]),
    (6531840, [[12, 936, 2700], [-243, 5238, 5805], [-923, -15546, -66555], [1472, -14208, 8640]]),
    (9405849600, [
        [-3753, -242271, -1827603, -353565], [-4353, -1573641, -5859783, -519615], [289517, 5478939,
        64863747, 14100885], [289717, 9971109, 12811527, -5480865],
    ]),
]
# For each power of 1 / a, from the lowest, a polynomial in z / √a.
_LOG_GAMMA = [
    [7.3298641e-10, 5.1598873e-10, -1.4721627e-08, 7.5424649e-08, -1.8540622e-07, -2.4282761e-07,
     4.899079e-06, -2.5536449e-05, 5.8788948e-05, 0.00023148148, -1 / 270, 1 / 36, -1 / 6, 1, 0],
    [6.1299474e-09, 9.3577338e-08, -5.6363772e-07, 1.6262455e-06, -6.1573432e-07, -1.9701782e-05,
     0.00011246108, -0.00030519221, -0.00011022928, 0.0059670782, -0.036419753, 5 / 36, -1 / 3],
    [1.8432966e-06, -6.7284505e-06, 1.0942958e-05, 2.144372e-05, -0.00020844305, 0.00070113985,
     -0.0010184845, -0.0020012738, 0.015406379, -0.035802469],
    [-4.2478625e-05, 4.7234009e-05, 0.00013098953, -0.00080433729, 0.0020588742, -0.0028481544,
     0.0014501274],
    [-0.00019562488, 0.00024786435, 0.0001089579, -0.0011359181, 0.0019697201],
    [-0.00064672136, 0.00089925338, -0.00058372131],
]
# For each power of 1 / T²: a denominator, and the numerators by power of g (rows) and of a.
_BETA = [
    (24, [[1], [1, 1]]),
    (5760, [[-2], [18, -26], [33, 0, -57], [23, 23, -47, -47]]),
    (2903040, [
        [16], [-236, 332], [604, -2628, 2504], [2144, -3112, -5072, 7960], [2459, 0, -10750, 0,
        14051], [1493, 1493, -7810, -7810, 12077, 12077],
    ]),
    (1393459200, [
        [-144], [3088, -4240], [-17604, 60856, -51316], [3900, -154140, 438564, -336708], [113170,
        -425760, 36460, 1381920, -1347710], [204534, -298150, -1136364, 1781324, 2154102, -3673126],
        [189897, 0, -1523403, 0, 5036283, 0, -6605817], [107959, 107959, -1038261, -1038261,
        4057221, 4057221, -6029959, -6029959],
    ]),
]
# fmt: on


def _polynomial(denominator: int, rows: list[list[int]], x: Array, y: Array) -> Any:
    return horner([horner([value / denominator for value in row], y) for row in rows], x)


def count_offset(z: Array, variance: Array, skew: Array) -> tuple[Array, Array]:
    """How far above its mean a count's quantile is before rounding, and a bound on the error.

    It holds for the Poisson, binomial and negative binomial laws, whose cumulants all follow from
    the variance and `skew`, the third cumulant over the variance.
    """
    inverse = lax.rsqrt(variance)
    terms = [
        _polynomial(*table, z * z, skew * skew) * (z if order % 2 else skew)
        for order, table in enumerate(_COUNT)
    ]
    lean = jnp.maximum(1, 0.25 * jnp.abs(skew) + 0.75) * inverse
    reach = (jnp.where(z < 0, 1.25, 1.0) * z * z + 2.2) * lean * lean
    converges = (reach < 2) & (skew * skew < 2 * variance)
    error = jnp.where(converges, 4e-4 * variance * reach**4, jnp.inf)
    return variance * inverse * z + horner(terms[::-1], inverse), error


def large_gamma_log_ratio(z: Array, a: Array) -> Array:
    """Return log(x / a) for the quantile x of Gamma(a, 1), to 10⁻⁵ if a ≥ 4 and |z| ≤ 1.8 √a.

    It is good to 10⁻¹⁰ if a ≥ 100 and |z| ≤ 0.7 √a.
    """
    inverse = 1 / a
    eta = z * jnp.sqrt(inverse)
    return horner([horner(row, eta) for row in reversed(_LOG_GAMMA)], inverse)


def beta_stretch(g: Array, a: Array, span: Array) -> tuple[Array, Array, Array]:
    """Relate the quantile x of Beta(a, b) to the quantile g of Gamma(a, 1) at the same level.

    With the span T = b + (a - 1) / 2, it is -log(1 - x) = g (1 + s) / T.

    Returns:
        s, its derivative in log T, and a bound on its error.
    """
    inverse = 1 / span
    # Powers of g and a would overflow, so each is taken over the largest of g, a and 1.
    size = jnp.maximum(jnp.maximum(g, a), 1)
    x, y, one, square = g / size, a / size, 1 / size, (size * inverse) ** 2
    terms = []
    for denominator, rows in _BETA:
        in_a = [horner([v / denominator * one**k for k, v in enumerate(row)], y) for row in rows]
        terms.append(horner(in_a, x))
    scale = (a - 1) * one * square
    stretch = scale * horner(terms[::-1], square)
    slope = -2 * scale * horner([(k + 1) * t for k, t in enumerate(terms)][::-1], square)
    error = 2e-4 * jnp.abs(a - 1) * one * ((jnp.maximum(g, a + 1) + 2) * inverse) ** 10
    return stretch, slope, error
