"""Learning a random-walk proposal during warm-up, when the likelihood is noisy.

The shape is the covariance of the draws so far, with the early ones fading out. The size
cannot aim at a fixed acceptance rate, because a noisy likelihood rejects even a step of zero
and the size would shrink for ever. So every fifth warm-up step is one of zero, and the size
aims at a fixed share of the rate that those achieve. The best share barely depends on the
noise (Sherlock, Thiery, Roberts and Rosenthal, 2015).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_PERIOD = 5
_SHARE = 0.35
_TAIL = 5  # the degrees of freedom of an independence proposal


class Independence(NamedTuple):
    """A proposal that ignores the current position, if `taken`, and its Hastings term."""

    taken: Array
    position: Array
    log_ratio: Array


class Adaptation(NamedTuple):
    """What warm-up has learnt."""

    mean: Array
    covariance: Array
    log_size: Array

    @classmethod
    def start(cls, position: Array) -> "Adaptation":
        sd = 0.05 * jnp.where(jnp.abs(position) > 20, jnp.abs(position), 1)
        return cls(position, jnp.diag(sd**2), jnp.zeros(()))

    def proposal(self) -> Array:
        """Give the Cholesky factor of the proposal's covariance."""
        covariance = self.covariance + 1e-4 * jnp.diag(jnp.diag(self.covariance))
        size = 2.38 / len(self.mean) ** 0.5 * jnp.exp(self.log_size)
        return size * jnp.linalg.cholesky(covariance)

    @staticmethod
    def rate(iteration: Array) -> Array:
        """Give the weight of the newest draw, under which the early ones fade out."""
        return 4 / (iteration + 40)

    def update(self, iteration: Array, position: Array, probability: Array) -> "Adaptation":
        """Learn from one warm-up step and its probability of acceptance."""
        rate, offset = self.rate(iteration), position - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jnp.outer(offset, offset))
        push = jnp.where(is_probe(iteration), -_SHARE * (_PERIOD - 1), 1) * probability
        # A step that is far too long is never accepted, but then the covariance shrinks.
        log_size = jnp.clip(self.log_size + 2 * push / (iteration + 10) ** 0.6, -5, 2)
        return Adaptation(self.mean + rate * offset, covariance, log_size)

    def independence(self, key: Array, position: Array, taken: Array) -> Independence:
        """Propose from a Student law with the learnt centre and shape."""
        factor, size = jnp.linalg.cholesky(self.covariance), len(position)
        normals = jax.random.normal(key, (size + _TAIL,))
        new = normals[:size] / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        old = solve_triangular(factor, position - self.mean, lower=True)
        log_ratio = (size + _TAIL) / 2 * jnp.log((_TAIL + new @ new) / (_TAIL + old @ old))
        return Independence(taken & jnp.isfinite(log_ratio), self.mean + factor @ new, log_ratio)

    def pooled(self) -> "Adaptation":
        """Give every chain of a batch the centre and the covariance of them all."""
        mean = self.mean.mean(axis=0)
        offsets = self.mean - mean
        covariance = self.covariance.mean(axis=0) + offsets.T @ offsets / len(offsets)
        return Adaptation(0 * self.mean + mean, 0 * self.covariance + covariance, self.log_size)


def is_probe(iteration: Array) -> Array:
    """Tell whether a warm-up step should leave the parameters where they are."""
    return iteration % _PERIOD == _PERIOD - 1
