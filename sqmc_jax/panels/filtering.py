"""Filtering all the units of a panel as one batch."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sqmc_jax._support.checks import as_key, is_concrete, is_eager
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax._support.devices import workers
from sqmc_jax.data.following import remembering
from sqmc_jax.data.panel import Naming, Panel
from sqmc_jax.data.steps import with_hints
from sqmc_jax.filtering.health import Vitals
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of
from sqmc_jax.filtering.randomness import other_key
from sqmc_jax.filtering.running import BY_STEP, check_result, run_bound
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.panels.results import PanelResult, Units, total_of
from sqmc_jax.panels.stacks import PAID, SKIPPED, Stack, Stacks, bind_panel, key_of, member
from sqmc_jax.results import FilterResult


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Call:
    key: Array
    scan: Scan = static()


def _filter_unit(call: _Call, model: Model, row: Stack) -> tuple[FilterResult, Vitals]:
    return run_bound(call.scan, key_of(call.key, row.codes), Bound(lower(model), row.data), None)


def _unpadded(result: FilterResult, length: int) -> FilterResult:
    rows = (*[slice(None)] * np.ndim(result.log_likelihood), slice(length))
    fields = {name: getattr(result, name) for name in BY_STEP}
    return dataclasses.replace(result, **jax.tree.map(lambda x: x[rows], fields))


@compiled()
def _filter_traced(call: _Call, model: Model, stacks: Stacks) -> list[Any]:
    return stacks.by_stack(_filter_unit, call, model, (), call.scan.n_particles)


def _filter_all(scan: Scan, key: Any, model: Model, stacks: Stacks) -> tuple[PanelResult, Units]:
    call = _Call(as_key(key), dataclasses.replace(scan, proposal=proposal_of(model)))
    if is_eager():
        parts = stacks.by_stack(_filter_unit, call, model, (), scan.n_particles, workers(None))
    else:
        parts = _filter_traced(call, model, stacks)
    results, vitals = map(list, zip(*parts, strict=True))
    total = total_of(stacks.joined([x.log_likelihood for x in results]))
    return PanelResult(stacks.by_name(results, _cut=_unpadded), total), stacks.by_name(vitals)


def filter_panel(scan: Scan, key: Any, model: Model, panel: Panel) -> PanelResult:
    """Filter every unit from its start, and warn of what is wrong with known results."""
    model, stacks = bind_panel(model, panel, SKIPPED if scan.recording.is_light else PAID)
    result, vitals = _filter_all(scan, key, model, stacks)
    if not is_concrete(result):
        return result
    proposing, found = dataclasses.replace(scan, proposal=proposal_of(model)), []

    def rerun(k: int, number: int) -> Any:
        call = _Call(other_key(as_key(key), number), proposing)
        _, own = stacks.for_one(k, _filter_unit, call, model, scan.n_particles)
        return own.log_increments[: stacks.places[k].length]

    with Naming() as naming:
        for k, (name, own) in enumerate(result.by_unit.items()):
            with naming.unit(name):
                signs = Vitals._make(x[: len(panel[name])] for x in vitals[name])
                form = lower(member(model, k))
                bound = Bound(form, with_hints(panel[name], None, form._structure.schedule))
                check_result(proposing, own, signs, bound, None, partial(rerun, k))
            clock = remembering(own.state._clock, panel[name], None)
            found.append(
                dataclasses.replace(own, state=dataclasses.replace(own.state, _clock=clock))
            )
    return PanelResult(Units(tuple(found), panel.names), result.log_likelihood)
