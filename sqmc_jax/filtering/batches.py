"""Many runs of a filter: how they are sized, padded, and spread over cores, devices and hosts.

A few runs go side by side, in *lanes*, as one `vmap`. A program loops over such groups, and stops
after the last one that holds a real run, so one program serves batches of many sizes.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqmc_jax._support.compiling import remembered
from sqmc_jax._support.devices import budget_on, device_in_use, own_device, shard, to_host
from sqmc_jax._tracing.sizes import carried_bytes, peak_bytes


@dataclasses.dataclass(frozen=True)
class BatchSettings:
    """The sizes of batches. All were measured, but for those of an accelerator.

    Attributes:
        cpu_width: The particles side by side on a CPU, which then stay in its cache and on one
            thread.
        cpu_work: The uniforms that a core uses between two chances to stop: under a second's worth.
        cpu_runs: The most runs in that time, however small.
        accelerator_width: The particles side by side that keep an accelerator busy.
        accelerator_runs: The most runs there, however small.
        rounding: A batch is padded to a power of two up to this size, and then to a multiple of it.
        gradient_copies: What a gradient keeps of a step, over what the step hands on.
    """

    cpu_width: int = 256
    cpu_work: int = 2**24
    cpu_runs: int = 64
    accelerator_width: int = 2**21
    accelerator_runs: int = 1024
    rounding: int = 256
    gradient_copies: int = 2


BATCHES = BatchSettings()


class Cost(NamedTuple):
    """What one run takes.

    Attributes:
        width: Its particles.
        work: Its uniforms, if a batch is to be cut into chunks that each take about a second.
        working: Its bytes of working memory, if the caller knows them.
        output: The bytes of its result, likewise.
    """

    width: int
    work: int = 0
    working: int = 0
    output: int = 0


def cpu_lanes(width: int) -> int:
    """Return the runs that go side by side on a CPU."""
    return 1 << max(BATCHES.cpu_width // width, 1).bit_length() - 1


def steps_per_chunk(work: int, most: int) -> int:
    """Return how many steps of a chain or a search, of this work each, take about a second."""
    return min(max(BATCHES.cpu_work // max(work, 1), 1), most)


def _lanes_in_memory(function: Callable[..., Any], rows: Any, needs: Callable[[Any], int]) -> int:
    size = len(jax.tree.leaves(rows)[0])
    traced = jax.jit(function).trace(*jax.tree.map(lambda x: x[0], rows))
    most = max(budget_on(device_in_use()) // max(needs(traced), 1), 1)
    return max(k for k in range(1, min(size, most) + 1) if size % k == 0)


def _side_by_side(function: Callable[..., Any], rows: Any, lanes: int, first: Any) -> Any:
    own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, lanes), rows)
    if lanes > 1:
        return jax.vmap(function)(*own)
    return jax.tree.map(
        lambda x: jnp.asarray(x)[None], function(*jax.tree.map(lambda x: x[0], own))
    )


def in_lanes(function: Callable[..., Any], rows: Any, n_particles: int) -> Any:
    """Compute `vmap(function)(*rows)` inside a program, a few runs at a time. It has a gradient."""

    def with_gradient(traced: Any) -> int:
        return peak_bytes(traced) + BATCHES.gradient_copies * carried_bytes(traced)

    size = len(jax.tree.leaves(rows)[0])
    if device_in_use().platform == "cpu":
        lanes = math.gcd(size, cpu_lanes(n_particles))
    else:
        lanes = _lanes_in_memory(function, rows, with_gradient)
    if lanes == size > 1:
        return jax.vmap(function)(*rows)
    firsts = jnp.arange(0, size, lanes, dtype=jnp.int32)
    found = lax.map(partial(_side_by_side, function, rows, lanes), firsts)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), found)


def _first_rows(function: Callable[..., Any], lanes: int | None, given: Any, rows: Any) -> Any:
    """Run the first `count` rows of a device's part, and leave the results of the rest blank."""
    (shared, count), size = given, len(jax.tree.leaves(rows)[0])
    function = partial(function, shared)
    lanes = lanes or _lanes_in_memory(function, rows, peak_bytes)
    some = jax.jit(partial(_side_by_side, function, rows, lanes))  # so that it is traced once

    def turn(k: Any, found: Any) -> Any:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=k * lanes, axis=0)
        return jax.tree.map(put, found, some(k * lanes))

    like = some.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // lanes)), turn, blank)


