"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: Path, is_wanted: Callable[[], bool] = lambda: True) -> Iterator[BinaryIO]:
    """Open a draft, which takes the file's place in one move once it is whole and still wanted."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if is_wanted():
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
