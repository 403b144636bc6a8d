"""Choosing how to differentiate, so that the likelihood's gradient is a consistent score.

A draw is differentiated in one of two ways. Pathwise, the derivative flows through Γ; that
needs Γ and the potentials to be continuous in whatever is differentiated. By density, the draw
is held fixed and the weight gains the derivative of its log-density; that needs a density whose
support stays put. `_tracing` tells which is valid. None of this changes a value.
"""

import contextlib
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqmc_jax._support.checks import warn
from sqmc_jax._support.numerics import vary_like
from sqmc_jax._tracing.dependence import Label, join
from sqmc_jax._tracing.hoisting import Invariants
from sqmc_jax._tracing.staging import Staged, stage
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.dist.composite import NoDensityError
from sqmc_jax.filtering.preflight import Prepared

_JAX_REFUSAL = re.compile(
    "-mode (differentiation|autodiff)|not support (JVP|transpose)|(Differentiation|Transpose) rule"
)
Ways = tuple[bool, bool]  # whether the first draw and the later ones go by density


class BiasedGradientError(TypeError):
    """A model jumps in what is differentiated."""


def is_lack_of_gradient(error: Exception) -> bool:
    """Tell our refusal to differentiate, or JAX's, from any other fault. JAX's have no class."""
    return isinstance(error, BiasedGradientError) or bool(_JAX_REFUSAL.search(str(error)))


class Sources(NamedTuple):
    """What may be differentiated, besides the data.

    Attributes:
        params: The model's.
        closed_over: For each mutation and each of its functions, the traced values that it reads.
        start: The particles that a continued run starts from.
        invariants: For the later draw and potential, what follows from the first two fields alone.
            It has no derivative, and must be dropped when they are changed or differentiated.
    """

    params: Any
    closed_over: Any
    start: Any
    invariants: Sequence[Invariants] = ()


class Mutation(NamedTuple):
    """One step of a model: the first or a later one.

    Attributes:
        place: 0 or 1.
        dim: The number of uniforms that it takes.
        staged: Its draw, its log-potential and, if it has one, its draw's log-density.
        choose: From whether each leaf of the sources and of a step is differentiated, to whether
            to go by density and which leaves of the state then have a derivative.
    """

    place: int
    dim: int
    staged: list[Staged]
    choose: Callable[[Sources, Step], tuple[bool, list[bool]]]

    @property
    def has_density(self) -> bool:
        return len(self.staged) == 3

    def functions(self, sources: Sources) -> list[Any]:
        """Return the three functions, of the arguments that follow `p`."""
        known = [*(sources.invariants if self.place else ()), *[Invariants()] * 3]
        parts = zip(self.staged, sources.closed_over[self.place], known, strict=False)
        functions = [partial(f, values, own, sources.params) for f, values, own in parts]
        return [*functions, None][:3]


def _name(path: Any) -> str:
    whole, field, *rest = path
    if whole.idx == 1:
        return f"the data's {field.name}{jax.tree_util.keystr(tuple(rest))}"
    others = {"closed_over": "a value that the model closes over", "start": "the state"}
    return others.get(field.name) or f"params{jax.tree_util.keystr(tuple(rest))}"


