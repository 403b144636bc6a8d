"""Independent runs of a random function, in batches, over all devices."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sqmc_jax._support.aliases import Devices, PyTree
from sqmc_jax._support.checks import as_key, check_count, is_concrete, warn
from sqmc_jax._support.compiling import remembered
from sqmc_jax._support.devices import budget_on, check_devices, own_device
from sqmc_jax._support.driver import Driver
from sqmc_jax._tracing.sizes import array_bytes
from sqmc_jax.filtering.batches import Cost, Runner, cpu_lanes
from sqmc_jax.filtering.randomness import as_threefry, step_seeds

Estimator = Callable[[Array], Any]
Chunk = tuple[Any, float]  # some runs' results, and the seconds that one took

# Runs go side by side on a CPU as if their large arrays were filters of so many bytes a particle,
# and of at least so many particles.
_PARTICLE_BYTES, _LEAST_WIDTH = 64, 16
_CHUNKS = 8  # by default, between which the progress is shown


@remembered
def _cost_of(fn: Estimator, allowance: int, device: Any, x64: bool) -> Cost:
    """Find the cost of one run from the sizes of its arrays.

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
    large = int(np.quantile(sizes, 0.9, method="higher"))
    return Cost(max(large // _PARTICLE_BYTES, _LEAST_WIDTH), 0, working, max(output, 1))


def _with_seed(fn: Estimator, _: None, seed: Array) -> Any:
    return fn(as_threefry(seed))


class Replicates:
    """Runs of one function, in equal chunks that are timed.

    On a CPU the number that go side by side depends on the function alone, so every run meets the
    same arithmetic, to the last bit.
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
        device, size = own_device(devices), math.ceil(self.n_runs / len(devices))
        budget, on_cpu = budget_on(device, memory_budget), device.platform == "cpu"
        x64 = jnp.result_type(float) == jnp.float64
        cost = _cost_of(fn, budget // 2 if on_cpu else 0, device, x64)
        if batch_size is not None:
            size = min(check_count("batch_size", batch_size), size)
        elif on_cpu:
            size = math.ceil(size / _CHUNKS)
        count = len(devices) * (max(size, cpu_lanes(cost.width)) if on_cpu else size)
        self._runner = Runner(partial(_with_seed, fn), devices, cost, count, budget)
        self.chunk = self._runner.chunk

    def warm_up(self) -> Any:
        """Compile, so that later chunks can be timed, and return some results."""
        return self._runner(None, np.zeros((self.chunk, 2), np.uint32))

    def chunks(self, key: Array) -> Iterator[tuple[list[Chunk], int, None]]:
        """Work as a `Driver` takes it. The state is the list of the chunks that are done."""
        n_padded, done = math.ceil(self.n_runs / self.chunk) * self.chunk, []
        seeds = np.asarray(step_seeds(key, jnp.arange(n_padded)))
        for first in range(0, self.n_runs, self.chunk):
            count, start = min(self.chunk, self.n_runs - first), time.perf_counter()
            results = self._runner(None, seeds[first : first + self.chunk])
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
    devices: Devices | None = None,
    progress: bool = True,
) -> PyTree:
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
    runs = Replicates(fn, n_runs, batch_size, memory_budget, devices)
    with Driver(progress, runs.n_runs, "run") as driver:
        done = driver.run(runs.chunks(key), None)
    if driver.interrupted:
        warn("replicate was interrupted; these are the runs that were done", UserWarning)
    return stack([results for results, _ in done])
