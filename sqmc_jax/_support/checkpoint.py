"""A file that keeps the progress of long work. It holds numbers and names, never code.

It is a NumPy archive of two arrays of bytes. "header" is JSON: the format's version, the kind of
work, what tells this call from others, and the type and shape of each array in each named part.
"numbers" is those arrays, one after another. The header may also count the chunks of work that
are done, so that of two writers the one that is further on prevails.
"""

import contextlib
import glob
import json
import math
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sqmc_jax._support.checks import warn
from sqmc_jax._support.files import replacing

FORMAT = 1
_LEAST_PAUSE = 1.0  # seconds between two writes
_WORK_PER_WRITE = 20  # so that writing takes no more than a twentieth of the time
_WAITS = 0.05, 0.2, 1.0  # seconds, before a disk that refuses is asked again
_TOLERANCE = 1e-3  # for numbers in an identity, which other machines round differently

Parts = Mapping[str, Any]  # pytrees of arrays, by name


def _is_same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, str) or np.shape(ours) != np.shape(theirs):
        return bool(ours == theirs)
    return np.allclose(ours, theirs, rtol=_TOLERANCE, atol=_TOLERANCE**2, equal_nan=True)


def _patiently(action: Callable[[], Any]) -> Any:
    """Try a few times, as a scanner or a network may hold a file for a moment."""
    for wait in _WAITS:
        with contextlib.suppress(OSError):
            return action()
        time.sleep(wait)
    return action()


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
        self._due, self._n_chunks, self._has_warned = 0.0, 0, False
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"checkpoint must be a file in a folder that exists, got {path}")
        self.saved: dict[str, list[np.ndarray]] = {}
        for draft in self._path.parent.glob(f".{glob.escape(self._path.name)}.*partial"):
            with contextlib.suppress(OSError):  # a kill left it, or its writer will try again
                draft.unlink()
        if self._exists():
            self.saved = _patiently(self._read)
        else:  # so that a path that cannot be written to is found before any work
            _patiently(lambda: self._write({}))

    def _exists(self) -> bool:
        return self._path.exists() and self._path.stat().st_size > 0

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} {reason}. It is left as it is: give another path, or "
            "delete it to start afresh"
        )

    def _open(self, *names: str) -> tuple[dict[str, Any], list[bytes]]:
        """Return the header and some other arrays of the file, if it is this call's."""
        try:
            with zipfile.ZipFile(self._path) as archive:
                header = json.loads(np.load(archive.open("header.npy")).tobytes())
                if (version := header["format"]) <= FORMAT:
                    arrays = [np.load(archive.open(f"{x}.npy")).tobytes() for x in names]
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError) as error:
            raise self._refusal("is damaged, or is another kind of file") from error
        if version > FORMAT:
            raise self._refusal(f"has format {version}, which takes a newer sqmc_jax")
        if header["kind"] != self._kind:
            raise self._refusal(f"is of {header['kind']}, not of {self._kind}")
        theirs = header["identity"]  # an earlier release's has fewer entries
        if other := [x for x in theirs if not _is_same(self._identity.get(x), theirs[x])]:
            raise self._refusal(f"is of a call with other {', '.join(other)}")
        return header, arrays

    def _read(self) -> dict[str, list[np.ndarray]]:
        header, (numbers,) = self._open("numbers")
        self._n_chunks = header.get("n_chunks", 0)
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
        header["n_chunks"] = self._n_chunks
        numbers = b"".join(x.tobytes() for own in arrays.values() for x in own)
        with replacing(self._path, lambda: None if self._is_overtaken() else self._path) as file:
            both = (np.frombuffer(x, np.uint8) for x in (json.dumps(header).encode(), numbers))
            np.savez(file, header=next(both), numbers=next(both))

    def _is_overtaken(self) -> bool:
        """Tell whether the same call is further on elsewhere. Make way for any other call."""
        try:
            return self._exists() and self._open()[0].get("n_chunks", 0) > self._n_chunks
        except ValueError:
            path = self._path
            self._path = path.with_name(f"{path.stem}-{uuid.uuid4().hex[:8]}{path.suffix}")
            warn(f"another call has taken the checkpoint {path}, so this one's is {self._path}")
            return False

    def restored(self, name: str, like: Any) -> Any:
        """Return a saved part, as a pytree with the structure of another."""
        return jax.tree.unflatten(jax.tree.structure(like), self.saved[name])

    def keep(self, parts: Callable[[], Parts]) -> None:
        """Note how to get the latest progress, and write it if it is time."""
        self._pending, self._n_chunks = parts, self._n_chunks + 1
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write any progress that is not yet in the file. Work goes on if the disk refuses."""
        if self._pending is None:
            return
        began, parts = time.monotonic(), self._pending()
        try:
            _patiently(lambda: self._write(parts))
            self._pending = None
        except OSError as error:
            if not self._has_warned:
                warn(f"the checkpoint {self._path} could not be brought up to date: {error}")
            self._has_warned = True
        pause = max(_LEAST_PAUSE, _WORK_PER_WRITE * (time.monotonic() - began))
        self._due = time.monotonic() + pause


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

    @property
    def is_reading(self) -> bool:
        """Whether the next answer is one that was saved."""
        return self._place < len(self._entries)

    def recall(self, question: Any, compute: Callable[[], Any]) -> list[np.ndarray]:
        """Return the leaves of `compute()`, which depends on the arrays of `question` alone."""
        if self._checkpoint is None:
            return jax.tree.leaves(compute())
        asked = b"".join(np.asarray(x, np.float32).tobytes() for x in jax.tree.leaves(question))
        mark = np.asarray(zlib.crc32(asked), np.uint32)
        if self._place == len(self._entries):
            self._entries.append([mark, *map(np.asarray, jax.tree.leaves(compute()))])
            self._checkpoint.keep(self._parts)
        if self._entries[self._place][0] != mark:
            compute()  # a question that was met with an error left no entry, so raise that again
            raise StaleJournalError
        self._place += 1
        return self._entries[self._place - 1][1:]

    def clear(self) -> None:
        """Forget the results, but not the notes."""
        self._entries, self._place = [], 0

    def _parts(self) -> Parts:
        return self.notes | {str(k): entry for k, entry in enumerate(self._entries)}
