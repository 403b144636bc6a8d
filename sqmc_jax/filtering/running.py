"""Running a `Scan` on a user's model: the checks before, the compiled scan, and those after."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import MAX_POINT_DIM, MAX_POINT_ENTRIES, is_concrete, is_eager, warn
from sqmc_jax._support.compiling import compiled, own_settings
from sqmc_jax._support.control import Control, control_for
from sqmc_jax._support.packing import pack, pack_each, unpack, unstack_on_host
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.following import remembering
from sqmc_jax.data.padding import cut, history_can_be_padded, own_rows, placed_like, resized
from sqmc_jax.data.steps import with_hints
from sqmc_jax.filtering.health import Vitals, check_moments, check_run
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import Proposal, proposal_of, without_proposal
from sqmc_jax.filtering.randomness import StepSeeds, check_key, other_key
from sqmc_jax.filtering.record import Recording
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.results import FilterResult, FilterState

# The model's own moves give a twisted run's moments if each step keeps this share of the particles,
# and so many, as its effective sample size.
_LEAST_SHARE, _LEAST_ESS = 1 / 8, 32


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


def _joined(control: Control, ahead: FilterResult, causal: FilterResult) -> FilterResult:
    """Return one run's likelihood and last state, with a causal run's laws by step.

    The causal increments share out the difference, so that they still sum to the likelihood. A
    recorder's carry belongs with the particles that it saw, so it goes with the causal state.
    """
    xp, given = control.xp, (ahead.log_likelihood, ahead.failed_at, causal.log_increments)
    total, failed_at, own = map(xp.asarray, given)
    increments = xp.where(xp.isfinite(own), own, 0)
    shares = xp.where(xp.any(increments != 0), increments != 0, True).astype(own.dtype)
    gap = xp.where(failed_at < 0, total - xp.sum(increments), 0)
    increments = xp.where(failed_at < 0, increments + gap * shares / xp.sum(shares), own)
    return dataclasses.replace(
        causal,
        log_likelihood=ahead.log_likelihood,
        log_increments=placed_like(increments, ahead.log_likelihood) if xp is np else increments,
        n_invalid=ahead.n_invalid,
        failed_at=ahead.failed_at,
        state=ahead.state if causal.state._carry is None else causal.state,
    )


Once = Callable[[Scan, Any, Bound, FilterState | None], FilterResult]


def _scan(scan: Scan, key: Any, bound: Bound, state: FilterState | None) -> FilterResult:
    return scan.run(key, bound.prepare(), state)


def _for_moments(once: Once, control: Control, scan: Scan, key: Any, bound: Bound) -> FilterResult:
    """Run by the model's own moves or, if their weights are too uneven, by a causal proposal."""
    xp, bound = control.xp, bound._replace(form=lower(without_proposal(bound.form)))
    guided = partial(
        once, dataclasses.replace(scan, proposal=scan.proposal.causal), key, bound, None
    )
    if scan.n_particles < _LEAST_ESS:
        return guided()
    plain = once(dataclasses.replace(scan, proposal=Proposal()), key, bound, None)
    is_thin = xp.asarray(plain.ess) < max(_LEAST_SHARE * scan.n_particles, _LEAST_ESS)
    is_thin = xp.any(is_thin & own_rows(bound.data._length, len(is_thin), xp))
    # Their samples differ in shape, and neither is wanted.
    ways = [
        lambda run=run: dataclasses.replace(run(), _samples=None) for run in (lambda: plain, guided)
    ]
    return control.switch(is_thin.astype(xp.int32), ways)


def run_bound(
    scan: Scan, key: Any, bound: Bound, state: FilterState | None, once: Once = _scan
) -> tuple[FilterResult, Vitals]:
    """Filter, with no checks of known values. `once` makes each run that this takes."""
    bound = scan.proposal.completed(bound)
    if _runs_twice(scan):
        first = once(dataclasses.replace(scan, recording=Recording()), key, bound, None)
        control = control_for((first, bound))
        result = _joined(control, first, _for_moments(once, control, scan, key, bound))
    else:
        result = first = once(scan, key, bound, state)
    vitals = Vitals(first.ess, first.log_increments, first.n_invalid, first._samples)
    return dataclasses.replace(result, _samples=None), vitals


_run_traced, _scan_compiled = compiled(0)(run_bound), compiled(0)(_scan)
BY_STEP = (
    "log_increments",
    "mean",
    "variance",
    "ess",
    "summary",
    "n_invalid",
    "quantiles",
    "history",
    "records",
)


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


def _scan_padded(scan: Scan, key: Any, bound: Bound, state: FilterState | None) -> FilterResult:
    """Run by a program that serves many lengths. The padding is neither run nor returned."""
    is_affordable = scan.recording.is_light or history_can_be_padded(bound.data, scan.n_particles)
    if isinstance(key, StepSeeds) or not is_affordable:
        return _scan_compiled(scan, key, bound, state)
    rows, result = _scan_to_stacks(scan, key, bound.padded(), state)
    fields, last = unpack((cut(rows, len(bound.data)), result.state), unstack_on_host)
    return dataclasses.replace(result, state=last, **fields)


def padded_with(bound: Bound, history: Any) -> tuple[Bound, Any]:
    """Pad the data and a run's history for another program, if they are known."""
    bound = bound._replace(data=with_hints(bound.data, None, bound.form._structure.schedule))
    n_particles = history.log_weights.shape[-1]
    if not is_concrete((bound, history)) or not history_can_be_padded(bound.data, n_particles):
        return bound, history
    bound = bound.padded()
    return bound, resized(history, len(bound.data))


@compiled()
def _steps(bound: Bound) -> Any:
    prepared = bound.prepare()
    return prepared.steps, prepared.clock


def known_steps(bound: Bound) -> tuple[Any, Clock]:
    """Return the steps of known data as the model sees them, in NumPy, and the clock after them."""
    steps, clock = jax.device_get(_steps(bound.padded()))
    return resized(steps, len(bound.data)), remembering(clock, bound.data, bound.clock)


@own_settings
def _check_size(scan: Scan, key: Any, state: FilterState | None, bound: Bound) -> None:
    """Trace a run that could pass a limit, so that it is refused before any wait."""
    is_small = scan.recording.is_light or history_can_be_padded(bound.data, scan.n_particles)
    if scan.n_particles * MAX_POINT_DIM > MAX_POINT_ENTRIES or not is_small:
        jax.eval_shape(
            partial(_scan, dataclasses.replace(scan, proposal=Proposal())), key, bound, state
        )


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
    is_known = is_eager() and is_concrete((key, bound, state))
    given = scan.proposal.completed(bound) if is_known else bound
    runner = partial(run_bound, once=_scan_padded) if is_known else _run_traced
    result, vitals = runner(scan, key, given, state)

    def rerun(number: int) -> Any:
        return runner(scan, other_key(key, number), given, state)[1].log_increments

    if is_concrete((vitals, state)):
        check_result(scan, result, vitals, bound, state, rerun)
    clock = remembering(result.state._clock, bound.data, clock)
    return dataclasses.replace(result, state=dataclasses.replace(result.state, _clock=clock))
