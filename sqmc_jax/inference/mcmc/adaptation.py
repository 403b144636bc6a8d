"""Learning a random-walk proposal during warm-up, when the likelihood is noisy.

The shape is the covariance of the draws so far, with the early ones fading out. The size
cannot aim at a fixed acceptance rate, because a noisy likelihood rejects even a step of zero
and the size would shrink for ever. So every fifth warm-up step is one of zero, and the size
aims at a fixed share of the rate that those achieve. The best share barely depends on the
noise (Sherlock, Thiery, Roberts and Rosenthal, 2015).

Every so often the chains share their covariances. One that was known before, from a fit, counts
as so many effective draws beside theirs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from sqmc_jax._support.control import namespace


@dataclasses.dataclass(frozen=True)
class AdaptationSettings:
    """How a proposal is learnt.

    Attributes:
        probe_period: One warm-up step in so many has no length.
        share: The share of those steps' acceptance rate that the others aim at.
        tail: The degrees of freedom of an independence proposal.
        sharing_period: The steps after which the chains share their covariances.
        known_draws: The draws for each dimension that a fit's covariance is worth.
        draws_per_step: The effective draws, times the dimension, that a step adds.
    """

    probe_period: int = 5
    share: float = 0.35
    tail: int = 5
    sharing_period: int = 25
    known_draws: int = 8
    draws_per_step: float = 0.15


ADAPTATION = AdaptationSettings()


class Independence(NamedTuple):
    """A proposal that ignores the current position, if `taken`, and its Hastings term."""

    taken: Array
    position: Array
    log_ratio: Array


class Known(NamedTuple):
    """A covariance from before the warm-up, and its share of the proposal's."""

    covariance: Array
    share: Array


class Adaptation(NamedTuple):
    """What warm-up has learnt."""

    mean: Array
    covariance: Array
    log_size: Array
    known: Known | None = None

    @classmethod
    def start(cls, position: Any) -> "Adaptation":
        xp = namespace(position)
        sd = 0.05 * xp.where(xp.abs(position) > 20, xp.abs(position), 1)
        return cls(position, xp.diag(sd**2), xp.zeros(()))

    def knowing(self, covariance: Array) -> "Adaptation":
        """Start from a covariance that is known."""
        return self._replace(covariance=covariance, known=Known(covariance, jnp.ones(())))

    @property
    def shape(self) -> Array:
        """The best guess of the posterior's covariance."""
        if self.known is None:
            return self.covariance
        return self.covariance + self.known.share * (self.known.covariance - self.covariance)

    def proposal(self) -> Array:
        """Return the Cholesky factor of the proposal's covariance."""
        covariance = self.shape + 1e-4 * jnp.diag(jnp.diag(self.shape))
        size = 2.38 / len(self.mean) ** 0.5 * jnp.exp(self.log_size)
        return size * jnp.linalg.cholesky(covariance)

    @staticmethod
    def rate(iteration: Array) -> Array:
        """Return the weight of the newest draw, under which the early ones fade out."""
        return 4 / (iteration + 40)

    def update(self, iteration: Array, position: Array, probability: Array) -> "Adaptation":
        """Learn from one warm-up step and its probability of acceptance."""
        rate, offset = self.rate(iteration), position - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jnp.outer(offset, offset))
        push = (
            jnp.where(is_probe(iteration), -ADAPTATION.share * (ADAPTATION.probe_period - 1), 1)
            * probability
        )
        # A step that is far too long is never accepted, but then the covariance shrinks.
        log_size = jnp.clip(self.log_size + 2 * push / (iteration + 10) ** 0.6, -5, 2)
        return Adaptation(self.mean + rate * offset, covariance, log_size, self.known)

    def independence(self, key: Array, position: Array, taken: Array) -> Independence:
        """Propose from a Student law with the learnt centre and shape."""
        factor, size = jnp.linalg.cholesky(self.shape), len(position)
        normals = jax.random.normal(key, (size + ADAPTATION.tail,))
        new = normals[:size] / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        old = solve_triangular(factor, position - self.mean, lower=True)
        log_ratio = (
            (size + ADAPTATION.tail)
            / 2
            * jnp.log((ADAPTATION.tail + new @ new) / (ADAPTATION.tail + old @ old))
        )
        return Independence(taken & jnp.isfinite(log_ratio), self.mean + factor @ new, log_ratio)

    def pooled(self) -> "Adaptation":
        """Let every chain of a batch take the centre and the covariance of them all."""
        mean = self.mean.mean(axis=0)
        offsets = self.mean - mean
        covariance = self.covariance.mean(axis=0) + offsets.T @ offsets / len(offsets)
        return self._replace(mean=0 * self.mean + mean, covariance=0 * self.covariance + covariance)

    def shared(self) -> "Adaptation":
        """Let them share just the mean of their covariances, as they may not have met yet."""
        covariance: Any = np.broadcast_to(self.covariance.mean(axis=0), self.covariance.shape)
        return self._replace(covariance=covariance)

    def after(self, n_steps: int) -> "Adaptation":
        """Weigh what a batch of chains has learnt in so many steps against what was known."""
        if self.known is None:
            return self
        size = self.mean.shape[-1]
        learnt = (
            ADAPTATION.draws_per_step
            * len(self.mean)
            * (n_steps - n_steps % ADAPTATION.sharing_period)
            / size
        )
        share: Any = np.full_like(
            self.known.share, 1 / (1 + learnt / (ADAPTATION.known_draws * size))
        )
        return self._replace(known=self.known._replace(share=share))


def for_each(function: Callable[..., Any], adaptation: Any, *others: Any) -> Any:
    """Apply a function to each `Adaptation` that a kernel's own holds."""

    def apply(own: Any, *rest: Any) -> Any:
        return function(own, *rest) if isinstance(own, Adaptation) else own

    return jax.tree.map(apply, adaptation, *others, is_leaf=lambda x: isinstance(x, Adaptation))


def is_probe(iteration: Array) -> Array:
    """Tell whether a warm-up step should leave the parameters where they are."""
    return iteration % ADAPTATION.probe_period == ADAPTATION.probe_period - 1
