"""What a function or an object holds just now, as a key for a cache.

A compiled program bakes in whatever its functions read from closures, globals and attributes.
`jax.jit` knows a function only by its identity, so it would go on using data that the function
no longer holds. A digest follows those references, and changes when any of them does.

Users' code is followed everywhere. Of an installed package's code only closures are, and of its
objects only arrays, tables and pytrees: the rest count by their identity.
"""

import collections
import contextlib
import dataclasses
import datetime
import dis
import hashlib
import numbers
import sys
import sysconfig
import types
import weakref
from collections.abc import Hashable, Iterable, Iterator
from functools import cache, lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]
_INSTALLED = (_PACKAGE, sysconfig.get_path("stdlib"), "<frozen")
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "chex", "optax"}  # wherever they were put
_PLAIN = {type(None), bool, int, str, bytes}
# A table makes new objects of these types whenever it is read, so they count by their value.
_VALUES = datetime.date, datetime.time, datetime.timedelta, numbers.Number
_MAPPINGS = dict, types.MappingProxyType, collections.UserDict, collections.ChainMap
_MAX_ALIASES = 1024

# What tracing itself changed, such as a counter of calls: by id, (object, after, before).
_aliases: dict[int, tuple[Any, Hashable, Hashable]] = {}
_arrays: dict[int, bytes] = {}  # by id, the last digest of each live array of 64-bit numbers


