"""Flows between compartments, and one Euler-multinomial substep of them.

The flows out of a compartment compete: with hazards h_j over the substep and H their sum, each
head leaves by flow j with chance (1 - exp(-H)) h_j / H. The counts are drawn flow by flow, as
binomials of those still there. The k-th flows out of all compartments are drawn together.

References:
    Bretó, He, Ionides and King (2009), Time series analysis via mechanistic models.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax.data.steps import Step
from sqmc_jax.dist.count_quantiles import binomial_quantile, poisson_quantile
from sqmc_jax.dist.gamma_quantiles import gamma_log_ratio
from sqmc_jax.dist.normal_quantile import score_and_tail
from sqmc_jax.forms.feynman_kac import Function

Arrays = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Flow:
    """A flow of individuals from one compartment to another.

    Attributes:
        source: The compartment that they leave, or None for arrivals from outside.
        target: The compartment that they enter, or None if they leave the system.
        rate: `(p, x, step)`: for each head of the source and unit of time; with no source, the
            arrivals in a unit of time. `x` has the counts as floats.
        noise: `(p)`: the intensity σ of gamma noise. The flow's `dt` becomes a gamma draw of mean
            `dt` and variance σ² `dt`, one for each component of an array.
    """

    source: str | None
    target: str | None
    rate: Function
    noise: Function | None = None

    def __post_init__(self) -> None:
        for end in (self.source, self.target):
            if end is not None and not isinstance(end, str):
                raise TypeError(f"a Flow's source and target must be names or None, got {end!r}")
        if self.source == self.target:
            raise ValueError(
                f"a Flow's source and target must differ, but both are {self.source!r}"
            )
        for name, function in (("rate", self.rate), ("noise", self.noise or self.rate)):
            if not callable(function):
                raise TypeError(f"a Flow's {name} must be a function, got {function!r}")


def as_floats(counts: Arrays) -> Arrays:
    """Give counts as a model's functions see them, so that their products cannot overflow."""
    return {name: count.astype(float) for name, count in counts.items()}


def shape_of_flow(flow: Flow, counts: Arrays) -> tuple[int, ...]:
    """Give the shape of a flow: its source's, or for arrivals its target's."""
    return counts[flow.source or flow.target or ""].shape


