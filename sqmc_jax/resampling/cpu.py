"""Running sums, bucket sums and a radix sort as scalar loops, for the CPU.

XLA's CPU sort and cumulative sum are slow, but a `while` loop whose body touches only a
few scalars compiles to a native loop. Keep the bodies tiny: past about a kilobyte of
traffic a turn, XLA dispatches each operation on its own and the loop is a hundred times
slower.

Every kernel takes rows of shape (rows, n) and runs them through one flat loop, because
`vmap` would turn its writes into scatters. Loop carries start from `zeros_like` an
argument, which gives them the right type under `shard_map`. The scopes name each loop, for
profiles and for the test that it is native.
"""

import math
from collections.abc import Callable
from functools import reduce, wraps
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sqmc_jax._support.numerics import stored

Carry = TypeVar("Carry")
Kernel = TypeVar("Kernel", bound=Callable[..., Any])
Pair = tuple[Array, Array]
Combine = Callable[[Array, Array], Array]

_PLANES = 8
_GROUP = 4  # entries that vector code combines for each turn of a running loop


def _named(kernel: Kernel) -> Kernel:
    @wraps(kernel)
    def scoped(*args: Any, **options: Any) -> Any:
        with jax.named_scope(kernel.__name__):
            return kernel(*args, **options)

    return cast(Kernel, scoped)


def _loop(size: int, body: Callable[[Array, Carry], Carry], init: Carry) -> Carry:
    """Run `lax.fori_loop` with an unsigned counter, which needs no check against zero."""
    return lax.while_loop(
        lambda state: state[0] < size,
        lambda state: (state[0] + 1, body(*state)),
        (jnp.zeros((), jnp.uint32), init),
    )[1]


