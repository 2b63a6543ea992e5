"""What all pictures share. Matplotlib is loaded only when one is drawn."""

from __future__ import annotations

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from levelcross._types import Array
from levelcross.errors import ModelError, UnsupportedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps")


def need_matplotlib() -> None:
    """Raises if pictures cannot be drawn."""
    if find_spec("matplotlib") is None:
        raise UnsupportedError("pictures need matplotlib; run pip install matplotlib")


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    need_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def picture_format(path: str | os.PathLike[str]) -> str:
    """The format that a file's name asks for, if it can be drawn."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise ModelError(f"the format of {os.fspath(path)!r} is not known; end the name in .png, .svg or .pdf")
    need_matplotlib()
    return suffix


def caption(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    """Sets the texts as they are typed. Matplotlib would take what stands between two dollar signs for a formula."""
    ax.set_title(title, parse_math=False, wrap=True)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(alpha=0.25)
    return ax


def legend(ax: Axes, **options: Any) -> None:
    """A legend of the labelled lines, as typed. Matplotlib would leave out a label that starts with an underscore."""
    lines = [line for line in ax.lines if not re.fullmatch(r"_child\d+", str(line.get_label()))]
    box = ax.legend(lines, ["label"] * len(lines), **options)
    for text, line in zip(box.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def positive(values: Array) -> Array:
    """Zero has no place on a log scale, unless it is all there is."""
    return np.where(values > 0, values, np.nan) if (values > 0).any() else values


def scale_for(values: Array) -> str:
    """The scale for small probabilities."""
    return "log" if (values > 0).any() else "linear"
