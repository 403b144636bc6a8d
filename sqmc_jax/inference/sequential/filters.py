"""The population's filters, as one batch on the devices. One program serves every stretch."""

import dataclasses
import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.checks import check_storage
from sqmc_jax._support.devices import spread
from sqmc_jax.data.clock import Clock
from sqmc_jax.data.steps import Step
from sqmc_jax.filtering.preflight import prepare
from sqmc_jax.filtering.randomness import as_threefry
from sqmc_jax.filtering.scan import Filter
from sqmc_jax.forms.feynman_kac import lower
from sqmc_jax.inference.mcmc.adaptation import Adaptation
from sqmc_jax.inference.mcmc.kernel import PMMHKernel, PMMHState
from sqmc_jax.inference.target.parameters import Space, set_params
from sqmc_jax.results import FilterResult, FilterState, Ledger

_CPU_PARTICLES = 2**15  # side by side on a device, so that they stay in its cache
_CLOCK = Clock(np.int32(0), np.zeros(3))  # type: ignore[arg-type]


class Kept(NamedTuple):
    """What a member keeps of its filter: its cloud, and its last increment."""

    particles: Any
    log_weights: Array
    total: Array
    last: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Kernel(PMMHKernel):
    """PMMH on the first `end` steps, the last to the power `share`. A state's `path` is a `Kept`.

    Its data are the steps, and its filter is their `Settings`.
    """

    begin: Any = 0
    end: Any = 1
    share: Any = 1.0

    def run(self, params: Any, seed: Array, state: FilterState | None) -> FilterResult:
        """Filter up to `end`: from the start, or from a state at `begin`."""
        form = lower(set_params(self._model, params))
        prepared = prepare(form, self._data)  # type: ignore[arg-type]
        filter: Any = self._filter
        span = 0 if state is None else self.begin, self.end
        return filter.scan(as_threefry(seed), prepared, state, span)

    def kept(self, run: FilterResult) -> Kept:
        """Give what is kept of a run."""
        state, last = run.state, run.log_increments[self.end - 1]
        return Kept(state.particles, state._log_weights, state._total_weight, last)

    def _estimate(self, key: Array, position: Array, seeds: Array, proposal: Array) -> PMMHState:
        params = self._space.values(position)
        kept = self.kept(run := self.run(params, seeds[0], None))
        value = run.log_likelihood - jnp.where(run.failed_at < 0, (1 - self.share) * kept.last, 0)
        return PMMHState(params, position, value, seeds, proposal, kept)


def _move(shared: tuple[_Kernel, Adaptation, Array, Array], batch: Any) -> Any:
    kernel, shape, proposal, leaps = shared

    def one(seed: Array, state: PMMHState) -> tuple[PMMHState, Array]:
        key, leap_key = jax.random.split(as_threefry(seed))
        leap = shape.leap(leap_key, state.position, leaps)
        state, info = kernel._step(key, state._replace(proposal=proposal), leap)
        return state._replace(proposal=state.proposal[:0]), info.accepted

    return jax.vmap(one)(*batch)


def _extend(kernel: _Kernel, batch: Any) -> Any:
    def one(seed: Array, params: Any, kept: Kept) -> tuple[Kept, Array]:
        ledger = Ledger(jnp.zeros(()), jnp.zeros(()), jnp.int32(-1))
        run = kernel.run(params, seed, FilterState(*kept[:3], ledger, _CLOCK))
        return kernel.kept(run), run.log_increments

    return jax.vmap(one)(*batch)


@lru_cache(maxsize=16)
def _programs(devices: tuple[Any, ...]) -> tuple[Any, Any]:
    return spread(_move, devices), spread(_extend, devices)


class Filters:
    """Runs the filters of a population, in chunks that fit the memory budget.

    A population is a `PMMHState` of NumPy arrays, with the members on the first axis.
    """

    def __init__(
        self,
        model: Any,
        steps: Step,
        space: Space,
        settings: Filter,
        n_samples: int,
        devices: tuple[Any, ...],
        memory_budget: int,
    ) -> None:
        # Room for more steps, so that data which arrive a few at a time seldom compile anew.
        room = max(2 ** math.ceil(math.log2(len(steps.t))), 32)
        index = np.minimum(np.arange(room), len(steps.t) - 1)
        padded: Any = jax.tree.map(lambda x: np.asarray(x)[index], steps)
        padded, n = padded._replace(t=np.arange(room, dtype=np.int32)), settings.n_particles
        self._kernel = _Kernel(model, padded, space, n, settings, 1, False)  # type: ignore[arg-type]
        self._move, self._extend = _programs(devices)
        sizes = []

        def measure(model: Any) -> Any:
            form, _, state, _ = prepare(lower(model), jax.tree.map(jnp.asarray, padded))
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

    def _at(self, begin: int, end: int, share: float) -> _Kernel:
        bounds: Any = {"begin": np.int32(begin), "end": np.int32(end), "share": np.float64(share)}
        return dataclasses.replace(self._kernel, **bounds)

    def _in_chunks(self, program: Any, shared: Any, batch: Any) -> Any:
        count, found = len(batch[0]), []
        for begin in range(0, count, self._chunk):
            index = np.minimum(np.arange(begin, begin + self._chunk), count - 1)
            found.append(program(shared, jax.tree.map(lambda x, index=index: x[index], batch)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

    def start(self, positions: np.ndarray, params: Any, seeds: np.ndarray) -> PMMHState:
        """Filter the first step, as a move of no length from an estimate of zero."""
        count, size = positions.shape
        particles = jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), self._like)
        nothing, n = np.full(count, -np.inf), self._kernel._n_particles
        kept: Any = Kept._make([particles, np.zeros((count, n)), np.full(count, float(n)), nothing])
        blank = PMMHState._make(
            [params, positions, nothing, seeds[:, None], np.zeros((count, 0, size)), kept]
        )
        shape = Adaptation._make([np.zeros(size), np.eye(size), np.zeros(())])
        return self.move(blank, seeds, 1, 1.0, shape, np.zeros((size, size)), False)[0]

    def move(
        self,
        members: PMMHState,
        seeds: np.ndarray,
        end: int,
        share: float,
        shape: Adaptation,
        proposal: np.ndarray,
        leaps: bool,
    ) -> tuple[PMMHState, np.ndarray]:
        """Take a PMMH step, by a random walk or by leaps from `shape`. Tell who accepted it."""
        shared = self._at(0, end, share), shape, proposal, np.bool_(leaps)
        return self._in_chunks(self._move, shared, (seeds, members))

    def extend(
        self, members: PMMHState, seeds: np.ndarray, begin: int, end: int
    ) -> tuple[Kept, np.ndarray]:
        """Filter on, and give the clouds and the increments, as (members, steps)."""
        batch = seeds, members.params, members.path
        kept, increments = self._in_chunks(self._extend, self._at(begin, end, 1.0), batch)
        return kept, increments[:, begin:end].astype(float)
