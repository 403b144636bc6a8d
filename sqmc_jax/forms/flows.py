"""Flows between compartments, and the part of a substep that makes them."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import check_count
from sqmc_jax._support.numerics import is_float
from sqmc_jax._support.packing import in_stacks
from sqmc_jax.data.steps import Step
from sqmc_jax.forms.feynman_kac import Function
from sqmc_jax.forms.individuals import Arrays, Moves, as_floats, by_stage, fitted, shown
from sqmc_jax.forms.routes import Route, read_indices, route_of
from sqmc_jax.kernels.flows import Draw, Flows, Row
from sqmc_jax.kernels.normal import normal_scores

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
        rate: `(p, x, step)`: for each individual of the source and unit of time; with no source,
            the arrivals in a unit of time. `x` has the counts as floats.
        noise: `(p)`: the intensity σ of gamma noise. The flow's `dt` becomes a gamma draw of mean
            `dt` and variance σ² `dt`, one for each component of an array.
        stages: The wait for this flow is Erlang: so many stages, each at so many times the rate.
            The source's other exits act on every stage.
        to: Where each component of the source goes in the target, which may be the source itself:
            an array of indices, or `(p, x, step)` giving shares of shape `source + target`.

    Example:
        >>> Flow("I", "R", rate=lambda p, x, step: p["recovery"]).target
        'R'
    """

    source: str | None
    target: str | None
    rate: Function
    noise: Function | None = None
    stages: int = 1
    to: PyTree = None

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
    """Return the shapes of the source and the target of a flow or an event, or None for outside."""
    for end in (move.source, move.target):
        if end is not None and end not in state:
            raise ValueError(
                f"{what} has unknown compartment {end!r}; there are {list(shown(state))}"
            )
        if end is not None and is_float(state[end]):
            raise ValueError(
                f"{what} cannot move individuals of {end!r}, which has a real value in updates"
            )
    return [None if end is None else state[end].shape for end in (move.source, move.target)]


class Flowing:
    """The part of a substep that moves individuals. Counts are -1 once a rate was negative or NaN.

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
            rate = fitted(f"the rate of {what}", flow.rate(p, x, step), shape)
            self._rates[name] = rate * flow.stages if flow.stages > 1 else rate
            if flow.noise is not None:
                self._noises[name] = fitted(f"the noise of {what}", flow.noise(p), shape)
        self._by_stage: dict[str | None, list[Any]] = {
            f.source: by_stage(state, f.source) if f.source else [None] for f in flows.values()
        }
        self._channels = [
            (name, k) for name, f in flows.items() for k in range(len(self._by_stage[f.source]))
        ]
        self._shapes = [
            self.routes[x].shape for x in [*self._noises, *(x for x, _ in self._channels)]
        ]
        self.dim = sum(map(math.prod, self._shapes)) + sum(
            route.dim * self._n_routed(name) for name, route in self.routes.items()
        )

    def _n_routed(self, name: str) -> int:
        """Return the stages that a flow keeps apart: all, if it stays within a compartment."""
        flow = self._flows[name]
        return (
            len(self._by_stage[flow.source])
            if flow.source == flow.target and flow.stages == 1
            else 1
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

    def _counts(self, z: Array) -> dict[Channel, Array]:
        """Draw them from their normal scores, in one call for all the flows of a shape."""
        scores = dict(zip([*self._noises, *self._channels], _divided(z, self._shapes), strict=True))
        counts = {}
        for shape in dict.fromkeys(self._shapes):
            own = {key: x for key, x in scores.items() if x.shape == shape}
            counts.update(self._draw(own))
        return counts

    def _draw(self, scores: dict[Any, Array]) -> dict[Channel, Array]:
        operands = [jnp.stack(list(scores.values())), jnp.asarray(self._dt, float)[None]]

        def rows_of(arrays: dict[Any, Array]) -> dict[Any, Row]:
            rows = {}
            for names, stack in in_stacks(arrays):
                rows.update({name: (len(operands), k) for k, name in enumerate(names)})
                operands.append(stack)
            return rows

        channels = [x for x in self._channels if x in scores]
        flows = {name: self._flows[name] for name, _ in channels}
        sigmas = rows_of({name: x for name, x in self._noises.items() if name in flows})
        rates = rows_of({name: self._rates[name] for name in flows})
        ends = sorted({(flows[name].source, k) for name, k in channels if flows[name].source})
        sources = rows_of({(name, k): self._by_stage[name][k] for name, k in ends})
        places = {key: k for k, key in enumerate(scores)}
        draws = {
            (name, k): Draw(
                places[name, k], rates[name], sources.get((flows[name].source, k)), places.get(name)
            )
            for name, k in channels
        }
        channels.sort(key=lambda channel: draws[channel].source or ())
        kernel = Flows(
            tuple(sigmas[x] for x in scores if x in sigmas), tuple(draws[x] for x in channels)
        )
        return dict(zip(channels, jnp.unstack(kernel(*operands)[0]), strict=True))

    def _leaving(self, name: str, counts: dict[Channel, Array], moves: Moves) -> list[Array]:
        """Take a flow's individuals out of their stages. Return those that go on to its target."""
        flow = self._flows[name]
        own = [moves.watch(counts[name, k]) for k in range(len(self._by_stage[flow.source]))]
        for stage, count in enumerate(own) if flow.source else ():
            moves.take(flow.source or "", count, stage)
            if stage < flow.stages - 1:
                moves.add(flow.source or "", count, stage + 1)
        own = own[flow.stages - 1 :]
        return own if self._n_routed(name) > 1 else [sum(own[1:], own[0])]

    def __call__(self, u: Array, state: Arrays) -> Arrays:
        used, moves = sum(map(math.prod, self._shapes)), Moves(state)
        counts = self._counts(normal_scores(u[:used]))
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
