"""What a command prints: a short table or strict JSON on standard output, and single lines on standard error."""

from __future__ import annotations

import decimal
import json
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import click

from levelcross.errors import UnsupportedError
from levelcross.results.distribution import Distribution

_WARNINGS = "levelcross.warnings"
_LAWS = ("workload", "waiting_time", "sojourn_time")


def say(kind: str, message: str) -> None:
    """One line on standard error. Control characters in a user's text do not reach the terminal."""
    line = "".join(each if each.isprintable() else "?" for each in " ".join(message.split()))
    click.echo(f"{kind}: {line}", err=True)


def warn(message: str) -> None:
    """Holds a warning until the command's result is shown, so that an error is alone on standard error."""
    context = click.get_current_context(silent=True)
    if context is None:  # from another thread
        say("warning", message)
    elif message not in (held := context.meta.setdefault(_WARNINGS, [])):
        held.append(message)


def release_warnings() -> None:
    """Prints the warnings that are held."""
    for message in click.get_current_context().meta.pop(_WARNINGS, []):
        say("warning", message)


def digits(error: float) -> int:
    """How many digits to print of a number with this relative error."""
    return max(3, min(9, math.floor(-math.log10(max(error, 1e-16)))))


def rounded(value: float, precision: int, *, up: bool) -> str:
    """A number rounded one way, so that an answer copied from the table still meets its target."""
    context = decimal.Context(precision, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return f"{float(context.create_decimal(repr(value))):.{precision}g}"


class Report:
    """A result in both forms.

    Attributes:
        data: For JSON.
    """

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data
        self._rows: list[tuple[str, ...]] = []
        self._notes: list[str] = []

    def row(self, *cells: str) -> None:
        """Adds a row to the table."""
        self._rows.append(cells)

    def note(self, text: str) -> None:
        """Adds a sentence below the table."""
        self._notes.append(text)

    def add_laws(self, result: Any, quantiles: Sequence[float], precision: int) -> None:
        """Adds the mean and these quantiles of the laws that this steady state or simulation has."""
        for name in _LAWS if quantiles else ():
            try:
                law: Distribution = getattr(result, name)
            except UnsupportedError:
                continue
            mean, values = law.mean(), {f"{share:.15g}": float(law.ppf(share)) for share in quantiles}
            self.data[name] = {"mean": mean, "quantiles": values}
            self.row(f"{name}, mean", f"{mean:.{precision}g}")
            for share, value in values.items():
                self.row(f"{name}, {share} quantile", f"{value:.{precision}g}")

    def show(self, as_json: bool) -> None:
        """Prints it, and then any warnings. JSON lists those too."""
        if as_json:
            held = click.get_current_context().meta.get(_WARNINGS)
            data = {**self.data, "warnings": held} if held else self.data
            click.echo(json.dumps(_strict(data), indent=2, allow_nan=False))
        else:
            click.echo("\n".join(self._lines()))
        release_warnings()

    def _lines(self) -> list[str]:
        columns = max(map(len, self._rows))
        widths = [max(len(row[i]) for row in self._rows if i < len(row)) for i in range(columns)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self._rows]
        return [*lines, *([""] if self._notes else []), *(textwrap.fill(note, 100) for note in self._notes)]


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