class _Chooser:
    """The flow of labels through a model. Each leaf of the sources and of a step has a number."""

    def __init__(self, staged: list[list[Staged]], n_state: int, gradient: str) -> None:
        self._staged, self._n_state, self._gradient = staged, n_state, gradient

    def _through(
        self, place: int, by_density: bool, sources: Sources, x_prev: list[Label], step: list[Label]
    ) -> tuple[list[Label], Label]:
        """Label a mutation's state and weight."""
        pairs = zip(self._staged[place], sources.closed_over[place], strict=True)
        draw, *terms = (partial(function.labels, values) for function, values in pairs)
        given = [*_labels(sources.params), *x_prev]
        if by_density:
            x = [Label(random=True)] * self._n_state
        else:
            x, terms = draw([*given, Label(random=True), *step]), terms[:1]
        return x, join([label for term in terms for label in term([*given, *x, *step])])

    def _flow(self, ways: Ways, sources: Sources, step: Step) -> tuple[list[Label], Label]:
        """Label the state and the weights of a whole run."""
        x, first = self._through(0, ways[0], sources, [], _labels(step))
        if sources.start is not None:
            x = [join(pair) for pair in zip(x, _labels(sources.start), strict=True)]
        while True:
            moved, later = self._through(1, ways[1], sources, x, _labels(step))
            merged = [join(pair) for pair in zip(x, moved, strict=True)]
            if merged == x:
                return x, join([first, later])
            x = merged

    def _candidates(self) -> list[Ways]:
        first, later = (len(functions) == 3 for functions in self._staged)
        if self._gradient != "auto":
            by_density = self._gradient == "density"
            return [(first and by_density, by_density)]
        return list(dict.fromkeys([(False, False), (first, later), (False, later), (first, False)]))

    def __call__(self, place: int, sources: Sources, step: Step) -> tuple[bool, list[bool]]:
        leaves, structure = jax.tree.flatten_with_path((sources, step))
        moving = frozenset(k for k, (_, moves) in enumerate(leaves) if moves)
        # Parameters count even where they stand still, so that their gradients all go one way.
        n_params = len(jax.tree.leaves(sources.params))
        watched = moving.union(range(n_params))
        own = [Label(params=watched & {k}) for k in range(len(leaves))]
        labels = jax.tree.unflatten(structure, own)
        flows = {}
        for ways in self._candidates():
            flows[ways] = self._flow(ways, *labels)
            if not flows[ways][1].jumps | flows[ways][1].cuts:
                break

        def faults(ways: Ways) -> tuple[int, ...]:
            weight = flows[ways][1]
            return len(weight.jumps & moving), len(weight.cuts & moving), len(weight.jumps)

        ways = min(flows, key=faults)
        x, weight = flows[ways]
        if self._gradient == "auto":
            faulty = (sorted(places & moving) for places in (weight.jumps, weight.cuts))
            _object(*([_name(leaves[k][0]) for k in places] for places in faulty))
        return ways[place], [bool(label.params & moving) and not ways[place] for label in x]


def _labels(tree: Any) -> list[Label]:
    return jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Label))


def _object(jumps: list[str], cuts: list[str]) -> None:
    vouch = "if the model is continuous after all, set gradient='pathwise'"
    if jumps:
        raise BiasedGradientError(
            f"the gradient in {jumps[0]} would be biased: a draw or a potential jumps in it (a "
            "comparison, rounding, search or integer cast of a random value, or an operation not "
            "known to be continuous), and no density avoids that. Give the transition a density; "
            f"or, {vouch}"
        )
    if cuts:
        message = (
            f"the gradient in {cuts[0]} is biased if it moves an angle across ±π, or a value "
            f"across a jump to interp's `left` or `right`; {vouch}"
        )
        warn(message, UserWarning)


def plan(prepared: Prepared, start: Any, seeds: Any) -> tuple[Sources, Mutation, Mutation]:
    """Trace the model's functions, and give all that they read and the two mutations to run."""
    model: Any = prepared.model
    x = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), prepared.state)
    p, x, step = vary_like((model.params, x, step_at(prepared.steps, 0)), seeds)
    dims, staged, closed_over = (model.initial_dim, model.transition_dim), [], []
    mutations = [
        ((), model.initial, model.initial_log_potential, model.initial_log_density),
        ((x,), model.transition, model.log_potential, model.transition_log_density),
    ]
    for dim, (x_prev, draw, log_potential, log_density) in zip(dims, mutations, strict=True):
        u = vary_like(jnp.zeros(dim), seeds)
        pairs = [stage(draw, p, *x_prev, u, step), stage(log_potential, p, *x_prev, x, step)]
        if log_density is not None and model.gradient != "pathwise":
            # A run needs no density, so one that is missing or broken only closes that way.
            with contextlib.suppress(NoDensityError if model.gradient == "density" else Exception):
                pairs.append(stage(log_density, p, *x_prev, x, step))
        staged.append([function for function, _ in pairs])
        closed_over.append([values for _, values in pairs])
    if model.gradient == "density" and len(staged[1]) < 3:
        raise ValueError("gradient='density' needs a transition with a density")
    choose = _Chooser(staged, len(jax.tree.leaves(x)), model.gradient)
    first, later = (Mutation(k, dims[k], staged[k], partial(choose, k)) for k in range(2))
    invariants = [staged[1][k].invariants(closed_over[1][k], p) for k in range(2)]
    return Sources(p, closed_over, start, invariants), first, later
