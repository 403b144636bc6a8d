"""Turning a `filter` argument, which may be any function like `sqmc`, into an object."""

import dataclasses
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sqmc_jax.data.series import as_data
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.randomness import PointSet, sobol_points
from sqmc_jax.filtering.record import Recording
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filters.filter import BaseFilter, Call, observing
from sqmc_jax.filters.functions import smc, smc_filter, sqmc, sqmc_filter
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.results import FilterResult, FilterState, Ledger

FilterLike = Callable[..., FilterResult]  # a `Filter`, `sqmc`, `smc`, or a function like those


def _name_of(function: FilterLike) -> str:
    settings = sorted(getattr(function, "keywords", {}).items())
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    return re.sub(r" at 0x\w+", "", f"{name}{settings}")


class _Intercepted(Exception):
    """Ends a function at its call of a `Filter`."""


def _with_no_particles(found: Any, n_steps: int) -> FilterResult:
    """Complete the result of another kind of filter, such as Kalman's."""
    total = jnp.asarray(found.log_likelihood)
    increments = getattr(found, "log_increments", jnp.full(n_steps, jnp.nan))
    ledger, none = Ledger.empty()._replace(total=total), jnp.zeros(n_steps, jnp.int32)
    state = FilterState(None, jnp.zeros(1), jnp.ones(()), ledger, None)  # type: ignore[arg-type]
    return FilterResult(
        total, increments, None, None, none, None, none, ledger.failed_at, state, None
    )


@dataclasses.dataclass(frozen=True)
class FunctionFilter(BaseFilter):
    """A user's function, which mostly wraps one of our filters."""

    function: FilterLike

    def __call__(
        self,
        key: Any,
        model: Model,
        data: Any,
        n_particles: int,
        *,
        record: Recording | None = None,
        state: FilterState | None = None,
    ) -> FilterResult:
        # Every wrapper passes `history` on, but it need not know of `record`.
        given = {
            name: x for name, x in {"history": record, "state": state}.items() if x is not None
        }
        return self.function(key, model, data, n_particles, **given)

    def _estimate(self, key: Any, model: Model, data: Any, n_particles: int) -> FilterResult:
        found = self(key, model, data, n_particles)
        if hasattr(found, "state"):
            return found
        return _with_no_particles(found, len(as_data(data)))

    def _first_call(self, model: Model, data: Any, n_particles: int) -> Call | None:
        """Return the function's call of a `Filter`, if it makes one. That is not run."""

        def stop(call: Call) -> None:
            raise _Intercepted(call)

        try:
            with observing(stop), jax.disable_jit():  # a compiled wrapper would make no call at all
                self.function(jax.random.key(0), model, data, n_particles)
        except _Intercepted as intercepted:
            return intercepted.args[0]
        return None

    def _scan_for(self, model: Model, data: Any, n_particles: int) -> Scan:
        call = self._first_call(model, data, n_particles)
        if call is None or proposal_of(call.model) != proposal_of(model):
            raise TypeError(
                f"here filter must call sqmc or smc on the model as it is, got {self.function!r}"
            )
        return call.filter._scan_for(model, data, call.n_particles)

    def _points_for(self, model: Model, data: Any, n_particles: int) -> PointSet:
        call = self._first_call(model, data, n_particles)
        return call.filter._points_for(model, data, n_particles) if call else sobol_points

    def _identity(self, model: Model, data: Any, n_particles: int) -> tuple[str, str]:
        call = self._first_call(model, data, n_particles)
        own = call.filter._identity(model, data, call.n_particles)[1] if call else "the user's own"
        return _name_of(self.function), own


def as_filter(filter: Any) -> BaseFilter:
    """Read a `filter` argument."""
    if isinstance(filter, BaseFilter):
        return filter
    if not callable(filter):
        raise TypeError(f"filter must be sqmc, smc or a Filter, got {filter!r}")
    is_partial = type(filter) is partial and not filter.args
    function, settings = (filter.func, filter.keywords) if is_partial else (filter, {})
    if function is sqmc and settings.keys() <= {"ess_threshold"}:
        own = sqmc_filter(**settings)
    elif function is smc and settings.keys() <= {"resampling", "ess_threshold"}:
        own = smc_filter(**settings)
    else:
        return FunctionFilter(filter)
    object.__setattr__(own, "_name", _name_of(filter))
    return own
