"""Meshes that are refined after a solution is known. Edges are round binary numbers, so that cells share blocks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.analysis.dynamics import Dynamics

_SIGNS = (-1.0) ** np.arange(TERMS)


def power_below(x: float) -> float:
    """The largest power of two that is at most x."""
    return math.ldexp(0.5, math.frexp(x)[1])


def rounded(x: float, slack: float) -> float:
    """A round number within `slack` of x."""
    unit = power_below(2 * slack)
    return round(x / unit) * unit


def forced_edges(dynamics: Dynamics, upto: float) -> Array:
    """The levels at which the policy or a rate is known to jump, with the end if it is finite."""
    system, (points, ranks) = dynamics.system, dynamics.hints
    rule = system.policy.rule()
    joins = rule.join.breaks if rule is not None and rule.join is not None else ()
    breaks, sizes = system.policy._rough(system.work)
    known = [*system.speed.breaks, *dynamics.rate.breaks, *joins, *system.policy.breaks, dynamics.end]
    edges = np.unique(np.concatenate([points[ranks == math.inf], breaks[sizes == math.inf], known]))
    return edges[(edges > dynamics.start) & (edges <= upto) & (edges < math.inf)]


def graded(edge: float, narrowest: float, widest: float, ratio: float = 4.0) -> list[float]:
    """Edges at growing distances from this one: above it, or below it if the two distances are negative."""
    distance = math.copysign(max(abs(narrowest), 1e-12 * edge), narrowest)
    edges = []
    while abs(distance) < abs(widest):
        edges.append(rounded(edge + distance, abs(distance) / 3))
        distance *= ratio
    return edges


def split(edges: Array, marked: NDArray[Any], terms: Array, hints: tuple[Array, Array]) -> Array:
    """The mesh with some cells cut: at a hint, toward an end if their terms point to it, or else in the middle."""
    cuts = []
    for index in np.flatnonzero(marked).tolist():
        lo, hi = float(edges[index]), float(edges[index + 1])
        if hi - lo > 1e-13 * hi:
            cuts += _cuts(lo, hi, terms[index], hints)
    return np.union1d(edges, cuts)


def halve(edges: Array, marked: NDArray[Any]) -> Array:
    """The mesh with some cells cut near their middle."""
    cells = zip(edges[:-1][marked].tolist(), edges[1:][marked].tolist(), strict=True)
    return np.union1d(edges, [rounded((lo + hi) / 2, (hi - lo) / 5) for lo, hi in cells if hi - lo > 1e-13 * hi])


def _cuts(lo: float, hi: float, terms: Array, hints: tuple[Array, Array]) -> list[float]:
    width = hi - lo
    first, last = np.searchsorted(hints[0], [lo + 1e-13 * hi + 1e-6 * width, hi - 1e-13 * hi - 1e-6 * width])
    if last > first:
        points, ranks = hints[0][first:last], np.minimum(hints[1][first:last], 1.0)
        scores = ranks * (0.1 + (points - lo) * (hi - points) / width**2)
        best = float(points[scores.argmax()])
        if scores.max() > 0.2 * scores.sum():
            return [best] if abs(best - lo - width / 2) < 0.4 * width else [best, rounded(lo + width / 2, width / 5)]
    late = terms[TERMS // 2 :]
    if abs(late[-1]) > 2e-3 * abs(late[0]):
        for edge, signs, side in ((hi, 1.0, -1), (lo, _SIGNS[TERMS // 2 :], 1)):
            if abs(np.sign(late * signs).sum()) == len(late):
                depth = 256 if abs(late[-1]) > 0.1 * abs(late[0]) else 16
                return [x for x in graded(edge, side * width / depth, side * width / 2) if lo < x < hi]
    return [rounded(lo + width / 2, width / 5)]
