"""A result as JSON and a list of arrays, and back. Reading runs nothing that the file names."""

import collections
import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sqmc_jax.data.by_unit import ByUnit
from sqmc_jax.data.covariates import Covariates
from sqmc_jax.data.panel import Panel
from sqmc_jax.data.series import Data
from sqmc_jax.forms.feynman_kac import Model, with_params
from sqmc_jax.panels.results import Units
from sqmc_jax.storage.labels import READERS, Node, label_of

_SEQUENCES = {"list": list, "tuple": tuple}
_HOLDERS = ByUnit, Covariates, Data, Panel  # of data, besides dataclasses and named tuples


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "sqmc_jax"


def _is_record(kind: Any) -> bool:
    """Tell whether a class is one whose objects are no more than their fields."""
    if not isinstance(kind, type) or issubclass(kind, Model):
        return False
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named_tuple or dataclasses.is_dataclass(kind) or issubclass(kind, _HOLDERS)


def _class_at(module: str, name: str) -> Any:
    """Find a class among what is imported already."""
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found if _is_record(found) else None


class Writer:
    """Turns values into nodes. A model leaves only its params and any policy.

    Attributes:
        arrays: Those that the nodes name by their place.
    """

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def _array(self, value: Any) -> Node:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {"key": [self(jax.random.key_data(value)), str(jax.random.key_impl(value))]}
        if (array := np.asarray(value)).dtype == object:
            return {"objects": [self(array.ravel().tolist()), array.shape]}
        self.arrays.append(array)
        kind = "jax" if isinstance(value, jax.Array) else "array" if value is array else "scalar"
        return {kind if array.ndim == 0 or kind == "jax" else "array": len(self.arrays) - 1}

    def _record(self, value: Any) -> Node:
        kind, is_tuple = type(value), isinstance(value, tuple)
        if not is_tuple and _class_at(kind.__module__, kind.__qualname__) is not kind:
            raise TypeError(
                f"{kind.__qualname__} cannot be saved: define it at a module's top level"
            )
        fields = value._asdict() if is_tuple else vars(value)
        if _is_ours(kind) and "__getstate__" in vars(kind):  # which leaves out what is not kept
            fields = value.__getstate__()
        parts = [kind.__module__, kind.__qualname__, {x: self(own) for x, own in fields.items()}]
        return {"named tuple" if is_tuple else "record": parts}

    def __call__(self, value: Any) -> Node:
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value)
        if isinstance(value, bool | int | str | None):
            return value
        if isinstance(value, float):
            return {"float": value.hex()}
        if isinstance(value, Model):
            return {"model": [self(value.params), self(vars(value).get("policy"))]}
        if isinstance(value, Units):  # whose own parts may be stacks
            return {"units": [self(value.names), self(tuple(value.values()))]}
        if _is_record(type(value)):
            return self._record(value)
        if isinstance(value, Mapping):
            return {"dict": [[self(name), self(own)] for name, own in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [*map(self, value)]}
        if (node := label_of(value, self)) is None:
            raise TypeError(f"a result that holds a {type(value).__name__} cannot be saved")
        return node


class Reader:
    """Undoes a `Writer`, with the functions of a model."""

    def __init__(self, arrays: list[np.ndarray], model: Model | None) -> None:
        self._arrays, self._model = arrays, model

    def _with_model(self, params: Any, policy: Any) -> Model:
        if self._model is None:
            raise ValueError("this result holds a model, whose functions must be given to load")
        model = with_params(self._model, params)
        if "policy" in vars(model):
            vars(model)["policy"] = policy
        return model

    def _named_tuple(self, module: str, name: str, fields: dict[str, Any]) -> Any:
        kind = _class_at(module, name)
        if kind is None or not issubclass(kind, tuple):  # one that was defined inside a function
            make: Any = collections.namedtuple
            kind = make(name.rpartition(".")[2], fields)
        values: Any = kind._field_defaults | fields
        return tuple.__new__(kind, [values[x] for x in kind._fields])

    def _record(self, module: str, name: str, fields: dict[str, Any]) -> Any:
        if (kind := _class_at(module, name)) is None:
            raise ValueError(f"the result holds a {module}.{name}, which must be imported first")
        record = object.__new__(kind)
        if _is_ours(kind) and hasattr(kind, "__setstate__"):  # which brings an old one up to date
            record.__setstate__(fields)
        else:
            vars(record).update(fields)
        return record

    def __call__(self, node: Node) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, own),) = node.items()
        match kind:
            case "array":
                return self._arrays[own]
            case "scalar":
                return self._arrays[own][()]
            case "jax":
                return jax.device_put(self._arrays[own])
            case "key":
                return jax.random.wrap_key_data(self(own[0]), impl=own[1])
            case "objects":
                return np.fromiter(self(own[0]), object).reshape(own[1])
            case "float":
                return float.fromhex(own)
            case "list" | "tuple":
                return _SEQUENCES[kind](map(self, own))
            case "dict":
                return {self(name): self(value) for name, value in own}
            case "model":
                return self._with_model(*map(self, own))
            case "units":
                return Units(self(own[1]), self(own[0]))
            case "record" | "named tuple":
                build = self._record if kind == "record" else self._named_tuple
                return build(own[0], own[1], {name: self(value) for name, value in own[2].items()})
        return READERS[kind](own, self)
