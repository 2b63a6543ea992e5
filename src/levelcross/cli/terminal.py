"""Standard error: errors and warnings in single lines, and a sign of life while a command is slow."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from levelcross.cli.wording import for_command_line

_WARNINGS = "levelcross.warnings"
_COMMAND = "levelcross.command"
#: In seconds: a command shows what it is doing once it has run for the first, and says so again after each second one.
_QUIET_SECONDS, _TICK_SECONDS = 2.0, 0.5


class Progress:
    """One line on a terminal with the current step and the time so far. Elsewhere it shows nothing.

    Attributes:
        step: What the command is doing. None while something else, such as a sweep, shows its own progress.
    """

    def __init__(self) -> None:
        self.step: str | None = "Working"
        self._lock = threading.Lock()
        self._width = 0

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Shows the line during this block, and leaves no trace of it."""
        if not sys.stderr.isatty():
            yield
            return
        done = threading.Event()
        ticker = threading.Thread(target=self._tick, args=(done,), daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
            with self.cleared():
                pass

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Takes the line away while something else is printed."""
        with self._lock:
            self._write("")
            yield

    def _tick(self, done: threading.Event) -> None:
        start = time.monotonic()
        pause = _QUIET_SECONDS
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


def printable(text: str) -> str:
    """One line. Control characters in a user's text do not reach the terminal."""
    return "".join(each if each.isprintable() else "?" for each in " ".join(text.split()))


def echo(text: str, *, err: bool = False, nl: bool = True) -> None:
    """Prints, clear of the progress line."""
    with PROGRESS.cleared():
        click.echo(text, err=err, nl=nl)


def say(kind: str, message: str) -> None:
    """One line on standard error."""
    echo(f"{kind}: {printable(for_command_line(message))}", err=True)


def warn(message: str) -> None:
    """Holds a warning until the command's result is shown, so that an error is alone on standard error."""
    if click.get_current_context(silent=True) is None:  # from another thread
        say("warning", message)
    elif (message := for_command_line(message)) not in held_warnings():
        held_warnings().append(message)


def held_warnings() -> list[str]:
    """The warnings that have not yet been printed."""
    held: list[str] = click.get_current_context().meta.setdefault(_WARNINGS, [])
    return held


def release_warnings() -> None:
    """Prints the warnings that are held."""
    for message in click.get_current_context().meta.pop(_WARNINGS, []):
        echo(f"warning: {printable(message)}", err=True)


def remember_command(context: click.Context, arguments: list[str]) -> None:
    """Keeps the command as it was typed, for a report."""
    context.meta[_COMMAND] = ["levelcross", *arguments]


def typed_command() -> list[str]:
    """The words of the command."""
    return list(click.get_current_context().meta[_COMMAND])