class Same:
    """Any object, hashed and compared by its identity."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


@dataclasses.dataclass(frozen=True)
class Aside:
    """A static value that does not count: results that differ in it stack, and share programs."""

    value: Any = dataclasses.field(compare=False)


def hashable(value: Any) -> Hashable:
    """Return the value if it can be a key, and otherwise a `Same` that holds it."""
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value


@cache
def _is_installed(file: str, module_name: str) -> bool:
    if file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file:
        return True
    top = module_name.partition(".")[0]
    # `pip install --target` leaves a package's record beside it.
    homes = [folder.parent for folder in Path(file).parents if folder.name == top]
    return top in _LIBRARIES or any(any(home.glob(f"{top}-*.dist-info")) for home in homes)


def _is_users(module_name: str) -> bool:
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None:  # built in, or else typed at a prompt
        return module_name.partition(".")[0] not in sys.stdlib_module_names | {"jaxlib"}
    return not _is_installed(file, module_name)


@lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the globals that some code reads, and all its names, which include attributes."""
    loads = [
        op.argval for op in dis.get_instructions(code) if op.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    ]
    inner = [_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    read, named = zip((loads, code.co_names), *inner, strict=True)
    return tuple(dict.fromkeys(chain(*read))), tuple(dict.fromkeys(chain(*named)))


def _with_attributes(
    values: Iterable[Any], names: tuple[str, ...], depth: int = 3
) -> Iterator[Any]:
    """Return values, and for any that is a module of the user's its attributes of these names."""
    for value in values:
        yield value
        if isinstance(value, types.ModuleType) and depth and _is_users(value.__name__):
            members = [vars(value)[name] for name in names if name in vars(value)]
            yield from _with_attributes(members, names, depth - 1)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a variable that is not bound yet
            cells.append(cell.cell_contents)
    code = function.__code__
    if _is_installed(code.co_filename, function.__globals__.get("__name__") or ""):
        yield from cells
        return
    (read, names), namespace = _names_in(code), function.__globals__
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    yield from _with_attributes([*cells, *(namespace[x] for x in read if x in namespace)], names)


def _attributes(value: Any) -> list[Any]:
    slots = [
        getattr(value, name, None)
        for cls in type(value).__mro__
        for name, member in vars(cls).items()
        if isinstance(member, types.MemberDescriptorType) and not name.startswith("__")
    ]
    return [*(part for item in getattr(value, "__dict__", {}).items() for part in item), *slots]


_as_jax_sees = Primitive("as_jax_sees")
_as_jax_sees.def_impl(lambda array: array)


def _refresh_copy_if_changed(array: np.ndarray, digest: bytes) -> None:
    """JAX reuses its 32-bit copy of an array for as long as any cached program holds that."""
    place = id(array)
    if place not in _arrays:
        weakref.finalize(array, _arrays.pop, place, None)
    elif _arrays[place] != digest:
        with jax.core.eval_context(), jax.enable_x64(False), np.errstate(all="ignore"):
            copy = _as_jax_sees.bind(array)
            if isinstance(copy, np.ndarray) and copy.dtype != array.dtype:
                np.asarray(copy)[...] = array
    _arrays[place] = digest


def _table_parts(table: Any) -> list[Any]:
    """Return a table's labels and columns. As one array, mixed columns would be slow objects."""
    names = list(getattr(table, "columns", ()))
    if hasattr(table, "iloc"):
        columns = [column for _, column in table.items()] if table.ndim == 2 else [table]
        names += [*table.index.names, table.name if table.ndim == 1 else None]
        arrays = [column.array for column in (*columns, table.index.to_series())]
        # Dates are read as their integers, as making an object of each is slow.
        return [*names, *((str(x.dtype), np.asarray(getattr(x, "asi8", x))) for x in arrays)]
    columns = [table[name] for name in names] if hasattr(table, "columns") else [table]
    return [*names, *(np.asarray(column.to_numpy()) for column in columns)]


def _labelled_array_parts(array: Any) -> list[Any]:
    """Return the values, the axes and the coordinates of xarray's array or data set."""
    own = {**array.coords, **getattr(array, "data_vars", {None: array})}
    return [dict(array.attrs), *((name, x.dims, x.to_numpy()) for name, x in own.items())]


def _open(value: Any) -> tuple[Any, Any]:
    """Return what tells a value from others with the same parts, and those parts."""
    kind = type(value)
    if kind is types.FunctionType:
        return value, _function_parts(value)
    if kind is types.MethodType:
        return kind, (value.__func__, value.__self__)
    if isinstance(value, tuple | list | set | frozenset | collections.deque):
        return kind, value
    if isinstance(value, _MAPPINGS):
        return kind, [part for item in value.items() for part in item]
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype == object:
            return value.shape, value.ravel().tolist()
        digest = hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
        if type(value) is np.ndarray and value.itemsize >= 8 and value.dtype.kind in "fiuc":
            _refresh_copy_if_changed(value, digest)
        return (value.shape, value.dtype, digest), ()
    if isinstance(value, jax.ShapeDtypeStruct | jax.tree_util.PyTreeDef | np.dtype | Digest):
        return value, ()
    if kind is Aside:
        return kind, ()
    if isinstance(value, jax.Array | types.ModuleType):
        return Same(value), ()
    if isinstance(value, partial):
        return kind, (value.func, value.args, value.keywords)
    if isinstance(value, property | staticmethod | classmethod):
        return Same(value), [getattr(value, "fget", None), getattr(value, "__func__", None)]
    if isinstance(value, type):
        own = [vars(cls) for cls in value.__mro__ if _is_users(cls.__module__)]
        return Same(value), [member for members in own for member in members.values()]
    if kind.__module__.startswith("sqmc_jax."):
        return (Same(value), ()) if isinstance(value, int) else (kind, _attributes(value))
    if kind is types.SimpleNamespace or _is_users(kind.__module__):
        return Same(value), [kind, *_attributes(value)]
    if isinstance(value, _VALUES) or kind.__name__ in ("Period", "Interval"):
        return (kind, repr(value)), ()
    if hasattr(kind, "coords") and hasattr(kind, "attrs"):
        return Same(value), _labelled_array_parts(value)
    if hasattr(kind, "to_numpy"):
        return Same(value), _table_parts(value)
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return Same(value), [*leaves, getattr(value, "__dict__", {}).get("__wrapped__")]


class _Walk:
    def __init__(self, before: "_Walk | None" = None) -> None:
        self._before = {} if before is None else before.seen
        self.seen: dict[int, tuple[Any, Hashable]] = {}

    def digest(self, value: Any) -> Any:
        kind, place = type(value), id(value)
        if kind in _PLAIN:
            return kind, value
        if kind is float:
            return value.hex()
        if place in self.seen:
            # Tuples and our own objects are made anew, and hold the same however they are shared.
            is_plain = kind is tuple or kind.__module__.startswith("sqmc_jax.")
            return (is_plain and self.seen[place][1]) or Same(value)
        self.seen[place] = value, None
        mark, parts = _open(value)
        digest: Hashable = (mark, *map(self.digest, parts))
        if place in _aliases and _aliases[place][1] == digest:
            digest = _aliases[place][2]
        if place in self._before and self._before[place][1] != digest:
            if len(_aliases) >= _MAX_ALIASES:
                del _aliases[next(iter(_aliases))]
            _aliases[place] = value, digest, self._before[place][1]
            digest = self._before[place][1]
        self.seen[place] = value, digest
        return digest


class Digest:
    """A key that is equal for values that hold the same things."""

    def __init__(self, value: Any) -> None:
        self._key = _Walk().digest(value)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digest) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return object, ()  # it holds live objects, so a copy equals nothing else


@contextlib.contextmanager
def ignoring_changes(value: Any) -> Iterator[None]:
    """Keep the value's digest through what the block does to it.

    A function that counts or logs its calls would otherwise be compiled at every use.
    """
    before = _Walk()
    before.digest(value)
    try:
        yield
    finally:
        _Walk(before).digest(value)
