"""What the models that cross each interval in substeps share.

One move takes uniforms for every substep, yet two things keep SQMC's gain as their number grows.
The next move depends on the end point alone, so only that is ordered (Λ). And the construction
turns each uniform's normal scores across the substeps, so the first uniforms decide the totals.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sqmc_jax._support.checks import check_count, check_option
from sqmc_jax._support.numerics import graft, vary_like
from sqmc_jax._support.packing import map_alike, pack, unpack
from sqmc_jax.data.steps import Step, as_interval, inputs_within
from sqmc_jax.forms.feynman_kac import Function, Model
from sqmc_jax.qmc.brownian import CONSTRUCTIONS


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SubstepModel(Model):
    """A model that starts at `start_time` and moves before its first observation."""

    n_substeps: int = 1
    construction: str = "bridge"
    accumulators: tuple[str, ...] = ()
    reduce: Function | None = None
    gradient: str = "auto"

    def _check_substeps(self, gradients: tuple[str, ...] = ("auto", "pathwise")) -> None:
        self._check_functions("initial", "reduce")
        object.__setattr__(self, "n_substeps", check_count("n_substeps", self.n_substeps))
        check_option("construction", self.construction, CONSTRUCTIONS)
        check_option("gradient", self.gradient, gradients)
        names: Any = self.accumulators
        names = (names,) if isinstance(names, str) else names
        if not isinstance(names, tuple | list | set) or not all(isinstance(x, str) for x in names):
            raise TypeError(f"accumulators must be a tuple of names, got {names!r}")
        object.__setattr__(self, "accumulators", tuple(sorted(set(names))))

    def _emptied(self, x: Any) -> Any:
        """Set the accumulators to zero."""
        if not self.accumulators:
            return x
        known = list(x) if isinstance(x, Mapping) else []
        if unknown := [name for name in self.accumulators if name not in known]:
            found = f"the state's entries are {known}" if known else "the state is not a dict"
            raise ValueError(f"accumulators names {unknown}, but {found}")
        return {**x, **{name: jax.tree.map(jnp.zeros_like, x[name]) for name in self.accumulators}}

    def _reduced(self, p: Any, x: Any) -> Any:
        """Give what the next interval depends on."""
        if self.reduce is not None:
            return self.reduce(p, x)
        if not self.accumulators:
            return x
        return {name: value for name, value in x.items() if name not in self.accumulators} or 0.0


def _start_of(step: Step, index: Any, n_substeps: int) -> Array:
    """Give a substep's start: exact for the first, and for any that is a whole number."""
    start, count = as_interval(step).start, n_substeps + 0 * step.dt  # or XLA multiplies by 1 / n
    time = start + index * step.dt / count
    rounding = 2 * jnp.finfo(time.dtype).eps * jnp.maximum(jnp.abs(start), jnp.abs(step.time))
    is_whole = jnp.abs(time - jnp.round(time)) <= jnp.minimum(rounding, step.dt / count / 4)
    return graft(jnp.where(is_whole & (index > 0), jnp.round(time), time), time)


def substep_of(step: Step, index: Any, n_substeps: int) -> Step:
    """Give a substep: its start, its length, and the inputs at its start."""
    time, dt = _start_of(step, index, n_substeps), step.dt / n_substeps
    return Step(step.t, step.y, inputs_within(step, index), time, dt, step.level)


def unless_idle(step: Step, moved: Any, x: Any) -> Any:
    """Give the moved state, or the old one if no time passes in the step."""
    idle = as_interval(step).idle

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(idle, old, new).astype(new.dtype)

    return map_alike(choose, moved, x, kind=jnp.integer)


def whole_step(step: Step) -> Step:
    """Give the step as an observation sees it."""
    return Step(*step[: len(Step._fields)])


def cross(
    advance: Callable[[Any, Array, Step], tuple[Any, Any]],
    start: Any,
    noise: Array,
    step: Step,
    p: Any,
) -> tuple[Any, Any]:
    """Take a substep for each row of noise, as `advance(carry, row, substep) -> (carry, kept)`.

    It is a loop, so the program does not grow with their number. Only counts are packed, as the
    search for jumps could not tell floats apart in a stack.
    """

    def turn(carry: Any, at: tuple[Array, Array]) -> tuple[Any, Any]:
        carry, kept = advance(unpack(carry), at[1], substep_of(step, at[0], len(noise)))
        return pack(carry, jnp.integer), kept

    start = vary_like(pack(start, jnp.integer), (p, start, noise, step))
    end, kept = lax.scan(turn, start, (jnp.arange(len(noise), dtype=jnp.int32), noise))
    return unpack(end), kept
