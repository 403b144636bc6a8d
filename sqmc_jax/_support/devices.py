"""Spreading a batch over devices, in one process or several."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sqmc_jax._support.compiling import compiled

_AXIS = "batch"


def check_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    """Give the devices asked for, or all of them."""
    chosen = tuple(jax.devices() if devices is None else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be some of jax.devices(), got {devices!r}")
    return chosen


def sharing(devices: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    """Give as many of the devices as can share a batch evenly."""
    return devices[: max(k for k in range(1, len(devices) + 1) if count % k == 0)]


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def shard(
    function: Callable[[Any, Any], Any], devices: tuple[Any, ...]
) -> Callable[[Any, Any], Any]:
    """Compile `function(shared, batch)` so that each device takes a part of the batch.

    The result takes and gives NumPy arrays, and every process gets all of the output.
    """
    mesh, whole, part = Mesh(np.array(devices), (_AXIS,)), PartitionSpec(), PartitionSpec(_AXIS)

    @compiled(0)
    def run(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
        return jax.shard_map(
            partial(function), mesh=mesh, in_specs=(whole, part), out_specs=part, check_vma=False
        )(shared, batch)

    def place(tree: Any, spec: PartitionSpec) -> Any:
        def place_leaf(leaf: Any) -> jax.Array:
            if _is_key(leaf):
                return jax.device_put(leaf, NamedSharding(mesh, spec))
            array = np.asarray(leaf)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            return jax.make_array_from_callback(
                array.shape, NamedSharding(mesh, spec), lambda i: array[i]
            )

        return jax.tree.map(place_leaf, tree)

    def fetch(leaf: jax.Array) -> Any:
        if _is_key(leaf):
            return leaf
        if leaf.is_fully_addressable:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return lambda shared, batch: jax.tree.map(
        fetch, run(function, place(shared, whole), place(batch, part))
    )
