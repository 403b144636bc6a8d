"""A file that keeps the progress of long work. It holds numbers and names, never code.

It is a NumPy archive of two arrays of bytes. "header" is JSON: the format's version, the kind of
work, what tells this call from others, and the type and shape of each array in each named part.
"numbers" is those arrays, one after another.
"""

import json
import math
import os
import time
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT = 1
_LEAST_PAUSE = 1.0  # seconds between two writes
_WORK_PER_WRITE = 20  # so that writing takes no more than a twentieth of the time
_TOLERANCE = 1e-3  # for numbers in an identity, which other machines round differently

Parts = Mapping[str, Any]  # pytrees of arrays, by name


def _is_same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, str) or np.shape(ours) != np.shape(theirs):
        return bool(ours == theirs)
    return np.allclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE**2, equal_nan=True)


class Checkpoint:
    """The file of one call. Any other file at that path is refused, and left as it is.

    Args:
        path: Where it is, or is to be.
        kind: The function that it serves.
        identity: By the name of an argument, text or a list of numbers that tells it from others.

    Attributes:
        saved: By name, the leaves of each part that the file held.
    """

    def __init__(self, path: Any, kind: str, identity: Mapping[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self._path, self._kind, self._identity = Path(path).resolve(), kind, dict(identity)
        self._pending: Callable[[], Parts] | None = None
        self._due = 0.0
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"checkpoint must be a file in a folder that exists, got {path}")
        self.saved: dict[str, list[np.ndarray]] = {}
        if self._path.exists() and self._path.stat().st_size:
            self.saved = self._read()
        else:
            self._write({})  # so that a path that cannot be written to is found before any work

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} {reason}. It is left as it is: give another path, or "
            "delete it to start afresh"
        )

    def _read(self) -> dict[str, list[np.ndarray]]:
        try:
            with zipfile.ZipFile(self._path) as archive:
                header = json.loads(np.load(archive.open("header.npy")).tobytes())
                if (version := header["format"]) <= FORMAT:
                    numbers = np.load(archive.open("numbers.npy")).tobytes()
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError) as error:
            raise self._refusal("is damaged, or is another kind of file") from error
        if version > FORMAT:
            raise self._refusal(f"has format {version}, which takes a newer sqmc_jax")
        if header["kind"] != self._kind:
            raise self._refusal(f"is of {header['kind']}, not of {self._kind}")
        theirs = header["identity"]
        if other := [x for x in theirs if not _is_same(self._identity.get(x), theirs[x])]:
            raise self._refusal(f"is of a call with other {', '.join(other)}")
        parts, place = {name: list[np.ndarray]() for name in header["parts"]}, 0
        for name, leaves in parts.items():
            for dtype, shape in header["parts"][name]:
                leaves.append(np.frombuffer(numbers, dtype, math.prod(shape), place).reshape(shape))
                place += leaves[-1].nbytes
        return parts

    def _write(self, parts: Parts) -> None:
        """Replace the file in one move, so that a kill leaves the old one or the new."""
        if jax.process_index() > 0:
            return
        arrays = {name: [*map(np.asarray, jax.tree.leaves(part))] for name, part in parts.items()}
        layout = {name: [(x.dtype.str, x.shape) for x in own] for name, own in arrays.items()}
        header = {"format": FORMAT, "kind": self._kind, "identity": self._identity, "parts": layout}
        numbers = b"".join(x.tobytes() for own in arrays.values() for x in own)
        draft = self._path.with_name(f".{self._path.name}.partial")
        with draft.open("wb") as file:
            both = (np.frombuffer(x, np.uint8) for x in (json.dumps(header).encode(), numbers))
            np.savez(file, header=next(both), numbers=next(both))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)

    def restored(self, name: str, like: Any) -> Any:
        """Give a saved part, as a pytree with the structure of another."""
        return jax.tree.unflatten(jax.tree.structure(like), self.saved[name])

    def keep(self, parts: Callable[[], Parts]) -> None:
        """Note how to get the latest progress, and write it if it is time."""
        self._pending = parts
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write any progress that is not yet in the file."""
        if self._pending is not None:
            began = time.monotonic()
            self._write(self._pending())
            pause = max(_LEAST_PAUSE, _WORK_PER_WRITE * (time.monotonic() - began))
            self._pending, self._due = None, time.monotonic() + pause


class StaleJournalError(Exception):
    """A journal answers other questions than are asked, as after a change of method."""


class Journal:
    """The results of each costly call in some work that has no other source of chance.

    Done again, the work reads them back in turn, and so comes in no time to where it stood.

    Attributes:
        notes: Parts to save beside them.
    """

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint, self._place = checkpoint, 0
        saved = checkpoint.saved if checkpoint else {}
        self._entries = [part for name, part in saved.items() if name.isdigit()]
        self.notes: dict[str, Any] = {x: part for x, part in saved.items() if not x.isdigit()}

    def recall(self, question: Any, compute: Callable[[], Any]) -> list[np.ndarray]:
        """Give the leaves of `compute()`, which depends on the arrays of `question` alone."""
        if self._checkpoint is None:
            return jax.tree.leaves(compute())
        asked = b"".join(np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(question))
        mark = np.asarray(zlib.crc32(asked), np.uint32)
        if self._place == len(self._entries):
            self._entries.append([mark, *map(np.asarray, jax.tree.leaves(compute()))])
            self._checkpoint.keep(self._parts)
        if self._entries[self._place][0] != mark:
            raise StaleJournalError
        self._place += 1
        return self._entries[self._place - 1][1:]

    def clear(self) -> None:
        """Forget the results, but not the notes."""
        self._entries, self._place = [], 0

    def _parts(self) -> Parts:
        return self.notes | {str(k): entry for k, entry in enumerate(self._entries)}
