"""A panel as a few stacks of like series, so that one program runs many units.

A unit's padding and its random numbers follow from its own length and name. So its estimate is the
same whichever others are there.
"""

import dataclasses
import hashlib
import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import is_concrete, is_eager, warn
from sqmc_jax._support.compiling import compiled, static
from sqmc_jax._support.devices import device_in_use, workers
from sqmc_jax.data.by_unit import Names, is_by_unit, stack
from sqmc_jax.data.padding import padded, room_for, with_padded_tables
from sqmc_jax.data.panel import Naming, Panel
from sqmc_jax.data.past import has_gaps
from sqmc_jax.data.schedule import Schedule
from sqmc_jax.data.series import Data, start_time_of
from sqmc_jax.data.steps import scale_of, with_hints
from sqmc_jax.filtering.batches import Cost, Runner, in_lanes
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import proposal_of, with_policy
from sqmc_jax.filtering.screening import bind
from sqmc_jax.forms.feynman_kac import Model, check_model, lower, plain_params, with_params
from sqmc_jax.panels.results import Place, Units

# The shortest room for a series, and its growth. A CPU skips the padding, so there few programs are
# best. Where padding is paid for, it at most doubles the work.
SKIPPED, PAID = (44, 4), (3, 2)


def codes_of(name: Any) -> np.ndarray:
    """Return the two words that a name adds to a key."""
    return np.frombuffer(hashlib.sha256(str(name).encode()).digest()[:8], "<u4").astype(np.uint32)


def key_of(key: Array, codes: Any) -> Array:
    """Return a unit's own key."""
    return jax.random.fold_in(jax.random.fold_in(key, codes[0]), codes[1])


def in_order(model: Model, names: Names) -> Model:
    """Return a model whose params have definite types, and a value for each unit in this order."""
    check_model(model)

    def ordered(path: Any, leaf: Any) -> Any:
        if not is_by_unit(leaf):
            return plain_params(leaf)
        return leaf._for(f"params{jax.tree_util.keystr(path)}", names)

    return with_params(model, jax.tree.map_with_path(ordered, model.params, is_leaf=is_by_unit))


def check_events(model: Model, panel: Panel) -> None:
    """Warn of an event that comes before every unit has entered."""
    check_model(model)
    schedule = model._lower()._structure.schedule
    if schedule.events and is_concrete(panel):
        first = min((panel[name] for name in panel), key=start_time_of)
        if fault := schedule.missed(scale_of(first, None), start_time_of(first)):
            warn(f"for every unit, {fault}")


def policies_of(model: Model) -> Any:
    """Return the policy of each unit, if the model has been twisted for a panel."""
    policies = vars(model).get("policy")
    if policies is not None and not isinstance(policies, Units):
        raise ValueError("the model's policy is for one series: call twisted(model, panel)")
    return policies


def member(model: Model, place: Any, policy: Any = None) -> Model:
    """Return one unit's model, from one that is `in_order`. Its place may be traced."""

    def own(leaf: Any) -> Any:
        if not is_by_unit(leaf):
            return leaf
        return (leaf.values if is_concrete(place) else jnp.asarray(leaf.values))[place]

    model = with_params(model, jax.tree.map(own, model.params, is_leaf=is_by_unit))
    return with_policy(model, policy) if "policy" in vars(model) else model


class Stack(NamedTuple):
    """Like units, on the first axis: their places in the panel, their codes and their data."""

    places: Any
    codes: Any
    data: Data


