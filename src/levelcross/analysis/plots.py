"""The picture of a law, and what all pictures share. Matplotlib is loaded only when one is drawn."""

from __future__ import annotations

import math
import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from levelcross.errors import ModelError, UnsupportedError

if TYPE_CHECKING:
    from levelcross.analysis.distribution import Distribution

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps")
_POINTS = 600
_MOST_STEMS = 200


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
    density = law.pdf(x)
    colour = ax.plot(x, density, label=law.label)[0].get_color()
    ax.fill_between(x, density, color=colour, alpha=0.15, linewidth=0)
    if atoms:
        _stems(ax, atoms, colour)
    ax.set_xlabel(law.label + (f" (infinite with chance {law.defect:.3g})" if law.defect else ""))
    ax.set_ylabel("probability" if not continuous else "density; probability of an atom" if atoms else "density")
    ax.autoscale()
    ax.set_ylim(bottom=0)
    return ax


def _range(law: Distribution) -> tuple[float, float]:
    """Where nearly all of the mass above the lowest value lies. A heavy tail is cut sooner, to leave the body seen."""
    lo, hi = law.support()
    spread = float(law.sf(lo)) - law.defect
    if not spread > 1e-290:
        return lo, lo
    body, tail = law.isf(law.defect + spread * np.array([0.1, 0.002]))
    end = min(float(tail), lo + 4 * (float(body) - lo))
    return lo, hi if hi < math.inf and hi - lo <= 3 * (end - lo) else end


def _stems(ax: Any, atoms: dict[float, float], colour: Any) -> None:
    heaviest = sorted(atoms, key=atoms.__getitem__)[-_MOST_STEMS:]
    masses = [atoms[position] for position in heaviest]
    ax.vlines(heaviest, 0, masses, color=colour, linewidth=2 if len(atoms) < 40 else 1)
    ax.plot(heaviest, masses, "o", color=colour, markersize=6 if len(atoms) < 40 else 2, clip_on=False)
    if len(atoms) <= 3:
        for position, mass in atoms.items():
            ax.annotate(f"{mass:.3g}", (position, mass), xytext=(7, 0), textcoords="offset points", va="center")
