"""Choosing the parents of the next particles: when to resample, in what order, and ahead."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import derivative_only, vary_like
from sqmc_jax._support.weighted import invert
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud, coordinates, each, weigh
from sqmc_jax.filtering.preflight import explaining
from sqmc_jax.forms.feynman_kac import FeynmanKac
from sqmc_jax.kernels.gather import take
from sqmc_jax.kernels.ordering import hilbert_order
from sqmc_jax.kernels.resampling import SCHEMES, pick_ancestors
from sqmc_jax.kernels.weights import normalise

# The ancestors, their offspring's log-weights, and the mass of those weights.
Choice = tuple[Array, Array, Array]


class Resampler(abc.ABC):
    """Picks the ancestors. By default it does so from the step's seed, and reads no point."""

    n_coordinates: ClassVar[int] = 0  # of each point, which it reads

    @property
    def gives_runs(self) -> bool:
        """Whether siblings are always neighbours, so that a derivative need not sort them."""
        return True

    def split(self, seed: Array, points: Array) -> tuple[Array, Array]:
        """Return the random numbers that pick the ancestors, and those that move the offspring."""
        return seed, points

    @abc.abstractmethod
    def __call__(self, model: FeynmanKac, seed: Array, cloud: Cloud) -> Choice:
        """Pick the ancestors by the first part of `split`."""


@dataclasses.dataclass(frozen=True)
class Resampling(Resampler):
    """By one of the schemes, when the effective sample size is below a share of the particles."""

    scheme: str
    ess_threshold: float = 1.0

    @property
    def gives_runs(self) -> bool:
        return SCHEMES[self.scheme].gives_runs

    def __call__(self, model: FeynmanKac, seed: Array, cloud: Cloud) -> Choice:
        n = len(cloud.weights)

        def resample() -> Choice:
            places = coordinates(model, cloud.particles) if self.scheme == "hilbert" else None
            ancestors = pick_ancestors(self.scheme, seed, cloud.weights, cloud.total, places)
            # The weights are now equal, but they keep the derivative of their ancestor's.
            own = take(cloud.log_weights, ancestors, in_runs=self.gives_runs)
            return (
                ancestors,
                derivative_only(own - jnp.log(cloud.total)),
                jnp.full_like(cloud.total, n),
            )

        def keep() -> Choice:
            return vary_like(jnp.arange(n, dtype=jnp.int32), cloud), cloud.log_weights, cloud.total

        if self.ess_threshold == 1:
            return resample()
        return lax.cond(cloud.ess < self.ess_threshold * n, resample, keep)


@dataclasses.dataclass(frozen=True)
class Ordering(Resampler):
    """SQMC's: the k-th ancestor along the Hilbert curve gets point k, even if weights are kept."""

    ess_threshold: float = 1.0

    def __call__(self, model: FeynmanKac, seed: Array, cloud: Cloud) -> Choice:
        if self.ess_threshold == 1:
            return Resampling("hilbert")(model, seed, cloud)
        n = len(cloud.weights)
        kept, places = cloud.ess >= self.ess_threshold * n, coordinates(model, cloud.particles)
        ancestors = pick_ancestors("hilbert", seed, cloud.weights, cloud.total, places, kept)
        return _unless_kept(kept, cloud, ancestors)


@dataclasses.dataclass(frozen=True)
class Inversion(Resampler):
    """The same for any points, whose first coordinates invert the weights' CDF along the curve."""

    ess_threshold: float = 1.0
    n_coordinates = 1

    def split(self, seed: Array, points: Array) -> tuple[Array, Array]:
        points = points[:, jnp.argsort(points[0])]
        return points[0], points[1:]

    def __call__(self, model: FeynmanKac, levels: Array, cloud: Cloud) -> Choice:
        order = hilbert_order(coordinates(model, cloud.particles))
        picked = order[invert(lax.stop_gradient(cloud.log_weights)[order], levels)]
        kept = (cloud.ess >= self.ess_threshold * len(order)) & (self.ess_threshold < 1)
        return _unless_kept(kept, cloud, jnp.where(kept, order, picked))


def _unless_kept(kept: Array, cloud: Cloud, ancestors: Array) -> Choice:
    """Give the offspring equal weights, unless each particle has been kept with its own."""
    own = take(cloud.log_weights, ancestors, in_runs=True)
    log_weights = jnp.where(kept, own, derivative_only(own - jnp.log(cloud.total)))
    # Summed in the new order, so that a step with no potential adds exactly nothing.
    return ancestors, log_weights, jnp.where(kept, normalise(own).total, len(ancestors))


def _look_ahead(model: Any, cloud: Cloud, step: Step) -> tuple[Cloud, Array, Array]:
    """Tilt the weights by the look-ahead; return also the tilt and the log of its mean."""
    with explaining(step):
        tilt = each(lambda x: model.log_lookahead(model.params, x, step), cloud.particles)
    # Any finite tilt leaves the estimate unbiased; an infinite one would not.
    usable = jnp.isfinite(tilt)
    lowest = jnp.min(jnp.where(usable, tilt, jnp.inf))
    tilt = lax.stop_gradient(jnp.where(usable, tilt, jnp.where(lowest < jnp.inf, lowest, 0)))
    tilted, log_mean, _ = weigh(cloud.particles, cloud.log_weights + tilt, cloud.total)
    return tilted, tilt, log_mean


def choose_ancestors(
    resampler: Resampler, model: FeynmanKac, seed: Array, cloud: Cloud, step: Step
) -> Choice:
    """Resample by the first part of `split`, with the model's look-ahead if it has one."""
    if model.log_lookahead is None:
        return resampler(model, seed, cloud)
    tilted, tilt, log_mean_tilt = _look_ahead(model, cloud, step)
    ancestors, log_weights, mass = resampler(model, seed, tilted)
    return ancestors, log_weights + (log_mean_tilt - take(tilt, ancestors)), mass
