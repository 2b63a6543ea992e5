"""How every adaptive mesh cuts a cell: at a kink, else toward a singular end, else in half.

Which cells to cut is each solver's own choice. Cuts that are free to move are round binary numbers, so that cells
have equal widths and share their blocks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array

#: Sorted levels, and how much each matters: the size of its jump, or `inf`.
Breakpoints = tuple[Array, Array]

#: A cell narrower than this share of its level has too few floats in it to be cut.
NARROWEST = 1e-13
#: A kink closer to an edge than this share of the cell's width does no harm there.
_HARMLESS = 1e-6
#: A kink's score is its weight times this plus t (1 - t), at the place t in the cell. One at the middle harms most.
_SCORE_AT_EDGE = 0.1
#: A kink is worth an edge if it has this share of the cell's scores. Among many equal ones, halving does better.
_DOMINANT = 0.2
#: A cut within this share of the width from an edge leaves the cell nearly as wide, so the cell is halved as well.
_LOPSIDED = 0.1
#: Late terms of one sign point to a singular upper end, and alternating ones to the lower. If they have fallen by less
#: than the first factor, cuts go down to the width over the second; the milder case comes last.
_SINGULARITIES = ((0.1, 256), (2e-3, 16))
#: A cut in the middle may move by this share of the width to a rounder number.
_MIDDLE_SLACK = 0.2
#: Graded cells grow by this ratio, at which 16 terms still give 8 digits beside a singular point.
_GRADING = 4.0


def power_below(x: float) -> float:
    """The largest power of two that is at most x."""
    return math.ldexp(0.5, math.frexp(x)[1])


def rounded(x: float, slack: float) -> float:
    """A round number within `slack` of x."""
    unit = power_below(2 * slack)
    return round(x / unit) * unit


def middle(lo: float, hi: float) -> float:
    """A round number near the middle of a cell."""
    return rounded((lo + hi) / 2, _MIDDLE_SLACK * (hi - lo))


def graded(edge: float, narrowest: float, widest: float, ratio: float = _GRADING) -> list[float]:
    """Edges at growing distances from this one: above it, or below it if the two distances are negative."""
    distance = math.copysign(max(abs(narrowest), 10 * NARROWEST * edge), narrowest)
    edges = []
    while abs(distance) < abs(widest):
        edges.append(rounded(edge + distance, abs(distance) / 3))
        distance *= ratio
    return edges


def cuts(lo: float, hi: float, terms: Array | None = None, breakpoints: Breakpoints | None = None) -> list[float]:
    """Where to cut one cell. There is no cut if it is too narrow.

    Args:
        lo: Its lower edge.
        hi: Its upper edge.
        terms: The real Legendre terms of the solution on it, if they should be searched for a singular end.
        breakpoints: Where the solution may have a kink.
    """
    if not hi - lo > NARROWEST * hi:
        return []
    if breakpoints is not None and (found := _at_kink(lo, hi, breakpoints)):
        return found
    if terms is not None and (found := _toward_singular_end(lo, hi, terms)):
        return found
    return [middle(lo, hi)]


def split(
    edges: Array,
    marked: NDArray[Any],
    terms: Array | Sequence[Array] | None = None,
    breakpoints: Breakpoints | None = None,
) -> Array:
    """The mesh with the marked cells cut, given the `terms` of every cell. With neither argument they are halved."""
    found: list[float] = []
    for index in np.flatnonzero(marked).tolist():
        found += cuts(
            float(edges[index]), float(edges[index + 1]), None if terms is None else terms[index], breakpoints
        )
    return np.union1d(edges, found)


def _at_kink(lo: float, hi: float, breakpoints: Breakpoints) -> list[float]:
    width = hi - lo
    margin = NARROWEST * hi + _HARMLESS * width
    first, last = np.searchsorted(breakpoints[0], [lo + margin, hi - margin])
    if last <= first:
        return []
    levels = breakpoints[0][first:last]
    places = (levels - lo) / width
    scores = np.minimum(breakpoints[1][first:last], 1.0) * (_SCORE_AT_EDGE + places * (1 - places))
    best = scores.argmax()
    if not scores[best] > _DOMINANT * scores.sum():
        return []
    if _LOPSIDED < places[best] < 1 - _LOPSIDED:
        return [float(levels[best])]
    return [float(levels[best]), middle(lo, hi)]


def _toward_singular_end(lo: float, hi: float, terms: Array) -> list[float]:
    late = terms[len(terms) // 2 :]
    neighbours = np.sign(late[1:]) * np.sign(late[:-1])
    if (neighbours > 0).all():
        edge, width = hi, lo - hi
    elif (neighbours < 0).all():
        edge, width = lo, hi - lo
    else:
        return []
    for fall, depth in _SINGULARITIES:
        if abs(late[-1]) > fall * abs(late[0]):
            return [level for level in graded(edge, width / depth, width / 2) if lo < level < hi]
    return []
