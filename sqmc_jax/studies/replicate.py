"""Independent runs of a random function, in batches, over all devices."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.checks import as_key, check_count, is_concrete, warn
from sqmc_jax._support.compiling import remembered
from sqmc_jax._support.devices import budget_on, check_devices, own_device, shard
from sqmc_jax._support.driver import Driver
from sqmc_jax._tracing.sizes import array_bytes
from sqmc_jax.filtering.randomness import as_threefry, step_seeds

Estimator = Callable[[Array], Any]
Chunk = tuple[Any, float]  # some runs' results, and the seconds that one took

_CPU_ARRAY_BYTES = 2**14  # runs go side by side until their large arrays are about this size
_CPU_LANES = 16
_CHUNKS = 8


@remembered
def _footprint(fn: Estimator, allowance: int, device: Any, x64: bool) -> tuple[int, int, int]:
    """Give the bytes of one run's large arrays, of its working memory and of its output.

    The sum of all its arrays bounds the working memory. Only if that is over the allowance is it
    worth compiling the run to learn the true figure.
    """
    key = jax.device_put(as_threefry(jnp.zeros(2, jnp.uint32)), device)
    with jax.default_device(device):
        traced = jax.jit(lambda key: fn(key)).trace(key)
    sizes = [1, *array_bytes(traced)]
    output = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(traced.out_info))
    working = sum(sizes)
    if working > allowance:
        memory: Any = traced.lower().compile().memory_analysis()
        working = memory.temp_size_in_bytes
    working += output  # the spare row of results
    return int(np.quantile(sizes, 0.9, method="higher")), working, max(output, 1)


def _as_row(x: Any) -> Array:
    return jnp.asarray(x)[None]


@remembered
def _program(fn: Estimator, devices: tuple[Any, ...], lanes: int) -> Callable[[Any, Any], Any]:
    @jax.jit  # so that it is traced once
    def run_group(keys: Array) -> Any:
        return jax.vmap(fn)(keys) if lanes > 1 else jax.tree.map(_as_row, fn(keys[0]))

    def run(n_groups: Array, seeds: Array) -> Any:
        # XLA would inline a loop of one turn, and round differently. So the number of turns is
        # traced, and the arrays have room for two.
        size = max(len(seeds) // lanes, 2)
        keys = as_threefry(jnp.resize(seeds, (size, lanes, 2)))

        def turn(i: Array, results: Any) -> Any:
            return jax.tree.map(lambda old, new: old.at[i].set(new), results, run_group(keys[i]))

        shapes = jax.eval_shape(run_group, keys[0])
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
        results = lax.fori_loop(0, n_groups, turn, blank)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(seeds)], results)

    return shard(run, devices)


class Runner:
    """Runs of one function, cut into equal chunks that share one compiled program.

    Within a chunk each device takes groups of runs side by side. On a CPU the width of a group
    depends on the function alone, so every run meets the same arithmetic, to the last bit.
    """

    def __init__(
        self,
        fn: Estimator,
        n_runs: int,
        batch_size: int | None,
        memory_budget: int | None,
        devices: Any,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of a key, got {type(fn).__name__}")
        self.n_runs, devices = check_count("n_runs", n_runs), check_devices(devices)
        device = own_device(devices)
        budget = budget_on(device, memory_budget)
        share = math.ceil(self.n_runs / len(devices))
        wanted = None if batch_size is None else min(check_count("batch_size", batch_size), share)
        on_cpu, x64 = device.platform == "cpu", jnp.result_type(float) == jnp.float64
        array, working, output = _footprint(fn, budget // 2 if on_cpu else 0, device, x64)
        if working + output > budget:
            raise ValueError(
                f"one run takes {working + output:,} bytes, above memory_budget={budget:,}"
            )
        lanes = budget // (working + output)
        if on_cpu:
            doublings = (_CPU_ARRAY_BYTES // max(array, 1)).bit_length() - 1
            lanes = min(lanes, _CPU_LANES, 2 ** max(doublings, 0))
        else:
            lanes = min(lanes, wanted or share)
        groups = math.ceil((wanted or share / _CHUNKS) / lanes)
        groups = min(groups, (budget - lanes * working) // (lanes * output))
        self.chunk = groups * lanes * len(devices)
        self._run = partial(_program(fn, devices, lanes), np.int32(groups))

    def warm_up(self) -> Any:
        """Compile, so that later chunks can be timed, and give some results."""
        return self._run(np.zeros((self.chunk, 2), np.uint32))

    def chunks(self, key: Array) -> Iterator[tuple[list[Chunk], int, None]]:
        """Work as a `Driver` takes it. The state is the list of the chunks that are done."""
        n_padded, done = math.ceil(self.n_runs / self.chunk) * self.chunk, []
        seeds = np.asarray(step_seeds(key, jnp.arange(n_padded)))
        for first in range(0, self.n_runs, self.chunk):
            count, start = min(self.chunk, self.n_runs - first), time.perf_counter()
            results = self._run(seeds[first : first + self.chunk])
            seconds = (time.perf_counter() - start) / self.chunk
            done.append((jax.tree.map(lambda x, count=count: x[:count], results), seconds))
            yield done, count, None


def stack(chunks: list[Any]) -> Any:
    """Join the results of several chunks."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def replicate(
    key: Array,
    fn: Estimator,
    n_runs: int,
    *,
    batch_size: int | None = None,
    memory_budget: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Any:
    """Run `fn` with independent keys, and stack the results.

    Run i has the key `jax.random.fold_in(key, i)`, so the results do not depend on the batch
    size or the number of devices. Ctrl-C returns the runs that are done, with a warning.

    Args:
        key: A JAX key.
        fn: A function from a key to a pytree of arrays. It is compiled, so return only what you
            need: the rest is never computed.
        n_runs: The number of runs.
        batch_size: About how many runs each device takes between reports of progress.
        memory_budget: The bytes that each device may use: by default half of an accelerator's
            memory, or 1 GiB on a CPU.
        devices: The devices to use; by default all, across processes too.
        progress: Whether to show a progress bar.

    Returns:
        The pytree of NumPy arrays, with runs on a new first axis.

    Example:
        >>> replicate(jax.random.key(0), jax.random.normal, 5, progress=False).shape
        (5,)
    """
    key = as_key(key)
    if not is_concrete(key):
        raise TypeError("replicate cannot run under jit or vmap: use jax.vmap over keys there")
    runner = Runner(fn, n_runs, batch_size, memory_budget, devices)
    with Driver(progress, runner.n_runs, "run") as driver:
        done = driver.run(runner.chunks(key), None)
    if driver.interrupted:
        warn("replicate was interrupted; these are the runs that were done", UserWarning)
    return stack([results for results, _ in done])
