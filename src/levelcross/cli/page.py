"""An answer as one HTML page that loads nothing. Every text in it is escaped, since much of it is the user's."""

from __future__ import annotations

import base64
import io
import re
import shlex
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any, Protocol

from levelcross import __version__
from levelcross.cli import terminal
from levelcross.errors import LevelcrossError
from levelcross.planning.files import replacing

#: In inches: small enough that its text can be read on a phone, where it shrinks to the width of the screen.
_FIGURE_SIZE = (5.2, 3.4)
#: A log axis over a wider range has two labelled powers of ten. Its minor ticks would take half the time of drawing.
_LABELLED_RANGE = 100
#: The browser itself refuses scripts and anything from outside, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: The words for a measure, where its name in Python would not do for a manager.
_WORDS = {
    "loss_probability": "Share of jobs lost",
    "log_loss_probability": "Logarithm of that share",
    "lost_work_fraction": "Share of work lost",
    "idle_probability": "Share of time empty",
    "mean_number_in_system": "Mean number of jobs present",
    "error": "Relative numerical error",
}


class Contents(Protocol):
    """The parts of an `Answer` that a page shows."""

    question: str
    headline: str
    certainty: str
    read: str
    setting: dict[str, str]
    rows: list[tuple[str, ...]]
    notes: list[str]

    @property
    def pictures(self) -> Sequence[tuple[str, Any]]: ...


def write_page(path: Path, answer: Contents) -> None:
    """Writes the page, in place of an older one only once it is whole."""
    figures = "".join(_figure(*picture) for picture in answer.pictures)  # first, since drawing may add a warning
    style = resources.files("levelcross.cli").joinpath("page.css").read_text(encoding="utf-8")
    words = " ".join(f"<span>{_text(shlex.quote(word))}</span>" for word in terminal.typed_command())
    notes = [note for note in answer.notes if not terminal.is_warned(note) and note[:-1] not in answer.certainty]
    sections = {
        "Warnings": _paragraphs(map(_sentence, terminal.held_warnings()), "warning"),
        "What was read": _paragraphs([answer.read]),
        "The system": _table([(name, value) for name, value in answer.setting.items()]),
        "Results": _table(answer.rows) + _paragraphs(notes),
        "Pictures": figures and f'<div class="figures">{figures}</div>',
        "To make this page again": f"<pre>{words}</pre>",
    }
    body = "".join(f"<section><h2>{name}</h2>\n{part}</section>\n" for name, part in sections.items() if part)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
<title>{_text(answer.question)}</title>
<style>
{style}</style>
</head>
<body>
<header>
<h1>{_text(answer.question)}</h1>
<div class="answer"><p class="headline">{_text(answer.headline)}</p>{_paragraphs([answer.certainty])}</div>
</header>
<main>
{body}</main>
<footer>Made by levelcross {__version__}.</footer>
</body>
</html>
"""
    with replacing(path) as file:
        file.write(page.encode())


def _text(text: str) -> str:
    return escape(terminal.printable(text))


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def _paragraphs(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{_text(text)}</p>\n' for text in texts if text)


def _table(rows: Sequence[tuple[str, ...]]) -> str:
    columns = max(map(len, rows), default=0)
    lines = []
    for name, *cells in rows:
        cells += [""] * (columns - 1 - len(cells))
        if name:
            label = _WORDS.get(name) or name[0].upper() + name[1:].replace("_", " ")
            lines.append(f'<th scope="row">{_text(label)}</th>' + "".join(map(_cell, cells)))
        else:
            lines.append("<td></td>" + "".join(f'<th scope="col">{_text(cell)}</th>' for cell in cells))
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>\n" if rows else ""


def _cell(text: str) -> str:
    """A browser would break a number at the sign of its exponent."""
    return "<td>" + re.sub(r"[\d.]+e[-+]\d+", r"<span>\g<0></span>", _text(text)) + "</td>"


def _figure(caption: str, draw: Any) -> str:
    """A picture as an image of its own, in which no text can act on the page. One that fails is left out, and named."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=_FIGURE_SIZE, layout="constrained")
    try:
        draw(figure.add_subplot())
    except LevelcrossError as error:
        terminal.warn(f"a picture is left out of the report: {error}")
        return ""
    for ax in figure.axes:
        low, high = ax.get_ylim()
        if ax.get_yscale() == "log" and high > _LABELLED_RANGE * low:
            ax.minorticks_off()
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<figure><img src="{source}" alt="{_text(caption)}"><figcaption>{_text(caption)}</figcaption></figure>\n'
