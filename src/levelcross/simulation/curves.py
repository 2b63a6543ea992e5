"""Tables of the integrals that carry a level along a curved path, made apart from the solver's on purpose."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array, Function
from levelcross.errors import AccuracyWarning
from levelcross.results.accuracy import warn

#: The relative misfit allowed in a cell: far below what any run can resolve.
_TOLERANCE = 1e-8
#: With more unfitted cells than this at once, halving has failed. A misfit below `_HARMLESS_MISFIT` is then let stand.
_MOST_CELLS = 2**15
_HARMLESS_MISFIT = 1e-4
#: The relative rounding of a short formula.
_FORMULA_NOISE = 1e-14
#: The decimals of the power law below the floor.
_POWER_DECIMALS = 4

#: A polynomial goes through the Chebyshev points of its cell, and is checked between them and at the ends.
_NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(core.TERMS) + 0.5) / core.TERMS)
_CHECKS = np.concatenate([[0.0], (_NODES[1:] + _NODES[:-1]) / 2, [1.0]])
_POINTS = np.concatenate([_NODES, _CHECKS])
_TO_TERMS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_TO_CHECKS = np.vander(_CHECKS, core.TERMS, increasing=True).T


class Span(NamedTuple):
    """Three powers of two.

    Attributes:
        floor: Below this a function is continued as a power law.
        typical: The size of a jump.
        anchor: The origin of integrals, near which they are most precise.
    """

    floor: float
    typical: float
    anchor: float


def power_curve(height: float, power: int) -> core.Curve:
    """The function `height * level**power`."""
    return core.Curve(1.0, height, power)


class CurveTable:
    """A function of the level, fitted by polynomials up to `top`, which grows by one octave at a time.

    Integrals are counted outward from the anchor, so growth leaves the earlier values as they were, bit for bit.
    A seeded run therefore does not depend on which thread asked first.

    Args:
        function: The vectorised function, which is not negative.
        name: What to call it in a warning.
        span: Where the table starts, and the origin of its integral.
        breaks: Levels at which the function is known to jump.
    """

    def __init__(self, function: Function, name: str, span: Span, breaks: Sequence[float]) -> None:
        self._function = function
        self._name = name
        self._breaks = np.asarray(breaks, dtype=float)
        self._floor, self._typical, anchor = span
        self._height, self._power = self._power_law()
        self._edges, self._terms = self._fit(self._floor, anchor)
        self._totals = np.append(-np.cumsum(_integrals(self._edges, self._terms)[::-1])[::-1], 0.0)

    def grow(self, top: float) -> None:
        """Extends the table to `top`."""
        edges, terms = self._fit(self._edges[-1], top)
        self._totals = np.append(self._totals, self._totals[-1] + np.cumsum(_integrals(edges, terms)))
        self._edges = np.append(self._edges, edges[1:])
        self._terms = np.vstack([self._terms, terms])

    def curve(self) -> core.Curve:
        """The table as it stands, for the compiled walk."""
        guide = np.searchsorted(self._edges, _slots(self._floor, self._edges[-1])).astype(np.int64)
        return core.Curve(self._floor, self._height, self._power, (self._edges, self._totals, self._terms, guide))

    def _power_law(self) -> tuple[float, float]:
        low, high = self._function(np.array([self._floor, 2 * self._floor]))
        if low == 0 or high == 0:
            return float(low), 0.0
        # Rounded, since whether the level ever reaches zero turns on this being exactly -1.
        return float(low), round(math.log2(high / low), _POWER_DECIMALS)

    def _fit(self, low: float, high: float) -> tuple[Array, Array]:
        """Halves cells until each polynomial fits. At a jump that ends with a cell that holds a single number."""
        edges = np.union1d(_slots(low, high), self._breaks[(self._breaks > low) & (self._breaks < high)])
        left, right = edges[:-1], edges[1:]
        noise = None
        lefts = []
        fits = []
        while left.size:
            values = self._sample(left, right)
            size = values.max(axis=1)
            if noise is None:
                # A formula such as 1 - exp(-x) or 5 - x is noisy near its root, and no halving would mend that.
                noise = size * (_FORMULA_NOISE + _FORMULA_NOISE * self._typical / left)
            # The first value is taken out, so that a constant is fitted exactly.
            terms = (values[:, : core.TERMS] - values[:, :1]) @ _TO_TERMS
            terms[:, 0] += values[:, 0]
            misfit = np.abs(terms @ _TO_CHECKS - values[:, core.TERMS :]).max(axis=1)
            rough = misfit > _TOLERANCE * size + noise
            if rough.sum() > _MOST_CELLS:
                self._settle_for_means(terms, values, rough, misfit / np.where(rough, size, 1), left)
                rough[:] = False
            lefts.append(left[~rough])
            fits.append(terms[~rough])
            middle = (left[rough] + right[rough]) / 2
            left = np.append(left[rough], middle)
            right = np.append(middle, right[rough])
            noise = np.tile(noise[rough], 2)
        left = np.concatenate(lefts)
        order = np.argsort(left)
        return np.append(left[order], high), np.vstack(fits)[order]

    def _sample(self, left: Array, right: Array) -> Array:
        points = left[:, None] + (right - left)[:, None] * _POINTS
        points = np.clip(points, np.nextafter(left, np.inf)[:, None], right[:, None])
        return self._function(points.ravel()).reshape(points.shape)

    def _settle_for_means(
        self, terms: Array, values: Array, rough: NDArray[np.bool_], misfit: Array, left: Array
    ) -> None:
        failed = rough & (misfit > _HARMLESS_MISFIT)
        if not failed.any():
            return
        terms[failed] = 0
        terms[failed, 0] = values[failed].mean(axis=1)
        message = (
            f"{self._name} varies too fast to follow above level {left[failed].min():.3g}, so the simulation uses "
            "local averages there. Give a smoother function."
        )
        warn(AccuracyWarning(message))


def _slots(low: float, high: float) -> Array:
    """The edges of the slots by which the compiled code finds a cell. `low` is one of them."""
    first, last = np.array([low, high]).view(np.int64)
    step = 1 << core.GUIDE_SHIFT
    return np.append((first + step * np.arange(-((first - last) // step))).view(np.float64), high)


def _integrals(edges: Array, terms: Array) -> Array:
    return np.maximum(np.diff(edges) * (terms / np.arange(1, core.TERMS + 1)).sum(axis=1), 0)
