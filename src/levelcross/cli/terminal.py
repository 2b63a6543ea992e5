"""Standard error: errors and warnings in single lines, clear of the line of progress."""

from __future__ import annotations

import click

from levelcross._progress import PROGRESS
from levelcross.cli.wording import for_command_line

_WARNINGS = "levelcross.warnings"
_COMMAND = "levelcross.command"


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


def is_warned(note: str) -> bool:
    """Whether a warning that is held says the same as this sentence."""
    return any(note.lower().rstrip(".") == message.lower().rstrip(".") for message in held_warnings())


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