def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _write(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _row_starts(n_rows: int, width: int) -> Array:
    return jnp.arange(n_rows, dtype=jnp.uint32)[:, None] * np.uint32(width)


def _take(flat: Array, index: Array) -> Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _put(size: int, index: Array, values: Array) -> Array:
    target = jnp.zeros_like(values, shape=size).at[index.ravel()]
    return target.set(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


def take_rows(values: Array, index: Array) -> Array:
    """Give `values[row, index[row, i]]`. Rows may lie along several axes, and share one index."""
    *rows, width = values.shape
    starts = _row_starts(math.prod(rows), width).reshape(*rows, 1)
    return _take(values.ravel(), starts + jnp.broadcast_to(index, (*rows, index.shape[-1])))


def put_rows(index: Array, values: Array) -> Array:
    """Undo `take_rows` for an index that is a permutation of each row."""
    return _put(values.size, index + _row_starts(*values.shape), values).reshape(values.shape)


def _running(combine: Combine, flat: Array) -> Array:
    """Accumulate with an associative operation whose identity is zero, an entry a turn."""

    def turn(i: Array, carry: Pair) -> Pair:
        total = combine(carry[1], _read(flat, i))
        return _write(carry[0], i, total), total

    return _loop(flat.size, turn, (jnp.zeros_like(flat), jnp.zeros_like(flat, shape=())))[0]


def _running_in_groups(combine: Combine, flat: Array) -> Array:
    """Do the same with a turn for each group: twice as fast, but slower to compile."""
    groups = jnp.pad(flat, (0, -flat.size % _GROUP)).reshape(-1, _GROUP)
    ends = _running(combine, reduce(combine, (groups[:, k] for k in range(_GROUP))))

    def within_groups() -> Array:
        before = jnp.pad(ends[:-1], (1, 0))
        sums = accumulate((groups[:, k] for k in range(_GROUP)), combine, initial=before)
        return jnp.stack(list(sums)[1:], axis=1)

    return stored(within_groups).ravel()[: flat.size]


@_named
def running_sum(values: Array, *, hot: bool = True) -> Array:
    """Give the cumulative sum of each row of unsigned integers.

    Where it is not `hot`, that is, a large share of every step, it is built to compile quickly.
    """
    sums = (_running_in_groups if hot else _running)(lax.add, values.ravel()).reshape(values.shape)
    if len(values) == 1:
        return sums
    return sums - (sums[:, :1] - values[:, :1])  # exact even if the flat sum wrapped around


@_named
def fill_forward(marks: Array, *, hot: bool = True) -> Array:
    """Replace each zero by the last non-zero entry. Rows must start with a non-zero."""
    running = _running_in_groups if hot else _running
    filled = running(lambda last, new: lax.select(new == 0, last, new), marks.ravel())
    return filled.reshape(marks.shape)


class Buckets(NamedTuple):
    """Entries' masses, added up in the stable order of their keys.

    Attributes:
        cumulative: The mass up to and including each entry.
        within: The part of that in the entry's own bucket.
        total: That of each row.
        slots: Where each entry's bucket is among `totals`, which are the buckets' masses.
    """

    cumulative: Array
    within: Array
    total: Array
    slots: Array
    totals: Array

    def sizes(self) -> Array:
        """Give the mass of each entry's bucket."""
        return _take(self.totals, self.slots)


@_named
def bucket_sums(keys: Array, masses: Array, n_buckets: int, *, hot: bool = True) -> Buckets:
    """Add up the masses in the order of the keys, without sorting. `n_buckets` is a power of two.

    Where it is `hot`, neighbouring buckets lie in several planes. Vector code adds those up, and
    leaves the running sum few turns.
    """
    n_planes = min(_PLANES, n_buckets) if hot else 1
    shape = n_planes, len(keys), n_buckets // n_planes
    plane = (keys & np.uint32(n_planes - 1)) * np.uint32(shape[1] * shape[2])
    slots = plane + _row_starts(*shape[1:]) + (keys >> (n_planes.bit_length() - 1))
    if hot:
        slots, masses = stored(lambda: (slots, masses))
    flat_slots, flat_masses = slots.ravel(), masses.ravel()

    def deposit(i: Array, carry: Pair) -> Pair:
        totals, within = carry
        slot = _read(flat_slots, i)
        totals = _write(totals, slot, _read(totals, slot) + _read(flat_masses, i))
        return totals, _write(within, i, _read(totals, slot))

    blank = jnp.zeros_like(flat_slots, masses.dtype) + jnp.zeros_like(flat_masses)
    empty = jnp.zeros_like(blank, shape=math.prod(shape))
    totals, within = _loop(keys.size, deposit, (empty, blank))
    within = within.reshape(keys.shape)
    ends = running_sum(reduce(lax.add, totals.reshape(shape)), hot=False)

    def starts() -> Array:  # it cuts the planes for itself, or each would be a kernel
        backwards = accumulate(list(totals.reshape(shape))[::-1], lax.sub, initial=ends)
        return jnp.stack(list(backwards)[:0:-1])

    before = _take((stored(starts) if hot else starts()).ravel(), slots)
    return Buckets(before + within, within, ends[:, -1:], slots, totals)


def fill_places(first: Array, stop: Array) -> Array:
    """Give each place its owner, where entry i owns places `first[i]` to `stop[i] - 1`."""
    nowhere = np.uint32(first.size)
    slots = stored(lambda: jnp.where(stop > first, first + _row_starts(*first.shape), nowhere))
    labels = jnp.zeros_like(first) + jnp.arange(1, first.shape[1] + 1, dtype=jnp.uint32)
    return fill_forward(_put(first.size + 1, slots, labels)[:-1].reshape(first.shape)) - 1


@_named
def radix_argsort(words: Array) -> Array:
    """Give the stable order of keys of shape (words, rows, n), most significant word first."""
    n_words, _, n = words.shape
    width = 8 if n < 2**11 else 11 if n < 2**16 else 16
    shifts = np.arange(0, 32, width, dtype=np.uint32)
    ones = jnp.ones(words.shape[1:], jnp.uint32)

    def sort_by_digit(order: Array, digit: Pair) -> tuple[Array, None]:
        word, shift = digit
        keys = (take_rows(words[word], order) >> shift) & np.uint32(2**width - 1)
        return put_rows(bucket_sums(keys, ones, 2**width, hot=False).cumulative - 1, order), None

    digits = np.repeat(np.arange(n_words)[::-1], len(shifts)), np.tile(shifts, n_words)
    start = jnp.zeros_like(words[0]) + jnp.arange(n, dtype=jnp.uint32)
    return lax.scan(sort_by_digit, start, (jnp.asarray(digits[0]), jnp.asarray(digits[1])))[0]
