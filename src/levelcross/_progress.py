"""A sign of life on a terminal while a call or a command is slow. Elsewhere nothing is shown."""

from __future__ import annotations

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

#: Work that ends sooner than this shows nothing.
QUIET_SECONDS = 2.0
#: Often enough for the count of seconds to skip none.
_TICK_SECONDS = 0.5


def is_watched() -> bool:
    """Whether standard error is a terminal. An embedding program may have closed it, or replaced it with anything."""
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


class Progress:
    """One line with the current step and the time so far.

    Attributes:
        step: What is being done. None while something else, such as a sweep, shows its own progress.
    """

    def __init__(self) -> None:
        self.step: str | None = None
        self._is_shown = False
        self._lock = threading.Lock()
        self._width = 0

    @contextmanager
    def shown(self, step: str | None) -> Iterator[None]:
        """Shows the line during this block, and leaves no trace. Only the main thread's outermost block counts."""
        if self._is_shown or threading.current_thread() is not threading.main_thread() or not is_watched():
            yield
            return
        done = threading.Event()
        ticker = threading.Thread(target=self._tick, args=(done,), daemon=True)
        self.step = step
        ticker.start()
        try:
            self._is_shown = True
            yield
        finally:
            self._is_shown = False
            done.set()
            ticker.join()
            self._write("")

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Takes the line away while something else is printed."""
        with self._lock:
            self._write("")
            yield

    def _tick(self, done: threading.Event) -> None:
        start = time.monotonic()
        pause = QUIET_SECONDS
        while not done.wait(pause):
            with self._lock:
                self._write(f"{self.step}... {time.monotonic() - start:.0f} s" if self.step else "")
            pause = _TICK_SECONDS

    def _write(self, line: str) -> None:
        if line or self._width:
            sys.stderr.write(f"\r{line:{self._width}}\r")
            sys.stderr.flush()
        self._width = len(line)


PROGRESS = Progress()


def shows_progress(step: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Marks a call that may take seconds. On a terminal that costs a thread, so the quickest calls go without."""

    def mark(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def marked(*arguments: P.args, **options: P.kwargs) -> R:
            with PROGRESS.shown(step):
                return function(*arguments, **options)

        return marked

    return mark
