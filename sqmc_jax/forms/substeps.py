"""What the models that cross each interval in substeps share.

One move takes uniforms for every substep, yet two things keep SQMC's gain as their number grows.
The next move depends on the end point alone, so only that is ordered (Λ). And the construction
turns each uniform's normal scores across the substeps, so the first uniforms decide the totals.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sqmc_jax._support.aliases import PyTree
from sqmc_jax._support.checks import check_count, check_option
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.steps import Step, as_interval
from sqmc_jax.forms.crossing import EqualSubsteps, SlottedSubsteps, Substeps, never_idle
from sqmc_jax.forms.feynman_kac import Function, Model
from sqmc_jax.forms.fields import Frozen, frozen
from sqmc_jax.qmc.brownian import CONSTRUCTIONS


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SubstepModel(Model):
    """A model that starts at `start_time` and moves before its first observation."""

    n_substeps: int = 1
    construction: str = "bridge"
    accumulators: PyTree = ()
    reduce: Function | None = None
    gradient: str = "auto"

    def _check_substeps(self, gradients: tuple[str, ...] = ("auto", "pathwise")) -> None:
        self._check_functions("initial", "reduce")
        object.__setattr__(self, "n_substeps", check_count("n_substeps", self.n_substeps))
        check_option("construction", self.construction, CONSTRUCTIONS)
        check_option("gradient", self.gradient, gradients)
        object.__setattr__(self, "accumulators", self._read_accumulators(self.accumulators))

    def _read_accumulators(self, names: Any) -> Any:
        names = (names,) if isinstance(names, str) else names
        if not isinstance(names, tuple | list | set) or not all(isinstance(x, str) for x in names):
            raise TypeError(f"accumulators must be a tuple of names, got {names!r}")
        return tuple(sorted(set(names)))

    def _substeps(self, step: Step) -> Substeps:
        """Cut an interval."""
        return EqualSubsteps(step, self.n_substeps, self.construction)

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
        """Return what the next interval depends on."""
        if self.reduce is not None:
            return self.reduce(p, x)
        if not self.accumulators:
            return x
        return {name: value for name, value in x.items() if name not in self.accumulators} or 0.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ScheduledModel(SubstepModel):
    """One whose substeps and accumulators may follow the data, and that shows derived values."""

    max_dt: float | None = None
    derived: Mapping[str, Function] = Frozen({})

    def _check_schedule(self) -> None:
        self._check_substeps()
        object.__setattr__(self, "derived", frozen("derived", self.derived, "a function", callable))
        if self.max_dt is None:
            return
        if not isinstance(self.max_dt, numbers.Real) or not 0 < float(self.max_dt) < math.inf:
            raise ValueError(f"max_dt must be a positive number of time units, got {self.max_dt!r}")
        if self.n_substeps != 1:
            raise ValueError("max_dt takes the place of n_substeps, so give just one of them")
        object.__setattr__(self, "max_dt", float(self.max_dt))

    def _read_accumulators(self, names: Any) -> Any:
        if not isinstance(names, Mapping):
            return super()._read_accumulators(names)
        return frozen(
            "accumulators", names, "a column's name", lambda x: isinstance(x, str | int | None)
        )

    @property
    def _ties(self) -> dict[str, Any]:
        """By accumulator, the column after whose observation it is emptied."""
        pairs = self.accumulators.items() if isinstance(self.accumulators, Mapping) else ()
        return {name: column for name, column in pairs if column is not None}

    def _schedule(self) -> Schedule:
        return Schedule(self.max_dt, (), tuple(dict.fromkeys(self._ties.values())))

    def _substeps(self, step: Step) -> Substeps:
        if self._schedule().has_slots:
            return SlottedSubsteps(step, self.construction)
        return super()._substeps(never_idle(step))

    def _opened(self, x: Any, step: Step) -> Any:
        """Return the state as an interval begins: with those accumulators emptied that are due."""
        emptied, due = self._emptied(x), as_interval(step).due
        for name, column in self._ties.items() if due else ():
            emptied[name] = jax.tree.map(partial(jnp.where, due[column]), emptied[name], x[name])
        return emptied
