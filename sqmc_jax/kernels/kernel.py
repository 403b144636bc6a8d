"""What a kernel is, and the one place where its body is chosen: as a program is lowered.

To JAX each kernel is a primitive operation. So its plain body is not even traced for a CPU, and
`vmap` hands either body the whole batch of runs, on leading axes.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from sqmc_jax._support.compiling import own_settings
from sqmc_jax._support.numerics import is_float, vary_like
from sqmc_jax.kernels import library

Axes = Sequence[int | None]  # where `vmap` has its axis in each operand
FEW = 64  # entries, on which arithmetic that XLA fuses takes less time than a call
_SHORT_LINE = 16  # entries, which do not fill a vector
_SLACK = 4096  # bytes of scratch space, for the gaps between its arrays
_operations: dict[str, Primitive] = {}


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A function of arrays with two bodies. A subclass's fields are its static settings.

    The methods see the operands of one run. Its `name` is that of the C++ function.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls.name, _operations[name] = name, _define(name)

    def __call__(self, *operands: Array) -> list[Array]:
        return self.on_runs(0, *vary_like(operands, operands))

    def plain(self, *operands: Any) -> Sequence[Array]:
        """Compute the results in JAX."""
        raise NotImplementedError

    def results(self, *operands: Any) -> Sequence[ShapeDtypeStruct]:
        """Return their shapes and types, from those of the operands."""
        raise NotImplementedError

    def settings(self, *operands: Any) -> Sequence[int] | np.ndarray:
        """Return the 32-bit integers that the native body is told."""
        return ()

    def scratch(self, *operands: Any) -> int:
        """Return the bytes that it works in."""
        return 0

    def suits_native(self, n_runs: int, *operands: Any) -> bool:
        """Tell whether it can take these operands, and is the faster body on them."""
        return True

    def on_runs(self, batch_rank: int, *operands: Array) -> list[Array]:
        """Apply it to operands that all start with so many axes of runs."""
        return _operations[self.name].bind(*operands, kernel=self, batch_rank=batch_rank)

    def tangents(self, batch_rank: int, operands: Any, changes: Any) -> Sequence[Any]:
        """Differentiate the plain body. None stands for a change of zero."""
        moving = [k for k, change in enumerate(changes) if change is not None]

        def at(*values: Array) -> Any:
            given = dict(enumerate(operands)) | dict(zip(moving, values, strict=True))
            return _plain(*given.values(), kernel=self, batch_rank=batch_rank)

        return jax.jvp(at, [operands[k] for k in moving], [changes[k] for k in moving])[1]

    def cotangents(self, batch_rank: int, operands: Any, changes: Any) -> Sequence[Any]:
        """Transpose it, if its tangents are made by itself. The linear operands have only types."""
        raise NotImplementedError

    def batch(self, batch_rank: int, operands: Any, axes: Axes) -> tuple[list[Array], int]:
        """Apply it under `vmap`, and tell which axis of the results is the new one."""
        size = next(x.shape[k] for x, k in zip(operands, axes, strict=True) if k is not None)
        arrays = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        return self.on_runs(batch_rank + 1, *arrays), 0


@dataclasses.dataclass(frozen=True)
class Entrywise(Kernel):
    """One that treats each entry alone. Its operands broadcast, with no copy on a CPU."""

    def __call__(self, *operands: Array) -> list[Array]:
        rank = max(x.ndim for x in operands)
        return super().__call__(*(jnp.expand_dims(x, range(rank - x.ndim)) for x in operands))

    def entries(self, *operands: Any) -> tuple[int, ...]:
        """Return the shape that the operands broadcast to."""
        return jnp.broadcast_shapes(*(x.shape for x in operands))

    def results(self, *operands: Any) -> Sequence[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(self.entries(*operands), operands[0].dtype)]

    def batch(self, batch_rank: int, operands: Any, axes: Axes) -> tuple[list[Array], int]:
        """Keep the particles' axis last, as vectors run along it. Runs go first if it is there."""
        pairs = list(zip(operands, axes, strict=True))
        alone = [
            ShapeDtypeStruct([n for k, n in enumerate(x.shape) if k != axis], x.dtype)
            for x, axis in pairs
        ]
        entries = self.entries(*_one_run(alone, batch_rank))
        is_short = all(isinstance(n, int) for n in entries) and math.prod(entries) < _SHORT_LINE
        is_last = is_short or all(axis in (None, x.ndim - 1) for x, axis in pairs)
        place = -1 if is_last else 0
        arrays = [
            jnp.expand_dims(x, place) if axis is None else jnp.moveaxis(x, axis, place)
            for x, axis in pairs
        ]
        return self.on_runs(batch_rank + (not is_last), *arrays), place % arrays[0].ndim


