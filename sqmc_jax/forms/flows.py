"""Flows between compartments, and one Euler-multinomial substep of them.

The flows out of a compartment compete: with hazards h_j over the substep and H their sum, each
head leaves by flow j with chance (1 - exp(-H)) h_j / H. The counts are drawn flow by flow, as
binomials of those still there.

References:
    Bretó, He, Ionides and King (2009), Time series analysis via mechanistic models.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import check_count
from sqmc_jax._support.numerics import is_float, vary_like
from sqmc_jax._support.packing import each_alike
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.count_quantiles import poisson_quantile
from sqmc_jax.dist.gamma_quantiles import gamma_log_ratio
from sqmc_jax.dist.multinomial import exit_chances, take_from
from sqmc_jax.dist.normal_quantile import score_and_tail
from sqmc_jax.forms.feynman_kac import Function
from sqmc_jax.forms.heads import Arrays, Moves, as_floats, by_stage, fitted, shown
from sqmc_jax.forms.routes import Route, read_indices, route_of

Channel = tuple[str, int]  # a flow, out of one stage of its source


def check_ends(what: str, source: Any, target: Any, *, may_loop: bool = False) -> None:
    """Refuse a source and a target that nothing could move between."""
    for end in (source, target):
        if end is not None and not isinstance(end, str):
            raise TypeError(f"{what}'s source and target must be names or None, got {end!r}")
    if source == target and not may_loop:
        raise ValueError(f"{what}'s source and target must differ, but both are {source!r}")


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
        stages: The wait for this flow is Erlang: so many stages, each at so many times the rate.
            The source's other exits act on every stage.
        to: Where each component of the source goes in the target, which may be the source itself:
            an array of indices, or `(p, x, step)` giving shares of shape `source + target`.
    """

    source: str | None
    target: str | None
    rate: Function
    noise: Function | None = None
    stages: int = 1
    to: Any = None

    def __post_init__(self) -> None:
        if self.to is not None and self.target is None:
            raise ValueError("a Flow with `to` needs a target")
        check_ends("a Flow", self.source, self.target, may_loop=self.to is not None)
        object.__setattr__(self, "stages", check_count("a Flow's stages", self.stages))
        if self.source is None and self.stages > 1:
            raise ValueError("a Flow with stages needs a source, in which to wait")
        if self.to is not None and not callable(self.to):
            object.__setattr__(self, "to", read_indices(self.to))
        for name, function in (("rate", self.rate), ("noise", self.noise or self.rate)):
            if not callable(function):
                raise TypeError(f"a Flow's {name} must be a function, got {function!r}")


def shapes_of_ends(what: str, move: Any, state: Arrays) -> list[Any]:
    """Give the shapes of the source and the target of a flow or an event, or None for outside."""
    for end in (move.source, move.target):
        if end is not None and end not in state:
            raise ValueError(
                f"{what} has unknown compartment {end!r}; there are {list(shown(state))}"
            )
        if end is not None and is_float(state[end]):
            raise ValueError(
                f"{what} cannot move heads of {end!r}, which has a real value in updates"
            )
    return [None if end is None else state[end].shape for end in (move.source, move.target)]


def _in_turn(
    draw: Callable[..., tuple[Any, Array]], carry: Any, rows: dict[Any, tuple[Any, ...]]
) -> dict[Any, Array]:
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
    return take_from(jnp.where(heads < 0, left, heads), u, p, q)


def _gamma_noise(carry: Array, u: Array, shape: Array) -> tuple[Array, Array]:
    """Draw a gamma variable of mean one. No noise, or no time, gives a shape that is not finite."""
    noisy = (shape > 0) & (shape < jnp.inf)
    ratio = jnp.exp(gamma_log_ratio(*score_and_tail(u), jnp.where(noisy, shape, 1e6)))
    return carry, jnp.where(noisy, ratio, jnp.where(shape >= 0, 1, jnp.nan))


