"""Long work, done in chunks so that it shows its progress and Ctrl-C loses little of it."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

import jax
from tqdm import tqdm

from sqmc_jax._support.checks import check_flag

State = TypeVar("State")


def progress_bar(show: bool, total: int | None, unit: str, delay: float = 0) -> tqdm:
    """Give a progress bar, which only the first process shows, after `delay` seconds."""
    hidden = not check_flag("progress", show) or jax.process_index() > 0
    return tqdm(total=total, unit=unit, disable=hidden, delay=delay)


class Driver:
    """Watches over one piece of work, as a context. It takes the arguments of `progress_bar`."""

    def __init__(self, show: bool, total: int | None, unit: str, delay: float = 0) -> None:
        self._bar, self.interrupted = progress_bar(show, total, unit, delay), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._bar.close()

    def report(self, count: int, note: str | None = None) -> None:
        """Show that so much more is done."""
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

    def run(self, chunks: Iterable[tuple[State, int, str | None]], start: State | None) -> State:
        """Give the last whole state of some work, which yields each with what to `report`.

        With no state yet there is nothing to give, so Ctrl-C is raised again.
        """
        state = start
        with self.stoppable():
            for state, count, note in chunks:  # noqa: B007
                self.report(count, note)
        if state is None:
            raise KeyboardInterrupt
        return state
