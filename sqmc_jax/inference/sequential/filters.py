"""The population's filters, as one batch on the devices. One program serves every stretch."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_storage
from sqmc_jax._support.devices import to_host
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.batches import Cost, Runner
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.scan import Scan
from sqmc_jax.forms.feynman_kac import Model
from sqmc_jax.inference.likelihoods.prefix import Kept, Prefix
from sqmc_jax.inference.mcmc.adaptation import Adaptation
from sqmc_jax.inference.mcmc.kernel import PMMHKernel, PMMHState
from sqmc_jax.inference.target.parameters import Space


def _move(
    shared: tuple[PMMHKernel[Prefix], Adaptation, Array, Array], seed: Array, state: PMMHState
) -> tuple[PMMHState, Array]:
    kernel, shape, proposal, independent = shared
    key, own_key = jax.random.split(as_threefry(seed))
    independence = shape.independence(own_key, state.position, independent)
    state, info = kernel._step(key, state._replace(proposal=proposal), independence)
    return state._replace(proposal=state.proposal[:0]), info.accepted


def _extend(shared: tuple[Prefix, Array], seed: Array, params: Any, kept: Kept) -> Any:
    return shared[0].extend(seed, params, kept, shared[1])


def _fetch_all_but_clouds(found: Any) -> Any:
    def fetch(x: Any) -> Any:
        return Kept._make([*x[:2], *to_host(x[2:])]) if isinstance(x, Kept) else to_host(x)

    return jax.tree.map(fetch, found, is_leaf=lambda x: isinstance(x, Kept))


class Filters:
    """Runs the filters of a population, in chunks that fit the memory budget.

    A population is a `PMMHState` with the members on the first axis. Its clouds stay on the
    devices, and the rest is in NumPy.
    """

    def __init__(
        self,
        model: Model,
        steps: Step,
        space: Space,
        scan: Scan,
        n_samples: int,
        devices: tuple[Any, ...],
        memory_budget: int,
    ) -> None:
        # Room for more steps, so that data which arrive a few at a time seldom compile anew.
        room = max(2 ** math.ceil(math.log2(len(steps.t))), 32)
        index = np.minimum(np.arange(room), len(steps.t) - 1)
        padded: Any = jax.tree.map(lambda x: np.asarray(x)[index], steps)
        padded, n = padded._replace(t=np.arange(room, dtype=np.int32)), scan.n_particles
        has_gaps = steps.past is not None and (steps.y is None or bool(np.isnan(steps.y).any()))
        self._prefix, self._space = Prefix(model, padded, scan, has_gaps=has_gaps), space
        sizes = []

        def measure(model: Any) -> Any:
            form, _, state, *_ = self._prefix.prepared(model)
            sizes.append(max(form.initial_dim or 0, form.transition_dim or 0))
            return jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), state)

        self._like = jax.eval_shape(measure, model)
        held = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self._like)) + 4 * n
        check_storage("the filters", 2 * n_samples * held)
        cost = Cost(n, 0, 6 * held + n * (80 + 16 * sizes[0]), 2 * held + 64 * room)
        self._move, self._extend = (
            Runner(function, devices, cost, n_samples, memory_budget, _fetch_all_but_clouds)
            for function in (_move, _extend)
        )

    def _until(self, end: int, share: float = 1.0) -> Prefix:
        return dataclasses.replace(self._prefix, end=np.int32(end), share=np.float64(share))

    def blank(self, positions: np.ndarray, params: Any, seeds: np.ndarray) -> PMMHState:
        """Return members whose filters have not begun."""
        count, size = positions.shape
        particles = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), self._like)
        nothing, n = np.full(count, -np.inf), self._prefix.scan.n_particles
        kept = Kept(particles, np.zeros((count, n)), np.full(count, float(n)), nothing)
        proposals = np.zeros((count, 0, size))
        return PMMHState._make([params, positions, nothing, seeds[:, None], proposals, kept])

    def start(self, positions: np.ndarray, params: Any, seeds: np.ndarray) -> PMMHState:
        """Filter the first step, as a move of no length from an estimate of zero."""
        blank, size = self.blank(positions, params, seeds), positions.shape[1]
        shape = Adaptation._make([np.zeros(size), np.eye(size), np.zeros(()), None])
        return self.move(blank, seeds, 1, 1.0, shape, np.zeros((size, size)), False)[0]

    def move(
        self,
        members: PMMHState,
        seeds: np.ndarray,
        end: int,
        share: float,
        shape: Adaptation,
        proposal: np.ndarray,
        independent: bool,
    ) -> tuple[PMMHState, np.ndarray]:
        """Take a PMMH step, by a random walk or independently from `shape`. Tell who accepted."""
        kernel = PMMHKernel(self._until(end, share), self._space, 1, _keeps=("last",))
        shared = kernel, shape, proposal, np.bool_(independent)
        return self._move(shared, seeds, members)

    def extend(
        self, members: PMMHState, seeds: np.ndarray, begin: int, end: int
    ) -> tuple[Kept, np.ndarray]:
        """Filter on, and give the clouds and the increments, as (members, steps)."""
        shared = self._until(end), np.int32(begin)
        kept, increments = self._extend(shared, seeds, members.params, members.path)
        return kept, increments[:, begin:end].astype(float)
