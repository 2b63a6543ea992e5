"""How a law is shown, and what all pictures share. Matplotlib is loaded only when one is drawn."""

from __future__ import annotations

import heapq
import html
import math
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError, AccuracyWarning, LevelcrossError, ModelError, UnsupportedError

if TYPE_CHECKING:
    from levelcross.results.distribution import Distribution

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps")
_POINTS = 600
_MOST_STEMS = 200
_MOST_LISTED = 3


def _need_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise UnsupportedError("plots need matplotlib; install levelcross[plot]")


def axes(ax: Any) -> Any:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    _need_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def picture_format(path: str | os.PathLike[str]) -> str:
    """The format that a file's name asks for, if it can be drawn."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise ModelError(f"the format of {os.fspath(path)!r} is not known; end the name in .png, .svg or .pdf")
    _need_matplotlib()
    return suffix


def plot_law(law: Distribution, ax: Any = None) -> Any:
    """Draws the density as a curve and each atom as a stem whose height is its probability."""
    ax = axes(ax)
    lo, hi = _range(law)
    atoms = {position: mass for position, mass in law.atoms.items() if position <= hi}
    if hasattr(law, "pmf"):
        counts = np.unique(np.linspace(lo, hi, _MOST_STEMS).round())
        atoms = dict(zip(counts.tolist(), law.pmf(counts).tolist(), strict=True))
    continuous = not hasattr(law, "pmf") and sum(law.atoms.values()) + law.defect < 1 - 1e-9
    # Midpoints, because a density may be infinite at either end.
    x = lo + (hi - lo) * (np.arange(_POINTS) + 0.5) / _POINTS if continuous else np.empty(0)
    density, error = roughly(law.pdf, x)
    if error:
        ax.set_title(f"in places the density has a relative error of {error:.1g}", loc="right", fontsize="small")
    colour = ax.plot(x, density, label=law.label)[0].get_color()
    ax.fill_between(x, density, color=colour, alpha=0.15, linewidth=0)
    peak = float(np.quantile(density, 0.98)) if continuous else 0.0
    # A density has the units of the level. Where those would dwarf it or the atoms, each gets a scale of its own.
    stretch = peak / max(atoms.values()) if atoms and peak and max(atoms.values()) else 1.0
    if 0.2 < stretch < 5:
        stretch = 1.0
    else:
        right = ax.secondary_yaxis("right", functions=(lambda y: y / stretch, lambda mass: mass * stretch))
        right.set_ylabel("probability of an atom")
    if atoms:
        _stems(ax, atoms, stretch, colour)
    ax.set_xlabel(law.label + (f" (infinite with chance {law.defect:.3g})" if law.defect else ""))
    shared = atoms and stretch == 1
    ax.set_ylabel("probability" if not continuous else "density, or mass of an atom" if shared else "density")
    ax.margins(y=0.1)
    ax.autoscale()
    ax.set_ylim(bottom=0)
    return ax


def roughly(function: Callable[[Array], Any], x: Array) -> tuple[Array, float]:
    """Values for a picture, which shows fewer digits than a warning promises; and their error if it is worse still."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return function(x), 0.0
    except AccuracyError as failure:
        if np.shape(failure.result) != x.shape or not np.isfinite(failure.result).all():
            raise
        return failure.result, failure.error


def law_as_html(law: Distribution) -> str:
    """A summary for a notebook. What cannot be computed is left out, as displaying a result must not fail."""
    measures = {"mean": law.mean, "standard deviation": law.std}
    measures |= {f"{share:.0%} quantile": partial(law.ppf, share) for share in (0.5, 0.9, 0.99)}
    rows = {}
    for name, compute in measures.items():
        with suppress(LevelcrossError):
            rows[name] = f"{compute():.6g}"
    heaviest = sorted(heapq.nlargest(_MOST_LISTED, law.atoms.items(), key=lambda atom: atom[1]))
    rows |= {f"chance of exactly {position:.6g}": f"{mass:.6g}" for position, mass in heaviest}
    cells = "".join(f"<tr><th style='text-align: left'>{name}</th><td>{text}</td></tr>" for name, text in rows.items())
    return f"<table><caption>{html.escape(repr(law)[1:-1])}</caption>{cells}</table>"


def _range(law: Distribution) -> tuple[float, float]:
    """Where nearly all of the mass above the lowest value lies. A heavy tail is cut sooner, to leave the body seen."""
    lo, hi = law.support()
    spread = float(law.sf(lo)) - law.defect
    if not spread > 1e-290:
        return lo, lo
    body, tail = roughly(law.isf, law.defect + spread * np.array([0.5, 0.002]))[0]
    end = min(float(tail), lo + 12 * (float(body) - lo))
    return lo, hi if hi < math.inf and hi - lo <= 3 * (end - lo) else end


def _stems(ax: Any, atoms: dict[float, float], stretch: float, colour: Any) -> None:
    heaviest = sorted(atoms, key=atoms.__getitem__)[-_MOST_STEMS:]
    masses = [stretch * atoms[position] for position in heaviest]
    ax.vlines(heaviest, 0, masses, color=colour, linewidth=2 if len(atoms) < 40 else 1)
    ax.plot(heaviest, masses, "o", color=colour, markersize=6 if len(atoms) < 40 else 2, clip_on=False)
    if len(atoms) <= 3:
        for position, mass in atoms.items():
            ax.annotate(f"{mass:.3g}", (position, stretch * mass), xytext=(4, 4), textcoords="offset points")
