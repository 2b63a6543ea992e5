"""How a law is shown: as a picture, and as a table in a notebook."""

from __future__ import annotations

import heapq
import html
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError, LevelcrossError, ModelError
from levelcross.numerics.floats import TINY
from levelcross.results.accuracy import quietly
from levelcross.results.drawing import axes, caption, picture_format, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["law_as_html", "picture_format", "plot_law", "roughly"]

#: A curve of this many points looks smooth, and more stems than the second merge into a block.
_POINTS, _MOST_STEMS = 400, 200
#: So few atoms get their masses written beside them, and up to the second number they get large dots.
_MOST_LISTED, _FEW_STEMS = 3, 40
#: The body of a law leaves out this share of it on either side.
_OUTSIDE_BODY = 0.002
#: A heavy tail is cut at so many medians from the start of the body, which would otherwise be a sliver.
_MOST_MEDIANS = 12
#: An end of the support is shown if that makes the range at most so many times as wide.
_WIDENING = 3
#: A tail is drawn down to this share of the law, the rarest loss that is commonly planned for.
_DEEPEST_TAIL = 1e-9
#: A tail that reaches out beyond so many medians is drawn over a logarithmic axis.
_LONG_TAIL = 300
#: A density and atoms share an axis if their heights are within this factor.
_SHARED_SCALE = 5


class Shown(Protocol):
    """What is needed of a law to show it."""

    label: str
    defect: float

    @property
    def atoms(self) -> dict[float, float]: ...
    @property
    def sf(self) -> Any: ...
    @property
    def cdf(self) -> Any: ...
    @property
    def pdf(self) -> Any: ...
    @property
    def ppf(self) -> Any: ...
    @property
    def isf(self) -> Any: ...
    def support(self) -> tuple[float, float]: ...
    def mean(self) -> float: ...
    def std(self) -> float: ...


def plot_law(law: Shown, ax: Axes | None = None, kind: str = "density") -> Axes:
    """Draws the density with its atoms, the distribution function, or the tail on a log scale."""
    drawings = {"density": _density, "cdf": _distribution_function, "tail": _tail}
    if kind not in drawings:
        raise ModelError(f"kind is {kind!r}; give 'density', 'cdf' or 'tail'")
    ax = axes(ax)
    with quietly():
        title, ylabel, error = drawings[kind](law, ax)
    if error:
        title += f" (relative error up to {error:.1g})"
    xlabel = law.label + _unit(law) + (f"; infinite with chance {law.defect:.3g}" if law.defect else "")
    return caption(ax, title, xlabel, ylabel)


def roughly(function: Callable[[Array], Any], x: Array) -> tuple[Array, float]:
    """Values for a picture, which shows fewer digits than a warning promises; and their error if it is worse still."""
    try:
        with quietly():
            return function(x), 0.0
    except AccuracyError as failure:
        if np.shape(failure.result) != x.shape or not np.isfinite(failure.result).all():
            raise
        return failure.result, failure.error


def _unit(law: Shown) -> str:
    if hasattr(law, "pmf"):
        return " (jobs)"
    if "workload" in law.label:
        return " (units of work)"
    return " (units of time)" if "time" in law.label or "period" in law.label else ""


def _density(law: Shown, ax: Axes) -> tuple[str, str, float]:
    """The density as a curve, and each atom as a stem whose height is its probability."""
    lo, hi = _body(law)
    atoms = {position: mass for position, mass in law.atoms.items() if lo <= position <= hi}
    if sum(atoms.values()) < _OUTSIDE_BODY:  # on a scale of their own, they would seem to matter
        atoms = {}
    if hasattr(law, "pmf"):
        counts = np.unique(np.linspace(lo, hi, _MOST_STEMS).round())
        atoms = dict(zip(counts.tolist(), law.pmf(counts).tolist(), strict=True))
    is_continuous = not hasattr(law, "pmf") and not math.isclose(sum(law.atoms.values()) + law.defect, 1)
    # Midpoints, because a density may be infinite at either end.
    x = lo + (hi - lo) * (np.arange(_POINTS) + 0.5) / _POINTS if is_continuous else np.empty(0)
    density, error = roughly(law.pdf, x)
    colour = ax.plot(x, density, label=law.label)[0].get_color()
    ax.fill_between(x, density, color=colour, alpha=0.15, linewidth=0)
    stretch = _stretch(density, atoms)
    if stretch != 1:
        to_mass: Any = partial(np.multiply, 1 / stretch)
        right = ax.secondary_yaxis("right", functions=(to_mass, partial(np.multiply, stretch)))
        right.set_ylabel("probability of an atom")
    if atoms:
        _stems(ax, atoms, stretch, colour)
    ax.margins(y=0.1)
    ax.autoscale()
    ax.set_ylim(bottom=0)
    ylabel = "density, or mass of an atom" if atoms and stretch == 1 else "density"
    return f"Distribution of the {law.label}", ylabel if is_continuous else "probability", error


