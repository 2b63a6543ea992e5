"""Integrals to infinity, closed by extrapolating how fast they fall."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array

#: No integral is followed further than this many times its natural scale.
FARTHEST = 1e100

Integral: TypeAlias = Callable[[float, float], Scaled]

#: Each stretch that shows a tail's fall is this many times the one before: long enough to average out a ripple.
_STRETCH_GROWTH = 1.25
#: A fall from one stretch to the next, or a change in it, below this is rounding.
_NO_FALL = 1e-8
#: Beyond this a relative uncertainty says no more than that nothing is known.
_UNKNOWN = 10.0
#: A steady power that has no integral is believed from this many times the natural scale on.
_DIVERGENT_FROM = 1e15
#: A law's own tail is closed to about the accuracy of its table.
_TABLE_RTOL = 1e-14


def remainder(integral: Integral, x: float) -> tuple[Scaled | None, float]:
    """The integral from x on, judged from three stretches below x, each 1.25 times the last.

    A power law gives a geometric series, which is summed. Anything that falls faster is overestimated, and the
    uncertainty says so.

    Returns:
        The remainder and its relative uncertainty. For a function that is not falling fast enough to have an
        integral, None and the change in its rate of growth.
    """
    last = integral(x / _STRETCH_GROWTH, x)
    if last.log == -math.inf:
        return Scaled(), 0.0
    middle = integral(x / _STRETCH_GROWTH**2, x / _STRETCH_GROWTH)
    fall = middle.log - last.log
    change = abs(integral(x / _STRETCH_GROWTH**3, x / _STRETCH_GROWTH**2).log - middle.log - fall)
    if not fall > _NO_FALL:
        return None, change if change == change else math.inf
    share = -math.expm1(-fall)
    return last * Scaled.from_log(-fall) / share, min(change / share**2, _UNKNOWN)


def integrate_out(
    integral: Integral,
    lo: float,
    hi: float,
    extend: Callable[[float], float | None],
    *,
    farthest: float,
    rtol: float,
    regular_from: float = 0.0,
    envelope: Integral | None = None,
) -> Scaled | None:
    """The integral from `lo` to infinity, or None if it diverges. Its error includes the uncertainty about the closure.

    Args:
        integral: Over a finite interval.
        lo: Where it starts.
        hi: The first point at which to try a closure.
        extend: Gives the next such point, or None if nothing further counts.
        farthest: Where to give up.
        rtol: For the closure, relative to the whole.
        regular_from: Below this a remainder must be negligible, since the function may yet change its course.
        envelope: The integral of a larger function, which must then be the one that is negligible.
    """
    total = integral(lo, hi)
    while True:
        rest, uncertainty = remainder(integral, hi)
        if rest is not None:
            whole = total + rest
            unknown: Scaled | None = rest * uncertainty
            if hi < regular_from:
                unknown = rest if envelope is None else remainder(envelope, hi)[0]
            error = _share(unknown, whole)
            if error <= rtol or hi >= farthest:
                return whole.widened(error)
        elif hi >= farthest or (
            uncertainty < _NO_FALL and hi > max(regular_from, _DIVERGENT_FROM * farthest / FARTHEST)
        ):
            return None
        further = extend(hi)
        if further is None:
            return total
        total, hi = total + integral(hi, further), further


def _share(unknown: Scaled | None, whole: Scaled) -> float:
    if unknown is None or (unknown and not whole):
        return math.inf
    return float(unknown / whole) if unknown else 0.0


def table_tail(table: Table, lo: float, span: float, end: float = math.inf, power: int = 0) -> Scaled | None:
    """The integral of x**power times a table from `lo` to `end`, or None if it diverges. Past `span` it is regular."""
    if end < math.inf:
        return table.integral(lo, end, power)

    def integral(a: float, b: float) -> Scaled:
        return table.integral(a, b, power)

    return integrate_out(
        integral, lo, 2 * max(lo, span), lambda x: 4 * x, farthest=FARTHEST * max(lo, span), rtol=_TABLE_RTOL
    )


def log_tails(table: Table, x: Array, span: float, end: float = math.inf) -> Array:
    """Logarithms of the integrals of a table from each point to `end`, summed from the right."""
    points, back = np.unique(x, return_inverse=True)
    if not points.size:
        return points
    last = table_tail(table, points[-1], span, end)
    with np.errstate(divide="ignore"):
        parts = table.log_means(points[:-1], points[1:]) + np.log(np.diff(points))
    sums = np.logaddexp.accumulate(np.append(parts, math.inf if last is None else last.log)[::-1])
    return sums[::-1][back]
