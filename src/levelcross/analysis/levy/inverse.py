"""Positive functions from their Laplace transforms, with relative errors, at any number of levels."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev

from levelcross._types import Array, Function
from levelcross.analysis.inversion import Contour, contour_index

_GOAL = 3e-10
_PRECISION = 5e-17
#: How far the contour's period is stretched, which lessens rounding, and how often its nodes are doubled, for kinks.
_ATTEMPTS = ((1.0, 0), (4.0, 0), (4.0, 1), (2.0, 3), (2.0, 4))
_POINTS = chebyshev.chebpts1(24)
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


def log_inverse(transform: Function, x: Array, growth: float = 0.0) -> tuple[Array, Array]:
    """The function's logarithm at positive levels, and its relative errors.

    Args:
        transform: Analytic to the right of `growth`.
        x: A vector.
        growth: The function is taken to be `exp(growth * x)` times something that changes slowly.
    """
    logs, errors = np.empty(x.shape), np.empty(x.shape)
    groups = contour_index(x, float(x.max(initial=1e-300)))
    for group in np.unique(groups):
        mine = groups == group
        logs[mine], errors[mine] = _interpolated(lambda s: transform(s + growth), x[mine])
    return logs + growth * x, errors


def _interpolated(transform: Function, x: Array) -> tuple[Array, Array]:
    """For levels that share a contour. If they are many and the function is smooth, a few inversions serve them all."""
    lo, hi = math.log(x.min()), math.log(x.max())
    if len(x) > 2 * len(_POINTS) and hi > lo:
        logs, errors = _inverted(transform, np.exp(lo + (hi - lo) * (1 + _POINTS) / 2))
        if errors.max() < 3 * _GOAL and abs((terms := _TO_TERMS @ logs)[-3:]).sum() < _GOAL / 10:
            return chebyshev.chebval((2 * np.log(x) - lo - hi) / (hi - lo), terms), np.full(len(x), errors.max())
    return _inverted(transform, x)


def _inverted(transform: Function, x: Array) -> tuple[Array, Array]:
    """On two contours, whose disagreement shows the rounding inside the user's function."""
    unit = float(x.max())
    t = x / unit
    values, errors = np.zeros(x.shape), np.full(x.shape, math.inf)
    for attempt, (stretch, doubling) in enumerate(_ATTEMPTS):
        contours = [Contour(end, end / float(t.min()), precision=_PRECISION) for end in (stretch, 1.07 * stretch)]
        with np.errstate(all="ignore"):
            first, second = (transform(contour.nodes(contour.count << doubling) / unit) / unit for contour in contours)
            if not (np.isfinite(first).all() and np.isfinite(second).all()):
                break
            found = contours[0].invert(first, t, bound=0.0)
            check = (contours[1].weights(t, len(second)) @ second).real
            missed = (found.errors + 2 * abs(check - found.values)) / found.values
        missed[~(missed > 0)] = math.inf
        gained = missed.max() < 0.7 * errors.max()
        values, errors = np.where(missed < errors, (found.values, missed), (values, errors))
        if errors.max() <= _GOAL or (attempt > 2 and not gained):
            break
    with np.errstate(divide="ignore"):
        return np.log(values), errors
