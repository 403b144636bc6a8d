"""Compartment models: counts of individuals, and the flows between them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import forbid, is_concrete, note
from sqmc_jax._support.numerics import is_float
from sqmc_jax._support.packing import pack
from sqmc_jax.data.steps import Step
from sqmc_jax.dist.composite import FromUniforms, NoDensityError, as_sampler, is_law
from sqmc_jax.forms.feynman_kac import FeynmanKac, Function, Structure
from sqmc_jax.forms.flows import Arrays, Flow, Substep, as_floats, is_lost, shape_of_flow
from sqmc_jax.forms.magnitudes import LARGE_COUNT
from sqmc_jax.forms.process import Process
from sqmc_jax.forms.substeps import SubstepModel, substep_of


class _Flows(Mapping[str, Flow]):
    """Flows by name that cannot change, so that they can be a static part of a model."""

    def __init__(self, flows: Mapping[str, Flow]) -> None:
        self._flows = dict(flows)

    def __getitem__(self, name: str) -> Flow:
        return self._flows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._flows)

    def __len__(self) -> int:
        return len(self._flows)

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __or__(self, other: Mapping[str, Flow]) -> dict[str, Flow]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self._flows)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CompartmentModel(SubstepModel):
    """Counts that move by competing flows. It starts at `start_time` and moves before `y[0]`.

    The state is a dict of integer counts, each a number or an array. The model's functions get
    them as floats. The other attributes are those of `ProcessModel`.

    Attributes:
        initial: `(p, step)`: the counts at `start_time`, or their law.
        flows: A dict of `Flow` by name. SQMC does best if those that matter most come first.
        observation: `(p, x, step)`: the law of Y_t. It needs only a density.
        accumulators: Flows to count. Each adds an entry to the state under its own name: its
            count since the last observation. A compartment named here is emptied instead.

    Example:
        >>> from sqmc_jax import dist, sqmc
        >>> model = CompartmentModel(
        ...     initial=lambda p, step: {"ill": 100},
        ...     flows={"recovery": Flow("ill", None, lambda p, x, step: 0.5)},
        ...     observation=lambda p, x, step: dist.Poisson(x["recovery"]),
        ...     accumulators=("recovery",),
        ... )
        >>> round(float(sqmc(jax.random.key(0), model, 1, 1024).mean["recovery"][0]))
        39
    """

    initial: Function
    flows: Mapping[str, Flow]
    observation: Function

    def __post_init__(self) -> None:
        self._check_functions("observation", "")
        self._check_substeps()
        if not isinstance(self.flows, Mapping) or not self.flows:
            raise TypeError(
                f"flows must be a dict of at least one Flow by name, got {self.flows!r}"
            )
        for name, flow in self.flows.items():
            if not isinstance(name, str) or not isinstance(flow, Flow):
                raise TypeError(f"flows[{name!r}] must be a Flow, got {type(flow).__name__}")
        for name in self.flows:
            if name in self.accumulators and any(
                name in (f.source, f.target) for f in self.flows.values()
            ):
                raise ValueError(f"the accumulator {name!r} names both a flow and a compartment")
        object.__setattr__(self, "flows", _Flows(self.flows))

    def _form(self) -> FeynmanKac:
        return _Compartments(self).form()


def _is_fractional(xp: Any, count: Any) -> Any:
    """Tell whether a float is further from a whole number than float32's rounding explains."""
    return ~(xp.abs(count - xp.round(count)) <= xp.minimum(5e-7 * xp.abs(count), 0.01))


def _as_count(name: str, value: Any) -> Array:
    """Give a starting count as integers: -1 if it is none, where that cannot be known now."""
    xp, real = (np, np.float64) if is_concrete(value) else (jnp, float)
    value, what = xp.asarray(value), f"the starting count of {name!r}"
    size, limit = value.astype(real), float(jnp.iinfo(jnp.result_type(int)).max)
    forbid(f"{what} must not be negative", lambda _, x: x < 0, size)
    forbid(f"{what} must be a whole number, not fractional: use jnp.round", _is_fractional, size)
    forbid(f"{what} needs float64 (jax_enable_x64)", lambda _, x: x >= limit, size)
    if not is_float(value):
        return jnp.asarray(value, int)
    note(LARGE_COUNT, lambda: (value.dtype == np.float32) & (size >= 2**24))
    whole = ~_is_fractional(xp, size) & (size < limit)
    return jnp.asarray(xp.where(whole, xp.round(size), -1).astype(int))


