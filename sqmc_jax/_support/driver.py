"""Long work, done in chunks so that it shows its progress and Ctrl-C loses little of it."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

import jax
from tqdm import tqdm

from sqmc_jax._support.checkpoint import Checkpoint, Parts
from sqmc_jax._support.checks import check_flag

State = TypeVar("State")


_COMPILING = "compiling and starting"
_PATIENCE = 1.0  # seconds


def progress_bar(show: bool, total: int | None, unit: str, delay: float = 0) -> tqdm:
    """Return a progress bar, which only the first process shows, after `delay` seconds."""
    hidden = not check_flag("progress", show) or jax.process_index() > 0
    return tqdm(total=total, unit=unit, disable=hidden, delay=delay)


class Driver:
    """Watches over one piece of work, as a context.

    It takes the arguments of `progress_bar`, and a checkpoint, which it brings up to date however
    the work ends.
    """

    def __init__(
        self,
        show: bool,
        total: int | None,
        unit: str,
        delay: float = 0,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._checkpoint = checkpoint
        self._bar, self.interrupted = progress_bar(show, total, unit, delay), False
        # The first chunk waits for the compiler, and a bar that says nothing looks hung.
        self._waiting = threading.Timer(max(delay, _PATIENCE), self._say_compiling)

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._waiting.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._stop_waiting()
        self._bar.close()
        if self._checkpoint is not None:
            self._checkpoint.flush()

    def _say_compiling(self) -> None:
        self._bar.set_postfix_str(_COMPILING, refresh=False)
        self._bar.update(0)

    def _stop_waiting(self) -> None:
        self._waiting.cancel()
        if self._waiting.is_alive():
            self._waiting.join()
        if getattr(self._bar, "postfix", None) == _COMPILING:
            self._bar.set_postfix_str("", refresh=False)

    def report(self, count: int, note: str | None = None) -> None:
        """Show that so much more is done."""
        self._stop_waiting()
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(count)

    @contextlib.contextmanager
    def stoppable(self) -> Iterator[None]:
        """Let Ctrl-C end a block in good order, and set `interrupted`."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True

    def run(
        self,
        chunks: Iterable[tuple[State, int, str | None]],
        start: State | None,
        parts_of: Callable[[State], Parts] | None = None,
    ) -> State:
        """Return the last whole state of some work, which yields each with what to `report`.

        With no state yet there is nothing to give, so Ctrl-C is raised again. `parts_of` gives what
        a checkpoint is to hold of a state.
        """
        state = start
        with self.stoppable():
            for state, count, note in chunks:
                if self._checkpoint is not None and parts_of is not None:
                    self._checkpoint.keep(partial(parts_of, state))
                self.report(count, note)
        if state is None:
            raise KeyboardInterrupt
        return state
