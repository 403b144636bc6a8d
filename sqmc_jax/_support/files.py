"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path, place: Callable[[], Path | None] | None = None) -> Iterator[BinaryIO]:
    """Open a draft, which takes the file's place in one move once it is whole.

    `place` is asked at that moment, and may give another path, or None to drop the draft.
    """
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if (target := place() if place else path) is not None:
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