class Flowing:
    """The part of a substep that moves heads. Counts are -1 once a rate was negative or NaN.

    The noises take the first uniforms, then the flows in their order, and last any shares.
    """

    def __init__(
        self, flows: Mapping[str, Flow], counted: Any, p: Any, state: Arrays, step: Step
    ) -> None:
        self._flows, self._counted, self._dt, x = flows, counted, step.dt, as_floats(state)
        self.routes: dict[str, Route] = {}
        self._rates, self._noises = Arrays(), Arrays()
        for name, flow in flows.items():
            ends = shapes_of_ends(what := f"flow {name!r}", flow, state)
            self.routes[name] = route_of(what, flow.to, ends[0], ends[1], lambda f: f(p, x, step))
            shape = self.routes[name].shape
            self._rates[name] = fitted(f"the rate of {what}", flow.rate(p, x, step), shape)
            if flow.noise is not None:
                self._noises[name] = fitted(f"the noise of {what}", flow.noise(p), shape)
        self._heads = {
            f.source: by_stage(state, f.source) if f.source else [None] for f in flows.values()
        }
        self._channels = [
            (name, k) for name, f in flows.items() for k in range(len(self._heads[f.source]))
        ]
        self._shapes = [
            self.routes[x].shape for x in [*self._noises, *(x for x, _ in self._channels)]
        ]
        self.dim = sum(map(math.prod, self._shapes)) + sum(
            route.dim * self._n_routed(name) for name, route in self.routes.items()
        )

    def _n_routed(self, name: str) -> int:
        """Give the stages that a flow keeps apart: all, if it moves heads within a compartment."""
        flow = self._flows[name]
        return (
            len(self._heads[flow.source]) if flow.source == flow.target and flow.stages == 1 else 1
        )

    def faults(self) -> dict[str, Array]:
        """Tell what is wrong with the model's values, as far as they are not NaN."""
        found = {
            f"the rate of flow {x!r} must not be negative": r < 0 for x, r in self._rates.items()
        }
        found |= {
            f"the noise of flow {x!r} must not be negative": s < 0 for x, s in self._noises.items()
        }
        for name, route in self.routes.items():
            faults = route.faults()
            found |= {f"the shares of flow {name!r} {fault}": x for fault, x in faults.items()}
        return found

    def _hazards(self, u: Arrays) -> Arrays:
        def shape_of_noise(sigma: Array) -> Array:
            return jnp.where(sigma >= 0, jnp.where(self._dt > 0, self._dt / sigma**2, 0), jnp.nan)

        def hazard(rate: Array, noise: Any) -> Array:
            valid = jnp.where(rate >= 0, rate, jnp.nan)
            return jnp.where(self._dt > 0, valid * self._dt * (1 if noise is None else noise), 0)

        shapes = each_alike(shape_of_noise, {name: (x,) for name, x in self._noises.items()})
        noises = _in_turn(_gamma_noise, 0, {name: (u[name], shapes[name]) for name in shapes})
        rates = {
            x: r * k if (k := self._flows[x].stages) > 1 else r for x, r in self._rates.items()
        }
        return each_alike(hazard, {name: (rate, noises.get(name)) for name, rate in rates.items()})

    def _counts(self, u: dict[Channel, Array], hazards: Arrays) -> dict[Channel, Array]:
        exits: dict[str | None, list[str]] = {}
        for name, flow in self._flows.items():
            exits.setdefault(flow.source, []).append(name)
        arrivals = {(name, 0): (u[name, 0], hazards[name]) for name in exits.pop(None, [])}
        rivals = {source: ([hazards[name] for name in names],) for source, names in exits.items()}
        rows = {}
        for source, chances in each_alike(exit_chances, rivals).items():
            for stage, heads in enumerate(self._heads[source]):
                for name, (p, q) in zip(names := exits[source], chances, strict=True):
                    first = jnp.asarray(heads if name == names[0] else -1, int)
                    rows[name, stage] = u[name, stage], p, q, first
        return _in_turn(_arrivals, 0, arrivals) | _in_turn(_exits, jnp.zeros((), int), rows)

    def _leaving(self, name: str, counts: dict[Channel, Array], moves: Moves) -> list[Array]:
        """Take a flow's heads out of their stages. Give those that go on to its target."""
        flow = self._flows[name]
        own = [moves.watch(counts[name, k]) for k in range(len(self._heads[flow.source]))]
        for stage, count in enumerate(own) if flow.source else ():
            moves.take(flow.source or "", count, stage)
            if stage < flow.stages - 1:
                moves.add(flow.source or "", count, stage + 1)
        own = own[flow.stages - 1 :]
        return own if self._n_routed(name) > 1 else [sum(own[1:], own[0])]

    def __call__(self, u: Array, state: Arrays) -> Arrays:
        parts, n_noises, moves = _divided(u, self._shapes), len(self._noises), Moves(state)
        hazards = self._hazards(dict(zip(self._noises, parts, strict=False)))
        counts = self._counts(dict(zip(self._channels, parts[n_noises:], strict=True)), hazards)
        used = sum(map(math.prod, self._shapes))
        for name, flow in self._flows.items():
            for stage, count in enumerate(self._leaving(name, counts, moves)):
                if name in self._counted:
                    moves.add(name, count)
                if flow.target is not None:
                    route = self.routes[name]
                    if route.dim:
                        count, used = (
                            moves.watch(route(count, u[used : used + route.dim])),
                            used + route.dim,
                        )
                        moves.add(flow.target, count, stage)
                    else:
                        moves.add(flow.target, route(count, np.zeros(0)), stage)  # type: ignore[arg-type]
        return moves.made()


def _divided(u: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Cut a vector into arrays of these shapes."""
    parts, begin = list[Array](), 0
    for shape, run in itertools.groupby(shapes):
        count = len(list(run))
        end = begin + count * math.prod(shape)
        parts += jnp.unstack(u[begin:end].reshape(count, *shape))
        begin = end
    return parts