Work = Callable[..., Any]  # (shared, the unit's model, its row of a `Stack`, *its own arguments)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Job:
    model: Model
    shared: Any
    work: Work = static()

    @classmethod
    def of(cls, model: Model, shared: Any, work: Work) -> "_Job":
        """The units' policies go with their rows."""
        return cls(model if policies_of(model) is None else with_policy(model, None), shared, work)

    def one(self, row: Stack, policy: Any, *own: Any) -> Any:
        return self.work(self.shared, member(self.model, row.places, policy), row, *own)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacks:
    """A panel that is ready to run. Its length is that of all its series together.

    Attributes:
        specimen: The data of the longest unit, as it was given.
        longest: That unit's place.
    """

    stacks: tuple[Stack, ...]
    specimen: Data
    names: Names = static()
    places: tuple[Place, ...] = static()
    longest: int = static()

    def __len__(self) -> int:
        return sum(place.length for place in self.places)

    def _members(self, stack: int) -> list[int]:
        own = [k for k, place in enumerate(self.places) if place.stack == stack]
        return sorted(own, key=lambda k: self.places[k].row)

    def policies_in(self, number: int, policies: Units | None) -> Any:
        """Return the policies of one stack's units, stacked likewise."""
        if policies is None:
            return None
        if (policies.names, policies._places) == (self.names, self.places):
            return policies._parts[number][1]
        own = [policies[self.names[k]] for k in self._members(number)]
        return jax.tree.map(lambda *x: stack(x), *own)

    def by_stack(
        self,
        work: Work,
        shared: Any,
        model: Model,
        own: tuple[Any, ...],
        n_particles: int,
        devices: tuple[Any, ...] | None = None,
    ) -> list[Any]:
        """Do some work for each unit, whose `own` arguments are in the panel's order.

        With devices the values must be known, and with none this must be traced.
        """
        job, policies, found = _Job.of(model, shared, work), policies_of(model), []
        for number, rows in enumerate(self.stacks):
            places = np.array(self._members(number))
            given = (
                rows,
                self.policies_in(number, policies),
                *jax.tree.map(lambda x, k=places: x[k], own),
            )
            if devices is None:  # a gradient runs each unit again, in place of holding them all
                found.append(in_lanes(jax.checkpoint(job.one), given, n_particles))
            else:
                found.append(Runner(_Job.one, devices, Cost(n_particles), len(places))(job, *given))
        return found

    def for_one(self, k: int, work: Work, shared: Any, model: Model, n_particles: int) -> Any:
        """Do some work for the k-th unit alone, outside `jit`, by the program of its stack."""
        number, row = self.places[k].stack, self.places[k].row
        given = self.stacks[number], self.policies_in(number, policies_of(model))
        own = jax.tree.map(lambda x: np.asarray(x)[row : row + 1], given)
        runner = Runner(_Job.one, workers(None), Cost(n_particles), len(given[0].places))
        return jax.tree.map(lambda x: x[0], runner(_Job.of(model, shared, work), *own))

    def joined(self, parts: list[Any]) -> Any:
        """Put results by stack in the panel's order. Zeros fill up those that have fewer steps."""
        order = np.argsort(np.concatenate([self._members(k) for k in range(len(parts))]))
        xp = np if is_concrete(parts) else jnp

        def join(*arrays: Any) -> Any:
            shapes = np.array([(0, *x.shape[1:]) for x in arrays])
            missing = zip(arrays, shapes.max(axis=0) - shapes, strict=True)
            filled = [xp.pad(x, [(0, k) for k in n]) if n.any() else x for x, n in missing]
            return xp.concatenate(filled)[order]

        return jax.tree.map(join, *parts)

    def by_name(self, parts: list[Any], **cut: Any) -> Units:
        """Return results by stack as a mapping by name."""
        marked = tuple((x.places, part) for x, part in zip(self.stacks, parts, strict=True))
        return Units(marked, self.names, self.places, **cut)


def _standardised(data: Data, schedule: Schedule, length: int) -> Data:
    """Give a unit's data the shapes and the static parts that others near it in size get."""
    if schedule.has_slots and (first := data._known.first) is not None:
        unit = schedule.max_dt or 1.0
        longest = max(first, data._known.longest, 1e-30)
        parts = schedule.n_parts(longest, 1) if schedule.max_dt else longest
        longest = unit * 2.0 ** math.ceil(math.log2(parts))
        data = data._with_hints(first=longest, longest=longest)
    data = with_hints(with_padded_tables(padded(data, length)), None, schedule)
    data._coarse = ()
    return data


