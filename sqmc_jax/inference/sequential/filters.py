"""The population's filters, as one batch on the devices. One program serves every stretch."""

import dataclasses
import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_storage
from sqmc_jax._support.devices import shard, to_host
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.preflight import prepare
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.scan import Filter
from sqmc_jax.forms.feynman_kac import Model, lower
from sqmc_jax.inference.mcmc.adaptation import Adaptation
from sqmc_jax.inference.mcmc.kernel import PMMHKernel, PMMHState
from sqmc_jax.inference.target.parameters import Space
from sqmc_jax.inference.target.prefix import Kept, Prefix

_CPU_PARTICLES = 2**15  # side by side on a device, so that they stay in its cache


def _move(shared: tuple[PMMHKernel[Prefix], Adaptation, Array, Array], batch: Any) -> Any:
    kernel, shape, proposal, independent = shared

    def one(seed: Array, state: PMMHState) -> tuple[PMMHState, Array]:
        key, own_key = jax.random.split(as_threefry(seed))
        independence = shape.independence(own_key, state.position, independent)
        state, info = kernel._step(key, state._replace(proposal=proposal), independence)
        return state._replace(proposal=state.proposal[:0]), info.accepted

    return jax.vmap(one)(*batch)


def _extend(shared: tuple[Prefix, Array], batch: Any) -> Any:
    return jax.vmap(partial(shared[0].extend, begin=shared[1]))(*batch)


def _fetch_all_but_clouds(found: Any) -> Any:
    def fetch(x: Any) -> Any:
        return Kept._make([*x[:2], *to_host(x[2:])]) if isinstance(x, Kept) else to_host(x)

    return jax.tree.map(fetch, found, is_leaf=lambda x: isinstance(x, Kept))


def _joined(*parts: Any) -> Any:
    return (jnp if isinstance(parts[0], Array) else np).concatenate(parts)


@lru_cache(maxsize=16)
def _programs(devices: tuple[Any, ...]) -> list[Any]:
    return [shard(function, devices, _fetch_all_but_clouds) for function in (_move, _extend)]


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
        filter: Filter,
        n_samples: int,
        devices: tuple[Any, ...],
        memory_budget: int,
    ) -> None:
        # Room for more steps, so that data which arrive a few at a time seldom compile anew.
        room = max(2 ** math.ceil(math.log2(len(steps.t))), 32)
        index = np.minimum(np.arange(room), len(steps.t) - 1)
        padded: Any = jax.tree.map(lambda x: np.asarray(x)[index], steps)
        padded, n = padded._replace(t=np.arange(room, dtype=np.int32)), filter.n_particles
        self._prefix, self._space = Prefix(model, padded, filter), space
        self._move, self._extend = _programs(devices)
        sizes = []

        def measure(model: Any) -> Any:
            form, _, state, *_ = prepare(lower(model), jax.tree.map(jnp.asarray, padded))
            sizes.append(max(form.initial_dim or 0, form.transition_dim or 0))
            return jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), state)

        self._like = jax.eval_shape(measure, model)
        held = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self._like)) + 4 * n
        check_storage("the filters", 2 * n_samples * held)
        most = memory_budget // (8 * held + n * (80 + 16 * sizes[0]) + 64 * room)
        if most < 1:
            raise ValueError(f"memory_budget is too small for one filter of {n:,} particles")
        if devices[0].platform == "cpu":
            most = min(most, max(_CPU_PARTICLES // n, 1))
        n_chunks = math.ceil(n_samples / (most * len(devices)))
        self._chunk = len(devices) * math.ceil(n_samples / (n_chunks * len(devices)))

    def _until(self, end: int, share: float = 1.0) -> Prefix:
        return dataclasses.replace(self._prefix, end=np.int32(end), share=np.float64(share))

    def _in_chunks(self, program: Any, shared: Any, batch: Any) -> Any:
        count, found = len(batch[0]), []
        if count == self._chunk:
            return program(shared, batch)
        for begin in range(0, count, self._chunk):
            index = np.minimum(np.arange(begin, begin + self._chunk), count - 1)
            found.append(program(shared, jax.tree.map(lambda x, index=index: x[index], batch)))
        return jax.tree.map(lambda *parts: _joined(*parts)[:count], *found)

    def blank(self, positions: np.ndarray, params: Any, seeds: np.ndarray) -> PMMHState:
        """Give members whose filters have not begun."""
        count, size = positions.shape
        particles = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), self._like)
        nothing, n = np.full(count, -np.inf), self._prefix.filter.n_particles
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
        kernel = PMMHKernel(self._until(end, share), self._space, 1)
        shared = kernel, shape, proposal, np.bool_(independent)
        return self._in_chunks(self._move, shared, (seeds, members))

    def extend(
        self, members: PMMHState, seeds: np.ndarray, begin: int, end: int
    ) -> tuple[Kept, np.ndarray]:
        """Filter on, and give the clouds and the increments, as (members, steps)."""
        shared, batch = (self._until(end), np.int32(begin)), (seeds, members.params, members.path)
        kept, increments = self._in_chunks(self._extend, shared, batch)
        return kept, increments[:, begin:end].astype(float)
