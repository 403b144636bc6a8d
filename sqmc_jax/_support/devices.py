"""Spreading a batch over devices, in one process or several, or over the cores of a CPU."""

import contextlib
import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sqmc_jax._support.checks import check_count
from sqmc_jax._support.compiling import compiled
from sqmc_jax._support.cores import usable_cores

_AXIS = "batch"
_HOST_BUDGET = 2**30  # bytes, for a device that does not tell its memory
_MOST_THREADS = 8  # as each holds Python's lock for a while, more would mostly wait
# JAX's settings that a `with` changes for its own thread alone.
_SETTINGS: Any = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
    jax.debug_nans,
)


def device_in_use() -> Any:
    """Return the device that new arrays go to. While `shard` traces, it is one of the batch's."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def own_device(devices: Sequence[Any]) -> Any:
    """Return the first of these that belongs to this process."""
    return next((x for x in devices if x.process_index == jax.process_index()), device_in_use())


def budget_on(device: Any, memory_budget: int | None = None) -> int:
    """Return the bytes that a batch may work in: by default, half of the device's own memory."""
    if memory_budget is not None:
        return check_count("memory_budget", memory_budget)
    return (device.memory_stats() or {}).get("bytes_limit", 0) // 2 or _HOST_BUDGET


def check_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    """Return the devices asked for, or all those of the kind in use."""
    chosen = tuple(jax.devices(device_in_use().platform) if devices is None else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be some of jax.devices(), got {devices!r}")
    return chosen


def workers(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    """Return the same, but by default a lone CPU device once for each core that we may use."""
    chosen = check_devices(devices)
    if devices is not None or len(chosen) > 1 or chosen[0].platform != "cpu":
        return chosen
    return chosen * min(usable_cores(), _MOST_THREADS)


def sharing(devices: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    """Return as many of the devices as can share a batch evenly."""
    return devices[: max(k for k in range(1, len(devices) + 1) if count % k == 0)]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "sqmc_jax")


def _in_threads(program: Callable[[Any, Any], Any], count: int) -> Callable[[Any, Any], Any]:
    """Run parts of a batch from so many threads, which XLA lets compute side by side."""
    seen = set()

    def run(shared: Any, batch: Any) -> Any:
        settings, size = [x.value for x in _SETTINGS], len(jax.tree.leaves(batch)[0]) // count

        def part(k: int) -> Any:
            with contextlib.ExitStack() as stack:
                for setting, value in zip(_SETTINGS, settings, strict=True):
                    stack.enter_context(setting(value))
                return program(shared, jax.tree.map(lambda x: x[k * size : (k + 1) * size], batch))

        def start(k: int) -> Any:
            return _pool().submit(contextvars.copy_context().run, part, k)

        batch = jax.tree.map(lambda x: x if _is_key(x) else np.asarray(x), batch)
        leaves, structure = jax.tree.flatten((shared, batch))
        parts, kind = [start(0)], hash((structure, *map(np.shape, leaves), *settings))
        if kind not in seen:  # so that the user's functions are traced once, and by one thread
            parts[0].result()
            seen.add(kind)
        parts += map(start, range(1, count))
        found = [own.result() for own in parts]
        return jax.tree.map(lambda *x: (jnp if _is_key(x[0]) else np).concatenate(x), *found)

    return run


def to_host(tree: Any) -> Any:
    """Hand every process the whole of each array, in NumPy. Keys are left as they are."""

    def fetch(leaf: Any) -> Any:
        if _is_key(leaf) or not isinstance(leaf, jax.Array):
            return leaf
        if leaf.is_fully_addressable:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)


def shard(
    function: Callable[[Any, Any], Any],
    devices: tuple[Any, ...],
    fetch: Callable[[Any], Any] = to_host,
) -> Callable[[Any, Any], Any]:
    """Compile `function(shared, batch)` so that each device takes a part of the batch.

    The result takes NumPy arrays, or those that `fetch` has left on the devices. A device that is
    given several times takes as many parts at once.
    """
    if len(devices) > 1 == len(set(devices)):
        return _in_threads(shard(function, devices[:1]), len(devices))
    mesh, whole, part = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(), PartitionSpec(_AXIS)

    @compiled(0)
    def run(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
        with jax.default_device(own_device(devices)):
            return jax.shard_map(
                partial(function),
                mesh=mesh,
                in_specs=(whole, part),
                out_specs=part,
                check_vma=False,
            )(shared, batch)

    def place(tree: Any, spec: PartitionSpec) -> Any:
        def place_leaf(leaf: Any) -> jax.Array:
            if _is_key(leaf) or getattr(getattr(leaf, "sharding", None), "mesh", None) == mesh:
                return jax.device_put(leaf, NamedSharding(mesh, spec))
            array = np.asarray(leaf)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            return jax.make_array_from_callback(
                array.shape, NamedSharding(mesh, spec), lambda i: array[i]
            )

        return jax.tree.map(place_leaf, tree)

    def call(shared: Any, batch: Any) -> Any:
        with jax.set_mesh(None):  # the user may have set another
            return fetch(run(function, place(shared, whole), place(batch, part)))

    return call
