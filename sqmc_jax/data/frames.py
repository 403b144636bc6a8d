"""Results by step as pandas tables, on the labels that the data came with."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import import_extra, warn
from sqmc_jax.data.by_unit import is_by_unit
from sqmc_jax.data.series import Data, as_data

Columns = dict[str, np.ndarray]


def joined(*parts: Iterable[tuple[Any, Any]], taken: Collection[str] = ()) -> dict[Any, Any]:
    """Return named values as a dict. One whose name is in use gets an underscore after it."""
    found: dict[Any, Any] = {}
    for name, value in itertools.chain(*parts):
        free = name
        while free in found or free in taken:
            free = f"{free}_"
        if free != name:
            warn(f"the name {name!r} is in use already, so one becomes {free!r}", UserWarning)
        found[free] = value
    return found


def components(tree: Any, n_axes: int = 0) -> Columns:
    """Return each number of a pytree under a name like "rates.birth[2]" or "tau[Leeds]".

    The first axes are kept.
    """
    found = []
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_by_unit):
        name, values = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        for index in np.ndindex(values.shape[n_axes:]):
            unit, rest = "", list(index)
            if is_by_unit(leaf) and leaf.names is not None:
                unit = f"[{leaf.names[rest.pop(0)]}]"
            found.append((name + unit + (str(rest) if rest else ""), values[(..., *index)]))
    return joined(found)


def moment_columns(
    mean: Any,
    variance: Any,
    quantiles: Any = None,
    levels: Sequence[float] | None = None,
    *,
    names: Sequence[Any] | None = None,
) -> Columns:
    """Return each component's mean under its own name, and the rest under that with an ending."""
    parts = {"mean": mean, "variance": variance}
    for k, level in enumerate(levels or ()):
        parts[f"q{level:g}"] = jax.tree.map(lambda x, k=k: x[:, k], quantiles)
    return side_by_side(parts, names, bare="mean")


def labelled(tree: Any, labels: Any) -> list[str] | None:
    """Name the components of a dict by step, with the labels of groups in place of their indices.

    An entry with none of its own, such as an accumulator, takes the only ones of its length. The
    parts of a tuple have one label each, in place of their number.
    """
    if labels and isinstance(tree, tuple) and len(tree) == len(labels):
        return list(components({own[0]: x for (_, own), x in zip(labels, tree, strict=True)}, 1))
    if not labels or not isinstance(tree, Mapping):
        return None
    own, names = dict(labels), list(components(tree, 1))
    for name, leaf in tree.items():
        fitting = {x for x in own.values() if getattr(leaf, "shape", ())[1:] == (len(x),)}
        groups = own.get(name, next(iter(fitting)) if len(fitting) == 1 else ())
        for k, group in enumerate(groups if groups in fitting else ()):
            names[list(components(tree, 1)).index(f"{name}[{k}]")] = f"{name}[{group}]"
    return names


def side_by_side(parts: Mapping[str, Any], names: Sequence[Any] | None, bare: str = "") -> Columns:
    """Return the columns of like pytrees, component by component. `names` replaces their own."""
    tables = {kind: components(tree, 1) for kind, tree in parts.items() if tree is not None}
    own, columns = list(next(iter(tables.values()), {})), []
    for key, name in zip(own, names or own, strict=True):
        name = f"x{name}" if str(name).startswith("[") else str(name)
        for kind, table in tables.items():
            label = (name if kind == bare else f"{name}_{kind}") if name else kind
            columns.append((kind != bare, label, table[key]))
    # The user's own names come first to those that are made from them, but keep their places.
    order = sorted(range(len(columns)), key=lambda k: columns[k][0])
    labels = dict(zip(order, joined(columns[k][1:] for k in order), strict=True))
    return {labels[k]: column[2] for k, column in enumerate(columns)}


def observation_names(given: Sequence[Any] | None, tree: Any, prefix: str = "") -> list[Any]:
    """Name an observation's components, by the data's columns if it has as many."""
    own = list(components(tree, 1))
    if isinstance(tree, Mapping):  # its series have their names
        return own
    if given is not None and len(given) == len(own):
        return list(given)
    return [(prefix or "y" * bool(name)) + name for name in own]


def index_of(data: Data) -> Any:
    """Return the labels or else the times of the steps, or None if it was given neither."""
    if data._index is not None:
        return data._index
    return None if data._ends is None else np.asarray(data.times)


def to_frame(columns: Columns, data: Any, per_run: Any) -> Any:
    """Return a table on the data's own index or times. `per_run` has one number for each run."""
    pandas = import_extra("pandas", "plots")
    if np.ndim(per_run):
        raise ValueError("to_frame needs the result of one run, not a batch of them")
    n_steps = len(next(iter(columns.values())))
    data = as_data(n_steps if data is None else data)
    if len(data) != n_steps:
        raise ValueError(f"the result has {n_steps} steps, but the data has {len(data)}")
    frame = pandas.DataFrame(columns, index=range(len(data)))
    return frame if (index := index_of(data)) is None else frame.set_axis(index)
