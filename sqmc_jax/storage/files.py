"""The file of a saved result.

It is a NumPy archive. Its array "header" is JSON, in bytes, with:

- "format": the version, 1.
- "kind": "sqmc_jax result".
- "result": a node of `tree.py`. That is null, a boolean, an integer or a string, or an object of
  one entry whose name says what it is. An array is named by its number, as "0", "1" and so on are
  in the archive. A class is named by its module, as in a pickle, but is only filled with fields.
- "model": null, or a node of what tells the model from others: its params, the first rows of its
  data, and what it made of those.
"""

import json
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.aliases import Result
from sqmc_jax._support.checks import is_concrete
from sqmc_jax._support.files import replacing
from sqmc_jax._support.sources import made_from, source_of
from sqmc_jax.data.padding import first_rows
from sqmc_jax.data.panel import Panel
from sqmc_jax.data.series import Data, as_data
from sqmc_jax.data.steps import with_hints
from sqmc_jax.filtering.preflight import Bound
from sqmc_jax.filtering.proposal import without_proposal
from sqmc_jax.forms.feynman_kac import Model, check_model, lower, plain_params, with_params
from sqmc_jax.inference.identity import behaviour_of
from sqmc_jax.panels.stacks import in_order, member
from sqmc_jax.storage.tree import Reader, Writer

FORMAT, _KIND = 1, "sqmc_jax result"
_N_ROWS = 16  # on which a model is tried
_TOLERANCE = 1e-3  # as other machines and precisions round differently
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, ValueError, TypeError


def _path_of(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be that of a file, got {type(path).__name__}")
    return Path(path).resolve()


def _behaviour(model: Model, params: Any, data: Data) -> np.ndarray:
    form = lower(without_proposal(with_params(model, params)))
    with warnings.catch_warnings(action="ignore"):
        return behaviour_of(Bound(form, with_hints(data, None, form._structure.schedule)))


def _marks_of(model: Model, data: Any) -> tuple[Any, Data, np.ndarray]:
    """Return what tells a model from others. For a panel it is tried on the first unit."""
    if isinstance(data, Panel):
        model, data = member(in_order(without_proposal(model), data.names), 0), data[data.names[0]]
    data, params = as_data(data), plain_params(model.params)
    data = first_rows(data, min(len(data), _N_ROWS))
    return params, data, _behaviour(model, params, data)


def _check_model(model: Model, params: Any, data: Data, behaviour: np.ndarray) -> None:
    refusal = "the result was made with another model"
    if isinstance(params, dict) and set(params) != set(own := model.params or ()):
        raise ValueError(f"{refusal}: its params were {list(params)}, and these are {list(own)}")
    try:
        found = _behaviour(model, params, data)
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"{refusal}: this one does not run on its params and data") from error
    is_same = found.shape == behaviour.shape
    if not is_same or not np.allclose(found, behaviour, _TOLERANCE, _TOLERANCE, equal_nan=True):
        raise ValueError(
            f"{refusal}: at the same params, this one moves or weighs a particle otherwise"
        )


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result to a file that holds numbers and names, and no code.

    It works where `pickle` fails on a model's lambdas. The file is replaced in one move, so a
    failure leaves the old one whole. It includes the first 16 rows of the data, on which `load`
    tries the model.

    Args:
        path: That of the file, in a folder that exists.
        result: What any of the algorithms gave, or its `state`.

    Example:
        >>> import pathlib, tempfile
        >>> from sqmc_jax import datasets, models, sqmc
        >>> model, path = models.local_level(), pathlib.Path(tempfile.mkdtemp(), "nile.npz")
        >>> save(path, sqmc(jax.random.key(0), model, datasets.nile(), 256))
        >>> load(path, model).mean.shape
        (100,)
    """
    path, write = _path_of(path), Writer()
    if isinstance(result, str | os.PathLike) or not is_concrete(result):
        raise TypeError("save takes a path, and then a result from outside jit")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to save in")
    source = source_of(result)
    header = {"format": FORMAT, "kind": _KIND, "result": write(result)}
    header["model"] = source and write(_marks_of(*source))
    arrays: Any = {str(k): array for k, array in enumerate(write.arrays)}
    if jax.process_index() == 0:
        with replacing(path) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def _read(path: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            is_ours, version = header["kind"] == _KIND, int(header["format"])
            count = (len(archive.files) - 1) * (is_ours and version <= FORMAT)
            arrays = [archive[str(k)] for k in range(count)]
    except (*_DAMAGE, NotImplementedError) as error:
        raise ValueError(f"{path} is damaged, or is no file that save wrote") from error
    if not is_ours:
        raise ValueError(f"{path} is a checkpoint: give it as checkpoint= to the same call")
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, which takes a newer sqmc_jax")
    return header, arrays


def load(path: str | os.PathLike[str], model: Model | None = None) -> Result:
    """Read a result that `save` wrote. Nothing in the file is run.

    Args:
        path: That of the file.
        model: The one that the result was made with, whose params may have other values. Another
            is refused, unless it does the same on the rows that the file holds. A fit takes its
            functions from it; for other results it may be left out, and is then not checked.

    Returns:
        The result, as it was saved.

    Example:
        See `save`.
    """
    header, arrays = _read(path := _path_of(path))
    if model is not None:
        check_model(model)
    read = Reader(arrays, model)
    try:
        result, marks = read(header["result"]), read(header["model"])
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is damaged") from error
    if model is None or marks is None:
        return result
    _check_model(model, *marks)
    return made_from(result, with_params(model, marks[0]), marks[1])