def _stacked(panel: Panel, schedule: Schedule, ladder: tuple[int, int], most: float) -> Stacks:
    lengths, kinds = [len(panel[name]) for name in panel], dict[Any, list[Any]]()
    series = [panel[name] for name in panel]
    if schedule.n_past and any(has_gaps(x, None) for x in series):  # all states have one shape
        series = [x._with_hints(has_gaps=True) for x in series]
    for k in np.argsort(lengths, kind="stable")[::-1].tolist():  # so that lanes end together
        data = _standardised(series[k], schedule, int(min(room_for(lengths[k], *ladder), most)))
        leaves, structure = jax.tree.flatten(data)
        kind = structure, dataclasses.astuple(data._known), *((x.shape, x.dtype) for x in leaves)
        kinds.setdefault(kind, []).append(Stack(np.int32(k), codes_of(panel.names[k]), data))
    groups = list(kinds.values())
    places = {
        int(x.places): Place(number, row, lengths[x.places])
        for number, rows in enumerate(groups)
        for row, x in enumerate(rows)
    }
    stacks = tuple(jax.tree.map(lambda *x: stack(x), *rows) for rows in groups)
    longest = int(np.argmax(lengths))
    ordered = tuple(places[k] for k in range(len(panel)))
    return Stacks(stacks, series[longest], panel.names, ordered, longest)


_made: weakref.WeakKeyDictionary[Panel, dict[Any, Stacks]] = weakref.WeakKeyDictionary()


def _stacks_of(panel: Panel, model: Model, ladder: tuple[int, int], most: float) -> Stacks:
    if proposal_of(model).looks_ahead:  # its policies fit one length, which its pilots pay for
        ladder, most = PAID, math.inf
    how = (
        model._lower()._structure.schedule,
        ladder if device_in_use().platform == "cpu" else PAID,
        most,
    )
    known = _made.setdefault(panel, {})
    if how not in known:
        known[how] = _stacked(panel, *how)
    return known[how]


def bind_panel(
    model: Model, panel: Panel, ladder: tuple[int, int] = SKIPPED, most: float = math.inf
) -> tuple[Model, Stacks]:
    """Do as `bind` does for each unit. Return the model `in_order`, and the stacks.

    A unit is padded to a length on the `ladder`, but not beyond the `most`.
    """
    model, policies = in_order(model, panel.names), policies_of(model)
    check_events(model, panel)
    # Traced params cannot be checked, so there one unit's stand for all.
    stand_in = None if is_concrete(model) else member(model, 0)
    with Naming() as naming:
        for k, name in enumerate(panel):
            with naming.unit(name):
                form = bind(stand_in or member(model, k), panel[name]).form
                if policies is None:
                    continue
                if name not in policies:
                    raise ValueError("the model has no policy for it: call twisted(model, panel)")
                data = padded(panel[name], room_for(len(panel[name]), *PAID))
                proposal_of(form).check(Bound(with_policy(form, policies[name]), data))
    return model, _stacks_of(panel, model, ladder, most)


def _on_bound(work: Callable[[Bound], Any], _: None, model: Model, row: Stack) -> Any:
    return work(Bound(lower(model), row.data))


@compiled(0, 3)
def _traced(work: Work, model: Model, stacks: Stacks, n_particles: int) -> list[Any]:
    return stacks.by_stack(work, None, model, (), n_particles)


def map_bound(
    work: Callable[[Bound], Any], model: Model, stacks: Stacks, n_particles: int
) -> Units:
    """Compute a function of each unit's model and data. The model is `in_order`."""
    on_unit = partial(_on_bound, work)
    if not is_eager():
        return stacks.by_name(_traced(on_unit, model, stacks, n_particles))
    return stacks.by_name(stacks.by_stack(on_unit, None, model, (), n_particles, workers(None)))
