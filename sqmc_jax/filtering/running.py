"""Running a `Scan` on a user's model: the checks before, the compiled scan, and those after."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqmc_jax._support.checks import MAX_POINT_DIM, MAX_POINT_ENTRIES, is_concrete, is_eager, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.packing import pack, pack_each, unpack, unstack_on_host
from sqmc_jax.data.following import remembering
from sqmc_jax.data.padding import cut
from sqmc_jax.filtering.health import Vitals, check_moments, check_run
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.randomness import StepSeeds, check_key, other_key
from sqmc_jax.filtering.record import Recording
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.results import FilterResult, FilterState


def check_state(state: Any) -> None:
    """Refuse anything but the `state` of a result."""
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must be the `state` of a filter's result, got {type(state).__name__}"
        )


def has_failed(state: FilterState) -> bool:
    """Tell whether a known state is that of a failed run, and warn if so."""
    if (failed_at := int(state._ledger.failed_at)) >= 0:
        warn(
            f"state comes from a run whose weights all vanished at step {failed_at}, so the "
            "log-likelihood stays -inf, and moments and forecasts from it are NaN"
        )
    return failed_at >= 0


def _runs_twice(scan: Scan) -> bool:
    return scan.proposal.looks_ahead and scan.recording.needs_causal


def _joined(ahead: FilterResult, causal: FilterResult) -> FilterResult:
    """Return one run's likelihood and last state, with a causal run's laws by step.

    The causal increments share out the difference, so that they still sum to the likelihood. A
    recorder's carry belongs with the particles that it saw, so it goes with the causal state.
    """
    increments = jnp.where(jnp.isfinite(causal.log_increments), causal.log_increments, 0)
    shares = jnp.where(jnp.any(increments != 0), increments != 0, True)
    increments += (ahead.log_likelihood - jnp.sum(increments)) * shares / jnp.sum(shares)
    return dataclasses.replace(
        causal,
        log_likelihood=ahead.log_likelihood,
        log_increments=jnp.where(ahead.failed_at < 0, increments, causal.log_increments),
        n_invalid=ahead.n_invalid,
        failed_at=ahead.failed_at,
        state=ahead.state if causal.state._carry is None else causal.state,
    )


def _vitals_of(result: FilterResult) -> Vitals:
    return Vitals(result.ess, result.log_increments, result.n_invalid, result._samples)


def run_bound(
    scan: Scan, key: Any, bound: Bound, state: FilterState | None
) -> tuple[FilterResult, Vitals]:
    """Filter, with no checks of known values. Call it inside a compiled function."""
    prepared = bound.prepare()
    if _runs_twice(scan):
        first = dataclasses.replace(scan, recording=Recording()).run(key, prepared)
        causal = dataclasses.replace(scan, proposal=scan.proposal.causal)
        result = _joined(first, causal.run(key, prepared))
    else:
        result = first = scan.run(key, prepared, state)
    return dataclasses.replace(result, _samples=None), _vitals_of(first)


_scan = compiled(0)(run_bound)
BY_STEP = "log_increments", "mean", "variance", "ess", "summary", "n_invalid", "quantiles"


@compiled(0)
def _scan_to_stacks(scan: Scan, key: Any, bound: Bound, state: FilterState | None) -> Any:
    """Return the fields by step, and the rest. The host cuts up stacks with nothing to compile."""
    # A loop that stops at the length has no gradient, but fewer kernels than one that skips.
    prepared = bound.prepare()
    result = scan.run(key, prepared._replace(length=None), state, (0, prepared.length))
    names = (*BY_STEP, "_samples")
    fields = pack_each({name: getattr(result, name) for name in names}, axis=1)
    last = dataclasses.replace(result.state, particles=pack(result.state.particles))
    return fields, dataclasses.replace(result, state=last, **dict.fromkeys(names))  # type: ignore[arg-type]


def _scan_padded(
    scan: Scan, key: Any, bound: Bound, state: FilterState | None
) -> tuple[FilterResult, Vitals]:
    """Run by a program that serves many lengths. The padding is neither run nor returned."""
    rows, result = _scan_to_stacks(scan, key, bound.padded(), state)
    rows = cut(rows, len(bound.data))
    fields, last = unpack((rows, result.state), unstack_on_host)
    result = dataclasses.replace(result, state=last, **fields)
    return dataclasses.replace(result, _samples=None), _vitals_of(result)


def _can_pad(scan: Scan, key: Any) -> bool:
    """A loop of unknown length has no gradient, and a policy or seeds by step fit one length."""
    fixed = scan.proposal.looks_ahead or isinstance(key, StepSeeds)
    return scan.recording.is_light and not fixed and is_eager()


def _check_size(scan: Scan, key: Any, state: FilterState | None, bound: Bound) -> None:
    """Trace a run that could pass a limit, so that it is refused before any wait."""
    if scan.n_particles * MAX_POINT_DIM > MAX_POINT_ENTRIES or not scan.recording.is_light:
        jax.eval_shape(partial(_scan, scan), key, bound, state)


def check_result(
    scan: Scan,
    result: FilterResult,
    vitals: Vitals,
    bound: Bound,
    before: FilterState | None,
    rerun: Callable[[int], Any],
) -> None:
    """Warn of what is wrong with a known result. `rerun` gives its increments by other keys."""
    if before is not None and has_failed(before):
        return
    check_run(Vitals._make(map(np.asarray, vitals)), bound, result.state, rerun)
    if _runs_twice(scan) and int(result.failed_at) < 0:
        check_moments(np.asarray(result.ess), bound.data, scan.n_particles)


def run(
    scan: Scan, key: Any, model: Model, data: Any, state: FilterState | None = None
) -> FilterResult:
    """Filter the data, with the proposal that the model asks for."""
    key, scan = check_key(key), dataclasses.replace(scan, proposal=proposal_of(model))
    if state is not None:
        check_state(state)
        if scan.proposal.looks_ahead:
            raise ValueError(
                "a twisted run cannot be continued, as its policy looks ahead over all the data: "
                "pass this state to guided(model) or the model itself, or run on the whole series"
            )
    clock = None if state is None else state._clock
    bound = bind(model, data, clock, partial(_check_size, scan, key, state))
    once = partial(_scan_padded if _can_pad(scan, key) else _scan, scan)
    result, vitals = once(key, bound, state)

    def rerun(number: int) -> Any:
        return once(other_key(key, number), bound, state)[1].log_increments

    if is_concrete((vitals, state)):
        check_result(scan, result, vitals, bound, state, rerun)
    clock = remembering(result.state._clock, bound.data, clock)
    return dataclasses.replace(result, state=dataclasses.replace(result.state, _clock=clock))
