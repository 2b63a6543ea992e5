"""A command's answer, and its forms: a short table, strict JSON, a picture and a page."""

from __future__ import annotations

import decimal
import json
import math
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from levelcross._progress import PROGRESS, is_watched
from levelcross.cli import terminal

#: No result is more exact than the first, and fewer digits than the second would hide what a number is.
MOST_DIGITS, FEWEST_DIGITS = 9, 3
#: Digits for what rests on a log, whose own noise is far larger.
LOG_DIGITS = 4
_WIDTH = 100


class Picture(NamedTuple):
    """What a picture shows, in a sentence, and a function that draws it on axes."""

    caption: str
    draw: Callable[[Any], object]


def digits(error: float) -> int:
    """How many digits to print of a number with this relative error."""
    return max(FEWEST_DIGITS, math.floor(-math.log10(min(max(error, 10.0**-MOST_DIGITS), 1.0))))


def rounded(value: float, precision: int, *, up: bool) -> str:
    """A number rounded one way, so that an answer copied from the table still meets its target."""
    context = decimal.Context(precision, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return figure(float(context.create_decimal(repr(value))), precision)


def figure(value: float, precision: int) -> str:
    """So many digits, with no exponent for a number that is merely in the thousands."""
    text = f"{value:.{precision}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 10.0**MOST_DIGITS else text


def percent(share: float) -> str:
    """A share as people say it, unless it is tiny."""
    return f"{100 * share:.6g}%" if share >= 1e-4 or share == 0 else f"{share:.3g}"


class Answer:
    """What a command found.

    Args:
        as_json: Whether to print JSON instead of a table.
        plot: Where to write the first picture.
        report: Where to write a page.

    Attributes:
        data: For JSON.
        question: What was asked, in a sentence.
        headline: The answer, in a sentence or a few words.
        certainty: Its interval or its error, and what it rests on.
        setting: The model, as names and values.
        read: What was read from a log.
        rows: The table. If its first cell is empty, the first row is a heading.
        notes: Sentences below the table.
    """

    def __init__(self, as_json: bool, plot: Path | None = None, report: Path | None = None) -> None:
        self._as_json = as_json
        self._plot = plot
        self._report = report
        self.data: dict[str, Any] = {}
        self.question = self.headline = self.certainty = self.read = ""
        self.setting: dict[str, str] = {}
        self.rows: list[tuple[str, ...]] = []
        self.notes: list[str] = []
        self.pictures: list[Picture] = []

    @property
    def is_full(self) -> bool:
        """Whether it is for a program or a page, which get all that is known even if some of it is slow."""
        return self._as_json or self._report is not None

    def row(self, *cells: str) -> None:
        """Adds a row to the table."""
        self.rows.append(cells)

    def say_read(self, sentence: str, data: dict[str, Any]) -> None:
        """Says at once what was read, so that a misreading shows before the work is done."""
        self.read = sentence
        self.data["read"] = data
        if not self._as_json:
            terminal.echo(_wrapped(sentence) + "\n")

    def show(self) -> None:
        """Writes its files, prints it, and then any warnings. JSON and the page list those too."""
        if self._plot is not None:
            from levelcross.planning.files import write_picture

            PROGRESS.step = "Drawing"
            write_picture(self._plot, self.pictures[0].draw)
        if self._report is not None:
            from levelcross.cli.page import write_page

            PROGRESS.step = "Writing the report"
            write_page(self._report, self)
        if self._as_json:
            held = terminal.held_warnings()
            data = {**self.data, "warnings": held} if held else self.data
            terminal.echo(json.dumps(_strict(data), indent=2, allow_nan=False))
        else:
            terminal.echo("\n".join(self._lines()))
        terminal.release_warnings()

    def _lines(self) -> list[str]:
        columns = max(map(len, self.rows), default=0)
        # A row's last cell may run on, so it does not widen its column.
        widths = [max((len(row[i]) for row in self.rows if i < len(row) - 1), default=0) for i in range(columns)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows]
        shows_warnings = sys.stdout.isatty() and is_watched()  # on the same screen
        notes = [note for note in self.notes if not (shows_warnings and terminal.is_warned(note))]
        if lines and notes:
            lines.append("")
        return lines + [_wrapped(note) for note in notes]


def _wrapped(text: str) -> str:
    return textwrap.fill(terminal.printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
