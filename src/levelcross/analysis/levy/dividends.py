"""De Finetti's problem: dividends that are paid at a barrier until ruin, and the barrier that pays the most.

From a capital u up to the barrier b they are worth `W(u) / W′(b)`, so the best barrier is where W′ is least. W′ can
have several local minima (Azcue and Muler, 2005), and falls by a jump at each atom of the claims.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from levelcross._types import Array, Values
from levelcross.errors import AccuracyError
from levelcross.parts import checks
from levelcross.results import accuracy
from levelcross.results.arguments import levels

#: The search looks at this many levels in each doubling of its range, and at every level where W′ may jump.
_PER_OCTAVE = 128
#: It begins so many doublings below a typical length, since a Gaussian part can put a minimum near 0.
_OCTAVES_BELOW = 16
#: Beyond this many typical lengths it gives up.
_FARTHEST = 1e12
#: So many of the lowest local minima on that grid are followed to the bottom.
_CANDIDATES = 8
#: Each of these steps narrows a bracket 32 times, which takes one cell of the grid to rounding.
_ZOOMS, _ZOOM_POINTS = 8, 65
#: Logarithms of W′ that are this close are equal as far as the solver can tell.
_EQUAL_LOG_SLOPES = 1e-11
#: Half widths, as shares of the level, over which a polynomial is fitted to a smooth minimum.
_FIT_WIDTHS = (3e-2, 3e-3)


class Growth(Protocol):
    """The scale function W for one discount rate.

    Attributes:
        length: A typical length.
        kinks: Levels at which W′ may jump.
    """

    length: float
    kinks: Array

    def log_values(self, x: Array) -> Array:
        """The logarithm of W."""

    def log_slopes(self, x: Array) -> Array:
        """The logarithm of W′, as the value of dividends at a barrier there needs it."""

    def log_least_slope_beyond(self, level: float) -> float:
        """A lower bound on that at all higher levels."""


def dividends(growth: Growth, capital: ArrayLike, barrier: float) -> Values:
    """Their expected present value. Capital above the barrier is paid out at once."""
    capitals = levels(capital, "capital")
    barrier = checks.number(barrier, "barrier")
    kept = np.clip(capitals, 0.0, barrier)
    logs = growth.log_values(kept.ravel()).reshape(kept.shape) - growth.log_slopes(np.array([barrier]))[0]
    with np.errstate(over="ignore"):
        return np.where(capitals < 0, 0.0, np.exp(logs) + (capitals - kept))[()]


def best_barrier(growth: Growth) -> float:
    """The highest level at which W′ is least."""
    with accuracy.quietly():  # a few digits are enough to rule a level out
        grid, logs = _scan(growth)
    padded = np.concatenate([[math.inf], logs, [math.inf]])
    dips = np.flatnonzero((logs <= padded[:-2]) & (logs <= padded[2:]))
    lowest = dips[np.argsort(logs[dips], kind="stable")[:_CANDIDATES]]
    # Between two points of the grid, W′ falls no further below them than it rises beside them.
    rises = np.maximum(logs[np.maximum(lowest - 1, 0)], logs[np.minimum(lowest + 1, len(logs) - 1)]) - logs[lowest]
    lowest = lowest[logs[lowest] - np.nan_to_num(rises) <= logs[lowest[0]] + _EQUAL_LOG_SLOPES]
    minima = [_bottom(growth, grid, index) for index in lowest.tolist()]
    least = min(log for _, log in minima)
    return max(level for level, log in minima if log <= least + _EQUAL_LOG_SLOPES)


def _scan(growth: Growth) -> tuple[Array, Array]:
    """Levels from 0 to where W′ is sure to stay above its least value so far, and its logarithm at each."""
    top = growth.length
    grid = np.append(0.0, top * 2.0 ** np.linspace(-_OCTAVES_BELOW, 0, _OCTAVES_BELOW * _PER_OCTAVE // 8))
    grid = np.unique([*grid, *np.linspace(0, top, 2 * _PER_OCTAVE), *growth.kinks[growth.kinks < top]])
    logs = growth.log_slopes(grid)
    while growth.log_least_slope_beyond(top) < logs.min() - _EQUAL_LOG_SLOPES:
        if top > _FARTHEST * growth.length:
            raise AccuracyError(f"a higher barrier may still pay more at level {top:.3g}; give a larger discount")
        kinks = growth.kinks[(growth.kinks > top) & (growth.kinks < 2 * top)]
        further = np.union1d(np.linspace(top, 2 * top, _PER_OCTAVE + 1)[1:], kinks)
        grid = np.append(grid, further)
        logs = np.append(logs, growth.log_slopes(further))
        top *= 2
    return grid, logs


def _bottom(growth: Growth, grid: Array, index: int) -> tuple[float, float]:
    """The local minimum beside a point of the grid, and the logarithm of W′ there."""
    level = float(grid[index])
    at_grid = least = float(growth.log_slopes(np.array([level]))[0])
    if not index:
        return level, least
    points = grid[index - 1 : index + 2]
    for _ in range(_ZOOMS):
        points = np.linspace(points[0], points[-1], _ZOOM_POINTS)
        logs = growth.log_slopes(points)
        best = int(logs.argmin())
        if logs[best] < least:
            level, least = float(points[best]), float(logs[best])
        points = points[max(best - 1, 0) : best + 2]
    if grid[index] in growth.kinks and at_grid <= least + _EQUAL_LOG_SLOPES:
        return float(grid[index]), at_grid
    return _polished(growth, level), least


def _polished(growth: Growth, level: float) -> float:
    """Comparing values finds a smooth minimum to half their digits. The root of a fit's derivative has nearly all."""
    for share in _FIT_WIDTHS:
        domain = [level * (1 - share), level * (1 + share)]
        fit = Chebyshev.interpolate(growth.log_slopes, 12, domain)
        if np.abs(fit.coef[-3:]).max() > _EQUAL_LOG_SLOPES:
            continue
        slope, bend = fit.truncate(10).deriv(), fit.truncate(10).deriv(2)
        root = level
        for _ in range(4):
            root -= float(slope(root) / bend(root)) if bend(root) > 0 else 0.0
        if domain[0] < root < domain[1]:
            return root
    return level
