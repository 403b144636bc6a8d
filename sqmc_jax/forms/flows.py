"""Flows between compartments, and one Euler-multinomial substep of them.

The flows out of a compartment compete: with hazards h_j over the substep and H their sum, each
head leaves by flow j with chance (1 - exp(-H)) h_j / H. The counts are drawn flow by flow, as
binomials of those still there.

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

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.numerics import vary_like
from sqmc_jax._support.packing import each_alike, map_alike, pack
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
    return map_alike(lambda count: count.astype(float), counts)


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


def _in_turn(
    draw: Callable[..., tuple[Any, Array]], carry: Any, rows: dict[str, tuple[Any, ...]]
) -> Arrays:
    """Apply `draw(carry, *row) -> (carry, result)` to each flow's row, uniforms first.

    Flows of one shape share a loop, so that the quantile is compiled once and not for each.
    """
    results = {}
    for shape in dict.fromkeys(row[0].shape for row in rows.values()):
        names = [name for name, row in rows.items() if row[0].shape == shape]
        if len(names) == 1:
            results[names[0]] = draw(jnp.broadcast_to(carry, shape), *rows[names[0]])[1]
            continue
        columns = [
            jnp.stack([jnp.broadcast_to(x, shape) for x in column])
            for column in zip(*(rows[name] for name in names), strict=True)
        ]
        start = vary_like(jnp.broadcast_to(carry, shape), columns)
        stacked = lax.scan(lambda carry, row: draw(carry, *row), start, columns)[1]
        results.update(zip(names, jnp.unstack(stacked), strict=True))
    return results


def _arrivals(carry: Array, u: Array, mean: Array) -> tuple[Array, Array]:
    return carry, poisson_quantile(u, mean).astype(int)


def _exits(left: Array, u: Array, p: Array, q: Array, heads: Array) -> tuple[Array, Array]:
    """Draw from `heads` for a compartment's first exit, and from those `left` where that is -1."""
    left = jnp.where(heads < 0, left, heads)
    count = jnp.where(left == 0, 0, binomial_quantile(u, left, p, q))  # none, whatever the rate
    return left - count, count


def _gamma_noise(carry: Array, u: Array, shape: Array) -> tuple[Array, Array]:
    """Draw a gamma variable of mean one. No noise, or no time, gives a shape that is not finite."""
    noisy = (shape > 0) & (shape < jnp.inf)
    ratio = jnp.exp(gamma_log_ratio(*score_and_tail(u), jnp.where(noisy, shape, 1e6)))
    return carry, jnp.where(noisy, ratio, jnp.where(shape >= 0, 1, jnp.nan))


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
        def shape_of_noise(sigma: Array) -> Array:
            return jnp.where(sigma >= 0, jnp.where(self._dt > 0, self._dt / sigma**2, 0), jnp.nan)

        def hazard(rate: Array, noise: Any) -> Array:
            valid = jnp.where(rate >= 0, rate, jnp.nan)
            return jnp.where(self._dt > 0, valid * self._dt * (1 if noise is None else noise), 0)

        shapes = each_alike(shape_of_noise, {name: (x,) for name, x in self._noises.items()})
        noises = _in_turn(_gamma_noise, 0, {name: (u[name], shapes[name]) for name in shapes})
        return each_alike(hazard, {name: (x, noises.get(name)) for name, x in self._rates.items()})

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
        arrivals = {name: (u[name], hazards[name]) for name in exits.pop(None, [])}
        rivals = {source: ([hazards[name] for name in names],) for source, names in exits.items()}
        rows = {}
        for source, chances in each_alike(self._chances, rivals).items():
            for name, (p, q) in zip(names := exits[source], chances, strict=True):
                heads = self._counts[source or ""] if name == names[0] else -1
                rows[name] = u[name], p, q, jnp.asarray(heads, int)
        return _in_turn(_arrivals, 0, arrivals) | _in_turn(_exits, jnp.zeros((), int), rows)

    def from_uniform(self, u: Array) -> Arrays:
        """Map `u`, of shape (dim,), to the new counts."""
        shapes = [self._shapes[name] for name in [*self._noises, *self._flows]]
        parts, n_noises = _divided(u, shapes), len(self._noises)
        hazards = self._hazards(dict(zip(self._noises, parts, strict=False)))
        moves = self._moves(dict(zip(self._flows, parts[n_noises:], strict=True)), hazards)
        changes: dict[str, Any] = {name: (count, [], []) for name, count in self._counts.items()}
        for name, flow in self._flows.items():
            if flow.source is not None:
                changes[flow.source][2].append(moves[name])
            if flow.target is not None:
                pooled = self._counts[flow.target].ndim < moves[name].ndim
                changes[flow.target][1].append(moves[name].sum() if pooled else moves[name])
            if name in self._counted:
                changes[name][1].append(moves[name])
        counts = each_alike(_changed, changes)
        lost = is_lost([pack(list(moves.values())), pack(self._counts), pack(counts)])
        return map_alike(lambda count: jnp.where(lost, -1, count), counts)


def _divided(u: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Cut a vector into arrays of these shapes."""
    parts, begin = list[Array](), 0
    for shape, run in itertools.groupby(shapes):
        count = len(list(run))
        end = begin + count * math.prod(shape)
        parts += jnp.unstack(u[begin:end].reshape(count, *shape))
        begin = end
    return parts


def _changed(count: Array, gains: list[Array], losses: list[Array]) -> Array:
    return functools.reduce(operator.sub, losses, sum(gains, count))


def is_lost(counts: Any) -> Array:
    """Tell whether any count is negative, as after an impossible rate or an overflow."""
    return functools.reduce(operator.or_, (jnp.any(count < 0) for count in jax.tree.leaves(counts)))
