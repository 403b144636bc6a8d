"""A user's own record of each step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.numerics import blanked, vary_like
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.cloud import Cloud, move_particle_axis, reported
from sqmc_jax.filtering.record import Estimates, Fields, Recording
from sqmc_jax.forms.crossing import whole_step
from sqmc_jax.forms.feynman_kac import FeynmanKac


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Two JAX functions that see the particles of every step. Pass it as a filter's `record`.

    Each returns `(carry, row)`, both pytrees of arrays whose shapes are the same at every step.
    The carry goes on to the next step, and to a run that continues from the result's `state`. The
    rows are stacked as the result's `records`. From a failed step on they are NaN, or -1.

    The particles are the model's states as results show them, on the first axis. Their log-weights
    are normalised, and include the step's own observation.

    Args:
        init: `(particles, log_weights, step)`, at the first step.
        update: `(carry, ancestors, particles, log_weights, step)`, at each other one.
            `ancestors[n]` is the place of particle n's parent in the step before.

    Example:
        The expected sum of the states so far, given the data so far:

        >>> from sqmc_jax import datasets, models, sqmc
        >>> def init(x, log_weights, step):
        ...     return x, jax.numpy.exp(log_weights) @ x
        >>> def update(sums, ancestors, x, log_weights, step):
        ...     return init(sums[ancestors] + x, log_weights, step)
        >>> model, flow = models.local_level(), datasets.nile()
        >>> sqmc(jax.random.key(0), model, flow, 1024, record=Recorder(init, update)).records.shape
        (100,)
    """

    init: Callable[..., tuple[PyTree, PyTree]]
    update: Callable[..., tuple[PyTree, PyTree]]

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function):
                raise TypeError(f"a Recorder's {name} must be a function, got {function!r}")

    def _beside(self, estimates: Estimates) -> Recording:
        return _WithRecords(estimates, self)


class Carried(NamedTuple):
    """A recorder's carry, which is blank until its `init` has run."""

    has_begun: Array
    value: Any


def _as_pair(name: str, found: Any) -> tuple[Any, Any]:
    if not isinstance(found, tuple) or len(found) != 2:
        raise TypeError(f"a Recorder's {name} must return (carry, row), got {type(found).__name__}")
    return jax.tree.map(jnp.asarray, tuple(found))


def _shapes(tree: Any) -> Any:
    return jax.tree.map(jnp.shape, tree)


def _cast(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, own: jnp.asarray(x, own.dtype), tree, like)


@dataclasses.dataclass(frozen=True)
class _WithRecords(Recording):
    """The usual estimates, and a user's records."""

    estimates: Estimates
    recorder: Recorder
    needs_causal = True

    @property
    def is_light(self) -> bool:
        return False

    def _functions(
        self, model: FeynmanKac, cloud: Cloud, ancestors: Array, step: Step
    ) -> tuple[Callable[[], Any], Callable[[Any], Any], Any]:
        """Return `init()` and `update(carry)` at a step, and the types that both are to have."""
        particles = move_particle_axis(reported(model, cloud.particles), -1, 0)
        seen = particles, cloud.log_weights - jnp.log(cloud.total), whole_step(step)

        def init() -> Any:
            return _as_pair("init", self.recorder.init(*seen))

        def update(carry: Any) -> Any:
            return _as_pair("update", self.recorder.update(carry, ancestors, *seen))

        def wider(a: Any, b: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, b.dtype))

        like = jax.eval_shape(init)
        for _ in range(2):  # a carry that has become a float may make a float of the row
            later = jax.eval_shape(update, like[0])
            for name, first, other in zip(("carry", "row"), like, later, strict=True):
                if _shapes(first) != _shapes(other):
                    raise ValueError(
                        f"a Recorder's {name} must keep its shape, but init returns "
                        f"{_shapes(first)} and update returns {_shapes(other)}"
                    )
            like = jax.tree.map(wider, like, later)
        return init, update, like

    def init(self, model: FeynmanKac, cloud: Cloud, step: Step) -> Carried:
        like = self._functions(model, cloud, jnp.arange(len(cloud.weights), dtype=jnp.int32), step)[
            2
        ]
        return Carried(
            jnp.array(False), jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like[0])
        )

    def resume(self, blank: Carried, carry: Any) -> Carried:
        if not isinstance(carry, Carried):
            return blank
        if _shapes(carry) != _shapes(blank):
            raise ValueError(
                f"state holds a Recorder's carry of shape {_shapes(carry.value)}, but this one's "
                f"is {_shapes(blank.value)}"
            )
        return _cast(carry, blank)

    def update(
        self, model: FeynmanKac, carry: Carried, cloud: Cloud, ancestors: Array, step: Step
    ) -> tuple[Carried, Fields]:
        init, update, like = self._functions(model, cloud, ancestors, step)
        value, row = lax.cond(
            carry.has_begun,
            lambda: vary_like(_cast(update(carry.value), like), cloud),
            lambda: vary_like(_cast(init(), like), cloud),
        )
        fields = self.estimates.update(model, None, cloud, ancestors, step)[1]
        return Carried(jnp.ones_like(carry.has_begun), value), fields | {"records": row}

    def finish(self, rows: Fields, running: Array) -> Fields:
        others = {name: series for name, series in rows.items() if name != "records"}
        records = jax.vmap(blanked)(~running, rows["records"])
        return self.estimates.finish(others, running) | {"records": records}