@remembered
def _program(function: Any, lanes: int | None, devices: tuple[Any, ...], fetch: Any) -> Any:
    return shard(partial(_first_rows, function, lanes), devices, fetch)


def _rounded(count: int) -> int:
    return min(1 << (count - 1).bit_length(), BATCHES.rounding * -(-count // BATCHES.rounding))


def _joined(*parts: Any) -> Any:
    with jax.set_mesh(None):  # the user's own may be over other devices
        return (jnp if isinstance(parts[0], jax.Array) else np).concatenate(parts)


def _taken(rows: Any, index: np.ndarray) -> Any:
    if np.array_equal(index, np.arange(len(jax.tree.leaves(rows)[0]))):
        return rows
    with jax.set_mesh(None):
        return jax.tree.map(lambda x: x[index], rows)


class Runner:
    """Computes `function(shared, *row)` for each row of a batch, outside `jit`.

    Args:
        function: One run.
        devices: Those to share the rows among. One that is given twice takes two parts at once.
        cost: What one run takes.
        count: The most rows that a batch will have, if that is known.
        budget: The bytes that each device may use, for a cost that states its own.
        fetch: Brings arrays to the host. Those that it leaves stay on the devices.

    Attributes:
        chunk: The rows that all the devices together take in one call of the program.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        devices: tuple[Any, ...],
        cost: Cost,
        count: int | None = None,
        budget: int | None = None,
        fetch: Callable[[Any], Any] = to_host,
    ) -> None:
        on_cpu, sizes = devices[0].platform == "cpu", []
        if count is not None:
            sizes.append(_rounded(-(-count // len(devices))))
        if cost.work and on_cpu:
            sizes.append(steps_per_chunk(cost.work, BATCHES.cpu_runs))
        elif cost.work:
            sizes.append(min(BATCHES.accelerator_width // cost.width, BATCHES.accelerator_runs))
        size = max(min(sizes), 1)
        lanes = min(cpu_lanes(cost.width), size) if on_cpu else size
        if cost.working:
            budget, needed = budget_on(own_device(devices), budget), cost.working + cost.output
            if needed > budget:
                raise ValueError(f"memory_budget is too small: one run takes {needed:,} bytes")
            lanes = min(lanes, budget // needed)
            size = min(size, (budget - lanes * cost.working) // max(cost.output, 1))
        self._n_devices, self._fetch, turns = len(devices), fetch, size // lanes
        self.chunk = turns * lanes * len(devices)
        # XLA would take a loop with room for one turn apart, and round differently.
        self._room = lanes * max(turns, 1 + on_cpu)
        self._program = _program(
            function, lanes if on_cpu or cost.working else None, devices, fetch
        )

    def chunks(self, shared: Any, rows: tuple[Any, ...]) -> Iterator[tuple[Any, int]]:
        """Yield the results of each chunk of the rows, with their number."""
        rows, total = self._fetch(rows), len(jax.tree.leaves(rows)[0])
        # The rows are dealt out in turn, so that the devices end together.
        dealt = np.arange(self._room * self._n_devices).reshape(self._room, -1).T.ravel()
        for first in range(0, total, self.chunk):
            count = min(total - first, self.chunk)
            there, back = first + np.minimum(dealt, count - 1), np.argsort(dealt)[:count]
            given = shared, np.int32(-(-count // self._n_devices))
            yield _taken(self._program(given, _taken(rows, there)), back), count

    def __call__(
        self, shared: Any, *rows: Any, report: Callable[[int], Any] = lambda count: None
    ) -> Any:
        """Return all the results, on a first axis. `report` is told of each chunk's runs."""
        found = []
        for results, count in self.chunks(shared, rows):
            found.append(results)
            report(count)
        return found[0] if len(found) == 1 else jax.tree.map(_joined, *found)