def status() -> library.Status:
    """Return which native kernels a CPU takes, or why it takes none."""
    return library.load(_operations)


def _one_run(operands: Sequence[Any], batch_rank: int) -> list[ShapeDtypeStruct]:
    return [ShapeDtypeStruct(x.shape[batch_rank:], x.dtype) for x in operands]


def _runs(operands: Sequence[Any], batch_rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(x.shape[:batch_rank] for x in operands))


def _result_types(*operands: Any, kernel: Kernel, batch_rank: int) -> list[Any]:
    """Add the batch's axes to the results. Under `shard_map` they vary as the operands do."""
    like, runs = operands[0], _runs(operands, batch_rank)
    whole = like.sharding.update(spec=jax.P())
    return [
        like.update((*runs, *own.shape), own.dtype, False, sharding=whole)
        for own in kernel.results(*_one_run(operands, batch_rank))
    ]


@own_settings
def _plain(*operands: Array, kernel: Kernel, batch_rank: int) -> list[Array]:
    function, runs = kernel.plain, _runs(operands, batch_rank)
    for _ in runs:
        function = jax.vmap(function)
    return list(function(*(jnp.broadcast_to(x, (*runs, *x.shape[batch_rank:])) for x in operands)))


_lower_plain = mlir.lower_fun(_plain, multiple_results=True)


def _lower_for_cpu(context: Any, *operands: Any, kernel: Kernel, batch_rank: int) -> Any:
    """Call the native body if there is one. An exported program must run without the library."""
    own, runs = _one_run(context.avals_in, batch_rank), _runs(context.avals_in, batch_rank)
    is_exported = context.module_context.lowering_parameters.for_export
    if (
        is_exported
        or not status().instruction_sets
        or not kernel.suits_native(math.prod(runs), *own)
    ):
        return _lower_plain(context, *operands, kernel=kernel, batch_rank=batch_rank)
    call = jax.ffi.ffi_lowering(library.target(kernel.name, status().instruction_sets[-1]))
    scratch = jax.core.ShapedArray((kernel.scratch(*own) + _SLACK,), np.uint8)
    settings = np.array([batch_rank, *np.ravel(kernel.settings(*own))], np.int64).astype(np.int32)
    context = context.replace(avals_out=[*context.avals_out, scratch])
    return call(context, *operands, settings=settings)[:-1]


def _none_for_zero(changes: Any) -> list[Any]:
    return [None if type(x) is ad.Zero else x for x in changes]


def _transpose(changes: Any, *operands: Any, kernel: Kernel, batch_rank: int) -> Sequence[Any]:
    given = [x.aval if ad.is_undefined_primal(x) else x for x in operands]
    found = kernel.cotangents(batch_rank, given, _none_for_zero(changes))
    return [y if ad.is_undefined_primal(x) else None for x, y in zip(operands, found, strict=True)]


def _jvp(operands: Any, changes: Any, *, kernel: Kernel, batch_rank: int) -> tuple[Any, Any]:
    results = kernel.on_runs(batch_rank, *operands)
    tangents = kernel.tangents(batch_rank, operands, _none_for_zero(changes))
    return results, [
        change if change is not None and is_float(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, change in zip(results, tangents, strict=True)
    ]


def _vmap(operands: Any, axes: Axes, *, kernel: Kernel, batch_rank: int) -> tuple[Any, Any]:
    results, axis = kernel.batch(batch_rank, operands, axes)
    return results, [axis] * len(results)


@cache
def _compiled(kernel: Kernel, batch_rank: int) -> Callable[..., list[Array]]:
    return jax.jit(partial(kernel.on_runs, batch_rank))


def _run_now(*operands: Array, kernel: Kernel, batch_rank: int) -> list[Array]:
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _compiled(kernel, batch_rank)(*operands)


def _define(name: str) -> Primitive:
    operation = Primitive(name)
    operation.multiple_results = True
    operation.def_impl(_run_now)
    operation.def_abstract_eval(_result_types)
    ad.primitive_jvps[operation] = _jvp
    ad.primitive_transposes[operation] = _transpose
    batching.primitive_batchers[operation] = _vmap
    mlir.register_lowering(operation, _lower_plain)
    mlir.register_lowering(operation, _lower_for_cpu, platform="cpu")
    return operation