class _Compartments(Process):
    @property
    def counted(self) -> list[str]:
        return [name for name in self.model.accumulators if name in self.model.flows]

    def _as_state(self, given: Any) -> Arrays:
        if not isinstance(given, Mapping):
            raise TypeError(f"initial must give a dict of counts, got {type(given).__name__}")
        counts = {name: _as_count(name, value) for name, value in given.items()}
        for name, flow in self.model.flows.items():
            for end in (flow.source, flow.target):
                if end is not None and end not in counts:
                    raise ValueError(
                        f"flow {name!r} has unknown compartment {end!r}; there are {list(counts)}"
                    )
            shape = shape_of_flow(flow, counts)
            if flow.target is not None and counts[flow.target].shape not in ((), shape):
                raise ValueError(
                    f"flow {name!r} cannot go from shape {shape} to {counts[flow.target].shape}"
                )
        if unknown := [x for x in self.model.accumulators if x not in [*counts, *self.counted]]:
            raise ValueError(
                f"accumulators names {unknown}, but the flows are {list(self.model.flows)} and the "
                f"compartments {list(counts)}"
            )
        shapes = {name: shape_of_flow(self.model.flows[name], counts) for name in self.counted}
        return counts | {name: jnp.zeros(shape, int) for name, shape in shapes.items()}

    def first_law(self, p: Any, step: Step) -> Any:
        given = self.model.initial(p, step)
        if not any(map(is_law, jax.tree.leaves(given, is_leaf=is_law))):
            return FromUniforms(lambda u: self._as_state(given), 0)  # Python's integers stay exact
        law = as_sampler("initial", given)
        return FromUniforms(lambda u: self._as_state(law.from_uniform(u)), law.dim)

    def substep_law(self, p: Any, x: Arrays, step: Step) -> Substep:
        return Substep(self.model.flows, self.counted, p, x, step)

    def _settled(self, p: Any, x: Arrays, step: Step) -> tuple[Arrays, int]:
        return x, self.substep_law(p, x, self._first_substep(step)).dim

    def observed_law(self, p: Any, x: Arrays, step: Step) -> Any:
        return super().observed_law(p, as_floats(x), step)

    def reduce(self, p: Any, x: Arrays) -> Any:
        return super().reduce(p, as_floats(x))

    def nan_if_lost(self, x: Arrays) -> Array:
        return jnp.where(is_lost(pack(x)), jnp.nan, jnp.zeros(()))

    def structure(self) -> Structure:
        return super().structure()._replace(is_lost=is_lost)

    def log_density(self, p: Any, x_prev: Any, x: Any, step: Step) -> Array:
        raise NoDensityError("a compartment model has no transition density")

    def check(self, p: Any, x: Arrays, steps: Step) -> None:
        """Refuse a negative noise, or a rate that is ever negative whatever the state."""
        unknown = {name: jnp.full(count.shape, jnp.nan) for name, count in x.items()}
        n_substeps = self.model.n_substeps
        for name, flow in self.model.flows.items():

            def rate(step: Step, index: Array, flow: Flow = flow) -> Array:
                substep = substep_of(step, index, n_substeps)
                return jnp.asarray(flow.rate(p, unknown, substep), float)

            rates = jax.vmap(jax.vmap(rate, (None, 0)), (0, None))(steps, jnp.arange(n_substeps))
            forbid(f"the rate of flow {name!r} must not be negative", lambda _, x: x < 0, rates)
            if flow.noise is not None:
                message = f"the noise of flow {name!r} must not be negative"
                forbid(message, lambda _, x: x < 0, flow.noise(p))
        total = sum(jnp.sum(count.astype(float)) for count in x.values())
        limit = float(jnp.iinfo(jnp.result_type(int)).max)
        message = "a population this large needs float64 (jax_enable_x64)"
        forbid(message, lambda _, n: n >= limit, total)