def fitted(what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Give a rate or an intensity as floats, if it broadcasts to its flow's shape."""
    array = jnp.asarray(value, float)
    if array.ndim > len(shape) or any(
        own not in (1, wanted) for own, wanted in zip(array.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{what} has shape {array.shape}, but its compartment {shape}")
    return array


def _together(function: Callable[..., Array], u: Arrays, *columns: Arrays) -> Arrays:
    """Apply a function to several flows at once, so that it is compiled once."""
    names = list(columns[0])
    if len(names) < 2:
        return {name: function(u[name], *(column[name] for column in columns)) for name in names}
    flat = function(
        *(
            jnp.concatenate(
                [jnp.broadcast_to(column[name], u[name].shape).ravel() for name in names]
            )
            for column in (u, *columns)
        )
    )
    parts = jnp.split(flat, np.cumsum([u[name].size for name in names])[:-1].tolist())
    return {name: part.reshape(u[name].shape) for name, part in zip(names, parts, strict=True)}


def _gamma_noise(u: Array, shape: Array) -> Array:
    """Draw a gamma variable of mean one. No noise, or no time, gives a shape that is not finite."""
    noisy = (shape > 0) & (shape < jnp.inf)
    ratio = jnp.exp(gamma_log_ratio(*score_and_tail(u), jnp.where(noisy, shape, 1e6)))
    return jnp.where(noisy, ratio, jnp.where(shape >= 0, 1, jnp.nan))


class Substep:
    """The law of the counts after one substep. Counts are -1 once a rate was negative or NaN.

    The noises take the first uniforms, and then the flows in their order.
    """

    def __init__(
        self, flows: Mapping[str, Flow], counted: list[str], p: Any, counts: Arrays, step: Step
    ) -> None:
        self._flows, self._counted, self._counts, self._dt = flows, counted, counts, step.dt
        self._shapes = {name: shape_of_flow(flow, counts) for name, flow in flows.items()}
        x = as_floats(counts)
        self._rates = {
            name: fitted(f"the rate of flow {name!r}", flow.rate(p, x, step), self._shapes[name])
            for name, flow in flows.items()
        }
        self._noises = {
            name: fitted(f"the noise of flow {name!r}", flow.noise(p), self._shapes[name])
            for name, flow in flows.items()
            if flow.noise is not None
        }
        self.dim = sum(math.prod(self._shapes[name]) for name in [*self._noises, *flows])

    def _hazards(self, u: Arrays) -> Arrays:
        shapes = {
            name: jnp.where(sigma >= 0, jnp.where(self._dt > 0, self._dt / sigma**2, 0), jnp.nan)
            for name, sigma in self._noises.items()
        }
        noises = _together(_gamma_noise, u, shapes)
        hazards = {}
        for name, rate in self._rates.items():
            hazard = jnp.where(rate >= 0, rate, jnp.nan) * self._dt * noises.get(name, 1)
            hazards[name] = jnp.where(self._dt > 0, hazard, 0)
        return hazards

    def _chances(self, hazards: list[Array]) -> list[tuple[Array, Array]]:
        """Give each exit's chance among those who took no earlier one, and its complement."""
        hazards = [jnp.minimum(hazard, 1e30) for hazard in hazards]
        total = sum(hazards[1:], hazards[0])
        per_hazard = jnp.where(total == 0, 1, -jnp.expm1(-total) / jnp.where(total == 0, 1, total))
        later, chances = jnp.exp(-total), []
        for hazard in reversed(hazards):  # from the last, so that nothing is subtracted
            own = per_hazard * hazard
            inverse = 1 / jnp.maximum(own + later, 1e-30)
            chances.append((own * inverse, jnp.where(own == 0, 1, later * inverse)))
            later = own + later
        return chances[::-1]

    def _moves(self, u: Arrays, hazards: Arrays) -> Arrays:
        exits: dict[str | None, list[str]] = {}
        for name, flow in self._flows.items():
            exits.setdefault(flow.source, []).append(name)
        arrivals = {name: hazards[name] for name in exits.pop(None, [])}
        moves = _together(lambda *args: poisson_quantile(*args).astype(int), u, arrivals)
        chances = {}
        for names in exits.values():
            chances.update(
                zip(names, self._chances([hazards[name] for name in names]), strict=True)
            )
        left = {source: self._counts[source or ""] for source in exits}
        for row in itertools.zip_longest(*exits.values()):
            sources = {name: self._flows[name].source for name in row if name is not None}
            heads = {name: left[source] for name, source in sources.items()}
            p, q = ({name: chances[name][k] for name in sources} for k in range(2))
            for name, count in _together(binomial_quantile, u, heads, p, q).items():
                moves[name] = jnp.where(heads[name] == 0, 0, count)  # whatever the rate
                left[sources[name]] = heads[name] - moves[name]
        return moves

    def from_uniform(self, u: Array) -> Arrays:
        """Map `u`, of shape (dim,), to the new counts."""
        parts: list[Arrays] = [{}, {}]
        for part, names in zip(parts, (self._noises, self._flows), strict=True):
            for name in names:
                size = math.prod(self._shapes[name])
                part[name], u = u[:size].reshape(self._shapes[name]), u[size:]
        moves, counts = self._moves(parts[1], self._hazards(parts[0])), dict(self._counts)
        for name, flow in self._flows.items():
            if flow.source is not None:
                counts[flow.source] -= moves[name]
            if flow.target is not None:
                counts[flow.target] += (
                    moves[name] if counts[flow.target].ndim else moves[name].sum()
                )
            if name in self._counted:
                counts[name] += moves[name]
        lost = is_lost([*moves.values(), *self._counts.values(), *counts.values()])
        return {name: jnp.where(lost, -1, count) for name, count in counts.items()}


def is_lost(counts: list[Array]) -> Array:
    """Tell whether any count is negative, as after an impossible rate or an overflow."""
    return functools.reduce(operator.or_, (jnp.any(count < 0) for count in counts))