def _stretch(density: Array, atoms: dict[float, float]) -> float:
    """A density has the units of the level. Where those would dwarf it or the atoms, each gets a scale of its own."""
    if not density.any() or not any(atoms.values()):
        return 1.0
    height = float(np.quantile(density, 0.98))  # not a singular end
    ratio = height / max(atoms.values())
    return 1.0 if not ratio or 1 / _SHARED_SCALE < ratio < _SHARED_SCALE else ratio


def _stems(ax: Axes, atoms: dict[float, float], stretch: float, colour: Any) -> None:
    heaviest = sorted(atoms, key=atoms.__getitem__)[-_MOST_STEMS:]
    masses = [stretch * atoms[position] for position in heaviest]
    are_few = len(atoms) < _FEW_STEMS
    ax.vlines(heaviest, 0, masses, color=colour, linewidth=2 if are_few else 1)
    ax.plot(heaviest, masses, "o", color=colour, markersize=6 if are_few else 2, clip_on=False)
    if len(atoms) <= _MOST_LISTED:
        for position, mass in atoms.items():
            is_right = position > sum(ax.get_xlim()) / 2
            placing: Any = {"xytext": (-4, 4), "ha": "right"} if is_right else {"xytext": (4, 4)}
            ax.annotate(f"{mass:.3g}", (position, stretch * mass), textcoords="offset points", **placing)


def _distribution_function(law: Shown, ax: Axes) -> tuple[str, str, float]:
    lo, hi = _body(law)
    x = _with_jumps(law, np.linspace(lo, hi if hi > lo else lo + 1, _POINTS))
    chances, error = roughly(law.cdf, x)
    ax.plot(x, chances, label=law.label)
    ax.set_ylim(0, 1.03)
    return f"Distribution function of the {law.label}", "probability of at most this", error


def _tail(law: Shown, ax: Axes) -> tuple[str, str, float]:
    lo, body_end = _body(law)
    median = _beyond(law, 0.5)
    end = body_end
    depth = _DEEPEST_TAIL
    while depth < _OUTSIDE_BODY:  # as deep as the law can be computed
        try:
            end = _beyond(law, depth)
            break
        except AccuracyError:
            depth *= 1000
    if end - lo > _LONG_TAIL * (median - lo) > 0:
        x = np.geomspace(max(lo, median / _MOST_MEDIANS), end, _POINTS)
        ax.set_xscale("log")
    else:
        # Short of the end, where the tail of a bounded law drops to zero.
        x = np.linspace(lo, end if end > lo else lo + 1, _POINTS, endpoint=False)
    x = _with_jumps(law, x)
    chances, error = roughly(law.sf, x)
    ax.plot(x, positive(chances), label=law.label)
    ax.set_yscale("log" if chances.any() else "linear")
    return f"Tail of the {law.label}", "probability of more than this", error


def _with_jumps(law: Shown, x: Array) -> Array:
    """These points, and both sides of each heavy atom among them, so that a jump is drawn upright."""
    inside = [atom for atom in law.atoms.items() if x[0] <= atom[0] <= x[-1]]
    positions = np.array([position for position, _ in heapq.nlargest(_MOST_STEMS, inside, key=lambda atom: atom[1])])
    return np.unique(np.concatenate([x, positions, np.nextafter(positions[positions > x[0]], -math.inf)]))


def _beyond(law: Shown, share: float) -> float:
    """The value beyond which lies this share of what is finite and above the lowest value."""
    lowest = law.support()[0]
    spread = float(law.sf(lowest)) - law.defect
    if not spread * share > TINY:
        return lowest
    return float(roughly(law.isf, np.array([law.defect + spread * share]))[0][0])


def _body(law: Shown) -> tuple[float, float]:
    """Where nearly all of the law lies. The ends of its support are included if they are near."""
    lowest, highest = law.support()
    start = min(float(roughly(law.ppf, np.array([_OUTSIDE_BODY * (1 - law.defect)]))[0][0]), _beyond(law, 0.5))
    end = min(_beyond(law, _OUTSIDE_BODY), start + _MOST_MEDIANS * (_beyond(law, 0.5) - start))
    if start == end:  # most of the law is one atom
        end = _beyond(law, _OUTSIDE_BODY)
    widest = _WIDENING * (end - start)
    return lowest if end - lowest <= widest else start, highest if highest - start <= widest else end


def law_as_html(law: Shown) -> str:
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
