"""`pmmh` on a panel: the warm-up of its three moves, and its result."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.numerics import matmul
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.panel import Panel
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.inference.mcmc.adaptation import Adaptation, is_probe
from sqmc_jax.inference.mcmc.chains import Chains, Programs, Scheme
from sqmc_jax.inference.mcmc.panel_kernel import ByMove, PanelKernel, panel_kernel
from sqmc_jax.inference.mcmc.result import PMMHResult
from sqmc_jax.panels.results import PanelPosterior, with_labels

# With its random numbers kept, a shared step of no length is always accepted. One this short shows
# what the noise allows.
_SHORT = 0.1


class PanelAdaptation(NamedTuple):
    """What warm-up has learnt: the mean position, and an `Adaptation` for each move."""

    mean: Array
    moves: ByMove

    def pooled(self) -> "PanelAdaptation":
        return self


def _seen_by_moves(kernel: PanelKernel, position: Array) -> ByMove:
    """Return what each move learns from. The shared one sees the mean of the units' own too."""
    local, moved = position[kernel._space.places], kernel._moved
    parts = (local[:, np.array(x, int)] for x in (moved.own, kernel.order, moved.hyper))
    own, shared, hyper = parts
    seen = own, shared.mean(axis=0), hyper[0]
    return ByMove._make(x if used else None for x, used in zip(seen, moved, strict=True))


def _each(function: Any, *parts: ByMove) -> ByMove:
    """Apply a function for each move that is made, and for the first one for each unit."""
    ways = jax.vmap(function), function, function
    return ByMove._make(None if x[0] is None else f(*x) for f, *x in zip(ways, *parts, strict=True))


def _proposal(kernel: PanelKernel, moves: ByMove) -> ByMove:
    own, shared, hyper = _each(Adaptation.proposal, moves)
    own = jnp.zeros((len(kernel._space.places), 0, 0)) if own is None else own
    return ByMove(own, None if shared is None else shared[:, : len(kernel._moved.shared)], hyper)


def _adapt(kernel: PanelKernel, position: Array, root: Array | None) -> tuple[Any, Any]:
    def knowing(own: Adaptation, root: Array) -> Adaptation:
        return own.knowing(matmul(root, root.T))

    moves = _each(Adaptation.start, _seen_by_moves(kernel, position))
    if root is not None:
        moves = _each(knowing, moves, jax.vmap(partial(_seen_by_moves, kernel), 1, -1)(root))
    return PanelAdaptation(position, moves), _proposal(kernel, moves)


def _start_one(kernel: PanelKernel, seed: Array, position: Array, proposal: ByMove) -> Any:
    return kernel._start(jax.random.fold_in(as_threefry(seed), 0), position, proposal)


def _start(programs: Programs, kernel: PanelKernel, *rows: Any) -> tuple[Any, Any]:
    states = programs.runner(_start_one)(kernel, *rows[:3])
    return states, states.last


def _iterate(kernel: PanelKernel, key: Array, chain: Chains) -> tuple[Chains, Array]:
    state, adaptation, iteration = chain[:3]
    before: Any = adaptation
    warming = iteration < chain.n_warmup
    probing, (own, shared, hyper) = warming & is_probe(iteration), state.proposal
    shared = None if shared is None else jnp.where(probing, _SHORT, 1) * shared
    short = ByMove(jnp.where(probing, 0, own), shared, hyper)
    moved, infos, info = kernel.sweep(key, state._replace(proposal=short))  # type: ignore[arg-type]
    chances = ByMove._make(x and x.acceptance_probability for x in infos)
    if chances.hyper is not None:  # which has no noise to probe
        chances = chances._replace(hyper=jnp.where(probing, 1, chances.hyper))

    def learn(own: Adaptation, seen: Array, chance: Array) -> Adaptation:
        learnt = own.update(iteration, seen, chance)
        usable = warming & jnp.all(jnp.isfinite(learnt.proposal()))
        return jax.tree.map(partial(jnp.where, usable), learnt, own)

    moves = _each(learn, before.moves, _seen_by_moves(kernel, moved.position), chances)
    mean = before.mean + warming * Adaptation.rate(iteration) * (moved.position - before.mean)
    current: Any = moved._replace(proposal=_proposal(kernel, moves))
    after: Any = PanelAdaptation(mean, moves)
    return chain._replace(current=current, adaptation=after, last=moved.last), info.accepted


class PanelPMMHResult(PMMHResult, PanelPosterior):
    """The draws for a panel, in which each unit's own parameters are `ByUnit`."""

    def _of_unit(self, k: int, name: Any) -> PMMHResult:
        samples = {x: own[name] if is_by_unit(own) else own for x, own in self.samples.items()}
        last, whole = jax.tree.map(lambda x: x[:, :, k], self._last), PMMHResult(**vars(self))
        return dataclasses.replace(whole, samples=samples, _last=last, _clock=self._clock[name])

    def _by_unit(self) -> dict[Any, PMMHResult]:
        return {name: self._of_unit(k, name) for k, name in enumerate(self._clock)}


def _finish(result: PMMHResult, panel: Panel) -> PanelPMMHResult:
    return dataclasses.replace(
        PanelPMMHResult(**vars(result)), _clock=with_labels(result._clock, panel)
    )


PANEL = Scheme(panel_kernel, _adapt, _start, _iterate, _finish)
