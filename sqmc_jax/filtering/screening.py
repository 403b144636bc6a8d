"""`bind`, and what it checks before a run from known values: ranges, the clock, and precision."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_point_set, collect_faults, is_concrete, warn
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.numerics import is_float, unknown_number
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.following import following
from sqmc_jax.data.past import check_past
from sqmc_jax.data.series import Data, as_data, describe_row, own_length
from sqmc_jax.data.steps import check_covariates, step_at, with_hints
from sqmc_jax.filtering.preflight import Bound, explaining, typed
from sqmc_jax.filtering.proposal import Proposal, proposal_of, without_proposal
from sqmc_jax.filtering.timing import check_continues, check_times, reads
from sqmc_jax.forms.feynman_kac import FeynmanKac, Model, lower
from sqmc_jax.forms.magnitudes import (
    FINE_NOISE,
    IMPOSSIBLE,
    LARGE_COUNT,
    LARGE_START,
    NOTES,
    ROUNDED_NOISE,
    stand_in,
)

_FLOAT64 = (
    "This needs float64: call jax.config.update('jax_enable_x64', True) first, or subtract a "
    "nearby origin"
)


@compiled()
def _verdicts(bound: Bound) -> dict[str, Array]:
    """Build each of the model's distributions once, and give the verdicts of their checks."""
    model: Any = bound.form
    steps = bound.steps()[0]
    if bound.data._length is not None:  # the padding must raise no fault of its own
        rows = jnp.minimum(jnp.arange(len(steps.t)), bound.data._length - 1)
        steps = step_at(steps._replace(y=None), rows)._replace(y=steps.y)
    with collect_faults() as faults, explaining(steps):
        if model._structure.inspect is not None:
            check_point_set(1, max(model._structure.inspect(model.params, steps)[:2]))
        else:
            check_point_set(1, max(model.initial_dim, model.transition_dim))
            model, steps, *_ = typed(model, steps)
            first, later = step_at(steps, 0), step_at(steps, min(1, len(steps.t) - 1))
            x = stand_in(model.initial(model.params, jnp.full(model.initial_dim, 0.5), first))
            model.initial_log_potential(model.params, x, first)
            u = jnp.full(model.transition_dim, unknown_number())
            model.transition(model.params, x, u, later)
            model.log_potential(model.params, x, x, later)
    return faults


def is_noise_too_fine(model: FeynmanKac, data: Data) -> Any:
    """Tell whether the observation's noise is lost in rounding. The model may be traced."""
    return _verdicts(Bound(model, data)).get(ROUNDED_NOISE, False)


@compiled()
def _state_is_blurred(bound: Bound) -> Array:
    """Tell whether rounding a component is felt beside all the noise that it will ever get."""
    model: Any
    (model, steps, *_), length = bound.prepare(), own_length(bound.data)
    p, first, later = model.params, step_at(steps, 0), step_at(steps, length - 1)

    def variances(draw: Any, dim: int) -> tuple[Any, list[Array]]:
        pushes = jnp.asarray(0.4 * np.random.default_rng(0).normal(size=(4, dim)), float)
        u = jnp.full(dim, 0.6)
        x, slopes = jax.vmap(lambda push: jax.jvp(draw, (u,), (push,)), 0, (None, 0))(pushes)
        return x, [jnp.mean(v**2, axis=0) for v in jax.tree.leaves(slopes) if is_float(v)]

    x, at_first = variances(lambda u: model.initial(p, u, first), model.initial_dim)
    _, at_each = variances(lambda u: model.transition(p, x, u, later), model.transition_dim)
    blurred = jnp.array(False)
    for leaf, once, each in zip(
        filter(is_float, jax.tree.leaves(x)), at_first, at_each, strict=True
    ):
        sd = jnp.sqrt(once + length * each) / (jnp.finfo(leaf.dtype).eps * jnp.abs(leaf))
        blurred |= jnp.any((sd > 1e-3) & (sd < 4))  # any less is no noise at all
    return blurred


def _check_precision(model: FeynmanKac, data: Data, verdicts: dict[str, Any]) -> None:
    if jnp.result_type(float) != jnp.float32:
        return
    blurred = [name for name in data._coarse if name == "y" or reads(model, data, name)]
    blurred = [f"step.{name}" for name in blurred] or ["y"] * bool(verdicts.get(FINE_NOISE))
    if proposal_of(model) != Proposal() and verdicts.get(ROUNDED_NOISE):
        blurred = blurred or ["y, beside the noise that an automatic proposal aims within,"]
    blurred += ["a starting count"] * bool(verdicts.get(LARGE_COUNT))
    if not blurred and verdicts.get(LARGE_START):
        # Forward derivatives do not pass a `custom_vjp`.
        with contextlib.suppress(TypeError), jax.core.eval_context():
            blurred = ["the state"] * bool(_state_is_blurred(Bound(model, data).padded()))
    if blurred:
        warn(f"float32 cannot hold {' and '.join(blurred)} finely enough. {_FLOAT64}")


def check_ranges(model: FeynmanKac, data: Data, clock: Clock | None = None) -> None:
    """Refuse known values that put a law out of range, and warn of those that need float64."""
    if clock is not None:
        check_continues(model, data, clock)
    check_covariates(data, clock, model._structure.n_substeps, model._structure.schedule)
    verdicts, plain = {}, lower(without_proposal(model))
    if is_concrete((model, data, clock)):
        # Run it now, even inside a jit that closes over the model. If the model's functions close
        # over traced values, nothing is known yet.
        with contextlib.suppress(jax.errors.UnexpectedTracerError), jax.core.eval_context():
            verdicts = jax.device_get(_verdicts(Bound(plain, data, clock).padded()))
    if not is_concrete(verdicts):
        verdicts = {}
    for message, wrong in verdicts.items():
        if message not in NOTES and wrong:
            raise ValueError(f"{message}; check the model's params and data")
    if (rows := np.flatnonzero(verdicts.get(IMPOSSIBLE, ())[: len(data)])).size:
        warn(
            f"{rows.size} row(s) of y lie outside the support of the observation's law, as a "
            f"negative or fractional count does, so the likelihood is zero. The first is "
            f"{describe_row(data, rows[0])}. Correct them, or mark them as missing with NaN"
        )
    _check_precision(model, data, verdicts)


def bind(
    model: Model,
    data: Any,
    clock: Clock | None = None,
    check: Callable[[Bound], None] | None = None,
) -> Bound:
    """Lower a model, read its data, and check all that is known of the two before a run.

    The caller's own `check` comes before anything is compiled.
    """
    form, data = lower(model), as_data(data)
    data = data if clock is None else following(data, clock)
    bound = Bound(form, with_hints(data, clock, form._structure.schedule), clock)
    if check is not None:
        check(bound)
    check_past(data, clock, form._structure.schedule.n_past)
    check_times(form, bound.data, clock)
    if clock is None:
        proposal_of(model).check(bound)
    check_ranges(form, bound.data, clock)
    return bound
