"""Choosing how to differentiate, so that the likelihood's gradient is a consistent score.

A draw is differentiated in one of two ways. Pathwise, the derivative flows through Γ; that
needs Γ and the potentials to be continuous in the parameters. By density, the draw is held
fixed and the weight gains the derivative of its log-density; that needs a density whose
support stays put. `_tracing` tells which is valid. None of this changes a value, and XLA
removes all of it from a run that is not differentiated.
"""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.numerics import is_float
from sqmc_jax._tracing.dependence import Label, Labeller, join, labeller
from sqmc_jax.data.steps import Step, step_at
from sqmc_jax.dist.composite import NoDensityError
from sqmc_jax.filtering.move import Kernel
from sqmc_jax.filtering.preflight import Prepared
from sqmc_jax.forms.feynman_kac import Function


class _Sources:
    """The values that may be differentiated: the parameters, then any traced value closed over."""

    def __init__(self, params: Any) -> None:
        leaves = jax.tree.leaves_with_path(params)
        self.named = [(f"params{jax.tree_util.keystr(path)}", leaf) for path, leaf in leaves]
        self.of_params = [self._label(index) for index in range(len(leaves))]

    def _label(self, index: int) -> Label:
        return Label(params=frozenset([index] if is_float(self.named[index][1]) else []))

    def _closed_over(self, value: Any) -> Label:
        if is_concrete(value):
            return Label()
        self.named.append(("a value that the model closes over", value))
        return self._label(len(self.named) - 1)

    def trace(self, function: Function, *args: Any) -> Labeller:
        """Give the map from the labels of a function's arguments to those of its results."""
        return labeller(function, *args, closed_over=self._closed_over)


class _Flow:
    """How labels pass through one kernel."""

    def __init__(
        self, sources: _Sources, kernel: Kernel, p: Any, x_prev: tuple[Any, ...], x: Any, step: Step
    ) -> None:
        self._sources, self._args = sources, (p, *x_prev, x, step)
        self._kernel, self._n_state = kernel, len(jax.tree.leaves(x))
        self._fixed = [Label()] * len(jax.tree.leaves(step))
        u = jax.ShapeDtypeStruct((kernel.dim,), jnp.result_type(float))
        self._draw = sources.trace(kernel.draw, p, *x_prev, u, step)
        self._potential = sources.trace(kernel.log_potential, *self._args)

    @cached_property
    def density(self) -> Labeller | None:
        if self._kernel.log_density is None:
            return None
        try:
            return self._sources.trace(self._kernel.log_density, *self._args)
        except NoDensityError:
            return None

    def labels(self, given: list[Label], by_density: bool) -> tuple[list[Label], Label]:
        """Label the state and the weight, from the labels of the parameters and `x_prev`."""
        if by_density and self.density is not None:
            x = [Label(random=True)] * self._n_state
            terms = self.density(given + x + self._fixed)
        else:
            x, terms = self._draw([*given, Label(random=True), *self._fixed]), []
        return x, join(terms + self._potential(given + x + self._fixed))


def _jumps(first: _Flow, later: _Flow, p: list[Label], ways: tuple[bool, ...]) -> frozenset[int]:
    """Give the parameters in which some weight jumps."""
    x, start = first.labels(p, ways[0])
    while True:
        moved, weight = later.labels(p + x, ways[1])
        merged = [join(pair) for pair in zip(x, moved, strict=True)]
        if merged == x:
            return start.jumps | weight.jumps
        x = merged


def _refusing(leaf: Any, name: str) -> Any:
    """Give the leaf back, and raise an error if it is ever differentiated."""

    @jax.custom_jvp
    def guard(x: Array) -> Array:
        return x

    def refuse(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
        if isinstance(tangents[0], SymbolicZero):
            return guard(*primals), tangents[0]
        raise TypeError(
            f"the gradient in {name} would be biased: a draw or a potential jumps in it "
            "(a comparison, rounding or integer cast of a random value), and no density avoids "
            "that. Give the transition a density; or, if the model is continuous after all, set "
            "gradient='pathwise'"
        )

    guard.defjvp(refuse, symbolic_zeros=True)
    return guard(leaf)


def plan(prepared: Prepared) -> tuple[Any, Kernel, Kernel]:
    """Choose how to differentiate, and give the parameters and the two kernels to run with."""
    model: Any = prepared.model
    p, x, step = model.params, prepared.state, step_at(prepared.steps, 0)
    first = Kernel(
        model.initial, model.initial_log_potential, model.initial_log_density, model.initial_dim
    )
    later = Kernel(
        model.transition, model.log_potential, model.transition_log_density, model.transition_dim
    )
    if model.gradient == "pathwise":
        return p, first, later
    sources = _Sources(p)
    flows = _Flow(sources, first, p, (), x, step), _Flow(sources, later, p, (x,), x, step)
    labels = sources.of_params
    ways, jumps = (True, True), frozenset[int]()
    if model.gradient == "auto":
        ways, jumps = (False, False), _jumps(*flows, labels, (False, False))
        for other in [(True, True), (False, True), (True, False)]:
            if jumps and len(found := _jumps(*flows, labels, other)) < len(jumps):
                ways, jumps = other, found
    elif flows[1].density is None:
        raise ValueError("gradient='density' needs a transition with a density")
    first, later = (
        kernel._replace(by_density=way and flow.density is not None)
        for kernel, way, flow in zip((first, later), ways, flows, strict=True)
    )
    guarded = [_refusing(v, name) if i in jumps else v for i, (name, v) in enumerate(sources.named)]
    return jax.tree.unflatten(jax.tree.structure(p), guarded[: len(labels)]), first, later
