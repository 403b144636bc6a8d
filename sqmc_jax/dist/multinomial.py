"""Laws that share a count out among categories, drawn as binomials of those that are left."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sqmc_jax._support.checks import forbid
from sqmc_jax._support.numerics import vary_like
from sqmc_jax.dist.base import Distribution, as_real
from sqmc_jax.dist.discrete import binomial_log_mass
from sqmc_jax.kernels.flows import Chances, chances_in_turn, exit_chances, take_from
from sqmc_jax.kernels.normal import normal_scores

SUM_TOLERANCE = 1e-3  # of shares that should sum to one


class _InTurn(Distribution):
    """Binomial draws in turn. `_keeps_rest` says whether those left are a last category."""

    _keeps_rest: bool

    def _set_up(self, count: ArrayLike, weights: Array, what: str) -> list[Array]:
        name, self.count = type(self).__name__, as_real(count)
        if weights.ndim == 0:
            raise ValueError(f"{name} needs {what} with the categories on the last axis")
        forbid(f"{name}: count must not be negative", lambda _, n: n < 0, self.count)
        forbid(f"{name}: count must be a whole number", lambda xp, n: n > xp.floor(n), self.count)
        forbid(f"{name}: {what} must not be negative", lambda _, x: x < 0, weights)
        try:
            batch = jnp.broadcast_shapes(self.count.shape, weights.shape[:-1])
        except ValueError:
            shapes = f"{self.count.shape} and {weights.shape}"
            raise ValueError(f"{name}: count and {what} of shapes {shapes} do not fit") from None
        self.shape, self._heads = (*batch, weights.shape[-1]), jnp.asarray(count)
        self.dim = math.prod(batch) * (self.shape[-1] - self._keeps_rest)
        weights = jnp.broadcast_to(jnp.where(weights >= 0, weights, jnp.nan), self.shape)
        return list(jnp.unstack(weights, axis=-1))

    def _set_chances(self, chances: Chances) -> None:
        blank = jnp.zeros((2, 0, *self.shape[:-1]))
        both = [jnp.stack(column) for column in zip(*chances, strict=True)] or list(blank)
        self._p, self._q = both

    def from_uniform(self, u: ArrayLike) -> Array:
        """Map `u`, of shape (dim,), to the counts. Earlier categories take the earlier uniforms."""
        rows = normal_scores(self._uniforms(u)).reshape(self._p.shape), self._p, self._q
        trials = vary_like(jnp.broadcast_to(self._heads.astype(int), self.shape[:-1]), rows)
        left, counts = lax.scan(lambda left, row: take_from(left, *row), trials, rows)
        counts = jnp.moveaxis(jnp.concatenate([counts, left[None][: self._keeps_rest]]), 0, -1)
        return jnp.where(jnp.any(counts < 0, axis=-1, keepdims=True), -1, counts)

    def log_prob(self, x: ArrayLike) -> Array:
        """Return the log-probability of the counts `x`."""
        counts = jnp.moveaxis(jnp.broadcast_to(jnp.asarray(x, float), self.shape), -1, 0)
        left = self.count - (jnp.cumsum(counts, axis=0) - counts)
        drawn = slice(len(self._p))
        terms = binomial_log_mass(counts[drawn], jnp.maximum(left[drawn], 0), self._p, self._q)
        wrong = self._keeps_rest & jnp.any((counts[-1] != left[-1]) & ~jnp.isnan(counts[-1]))
        return jnp.sum(terms) + jnp.where(wrong, -jnp.inf, 0 * jnp.sum(counts))


class Multinomial(_InTurn):
    r"""How many trials fall in each category.

    $$P(k) = \frac{n!}{k_1! \cdots k_K!} p_1^{k_1} \cdots p_K^{k_K}$$

    It is SciPy's `multinomial(count, probs)` and R's `dmultinom(k, count, probs)`.

    Args:
        count: n, the trials.
        probs: p, with the categories on the last axis.

    Example:
        >>> Multinomial(10, [0.2, 0.3, 0.5]).from_uniform(jnp.array([0.5, 0.5])).tolist()
        [2, 3, 5]
    """

    _keeps_rest = True

    def __init__(self, count: ArrayLike, probs: ArrayLike) -> None:
        self.probs = as_real(probs)
        *shares, last = self._set_up(count, self.probs, "probs")
        message = "Multinomial: probs must sum to 1"
        forbid(message, lambda xp, p: xp.abs(xp.sum(p, axis=-1) - 1) > SUM_TOLERANCE, self.probs)
        last = jnp.where(jnp.abs(sum(shares, last) - 1) <= SUM_TOLERANCE, last, jnp.nan)
        self._set_chances(chances_in_turn(shares, last))


class EulerMultinomial(_InTurn):
    r"""How many individuals leave by each of some competing exits, in a short time.

    $$p_i = \frac{r_i}{r} \left(1 - e^{-r \, dt}\right), \qquad r = \sum_j r_j$$

    The counts are multinomial with these chances, and those who stay are not shown. It is
    `reulermultinom(1, count, rates, dt)` in R's pomp. SciPy has none.

    Args:
        count: The individuals.
        rates: r, for each of them, with the exits on the last axis.
        dt: The length of time.

    Example:
        >>> law = EulerMultinomial(1000, [1.0, 3.0], 0.1)
        >>> law.from_uniform(jnp.array([0.5, 0.5])).tolist()
        [82, 247]

    References:
        Bretó, He, Ionides and King (2009), Time series analysis via mechanistic models.
    """

    _keeps_rest = False

    def __init__(self, count: ArrayLike, rates: ArrayLike, dt: ArrayLike) -> None:
        self.rates, self.dt = as_real(rates), as_real(dt)
        if self.dt.ndim:
            raise ValueError(f"EulerMultinomial: dt must be one number, got shape {self.dt.shape}")
        forbid("EulerMultinomial: dt must not be negative", lambda _, x: x < 0, self.dt)
        dt = jnp.where(self.dt >= 0, self.dt, jnp.nan)
        self._set_chances(exit_chances([x * dt for x in self._set_up(count, self.rates, "rates")]))
