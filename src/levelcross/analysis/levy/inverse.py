"""Positive functions from their Laplace transforms, with relative errors, at any number of levels."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from levelcross._types import Array, Function
from levelcross.numerics.laplace_inversion import SPREAD, Contour

#: A third of the default tolerance. A level that misses it is inverted again by itself.
_GOAL = 3e-10
#: The rounding that a contour is balanced for: half a float's, since it averages out over the nodes.
_NODE_ROUNDING = 5e-17
#: The second contour is longer by this factor, so that no node, and hence no rounding, is shared.
_UNLIKE = 1.07
#: An attempt must bring the error below this share of what it was for another to be made.
_PROGRESS = 0.7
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
    if not len(x):
        return x, x

    def moved(s: Array) -> Array:
        return transform(s + growth)

    places = np.log(x / x.max()) / math.log(SPREAD)
    groups, members = np.unique(np.ceil(places), return_inverse=True)
    terms, errors = _interpolants(moved, x.max() * SPREAD**groups)
    logs = chebyshev.chebval(2 * (places - groups[members]) + 1, terms[:, members], tensor=False)
    poor = np.flatnonzero(~(errors <= _GOAL))
    errors = errors[members]
    for group in poor:
        mine = members == group
        logs[mine], errors[mine] = _inverted(moved, x[mine])
    return logs + growth * x, errors


@cache
def _fixed_rule() -> tuple[Array, Array]:
    """The nodes of two unlike contours, and the weights that give the function at Chebyshev points from each."""
    times = SPREAD ** ((_POINTS - 1) / 2)
    first, second = (Contour(end, end * SPREAD, precision=precision) for end, precision in ((2.0, 1e-18), (1.7, 1e-17)))
    weights = np.zeros((2, len(times), first.count + second.count), complex)
    weights[0, :, : first.count], weights[1, :, first.count :] = first.weights(times), second.weights(times)
    return np.append(first.nodes(), second.nodes()), weights


def _interpolants(transform: Function, longest: Array) -> tuple[Array, Array]:
    """Chebyshev terms of the logarithm on the stretch below each of these levels, and its error on each.

    One call of the transform then serves any number of levels, wherever the function is smooth.
    """
    nodes, weights = _fixed_rule()
    with np.errstate(all="ignore"):
        values, check = (weights @ (transform(nodes[:, None] / longest) / longest)).real
        terms = _TO_TERMS @ np.log(values)
        errors = 3 * (abs(check / values - 1).max(axis=0) + abs(terms[-3:]).sum(axis=0)) + 1e-12
    return np.where(np.isfinite(terms), terms, 0.0), errors


def _inverted(transform: Function, x: Array) -> tuple[Array, Array]:
    """On two contours, whose disagreement shows the rounding inside the user's function."""
    unit = float(x.max())
    t = x / unit
    values, errors = np.zeros(x.shape), np.full(x.shape, math.inf)
    for attempt, (stretch, doubling) in enumerate(_ATTEMPTS):
        contours = [
            Contour(end, end / float(t.min()), precision=_NODE_ROUNDING) for end in (stretch, _UNLIKE * stretch)
        ]
        with np.errstate(all="ignore"):
            first, second = (transform(contour.nodes(contour.count << doubling) / unit) / unit for contour in contours)
            if not (np.isfinite(first).all() and np.isfinite(second).all()):
                break
            found = contours[0].invert(first, t, bound=0.0)
            check = (contours[1].weights(t, len(second)) @ second).real
            missed = (found.errors + 2 * abs(check - found.values)) / found.values
        missed[~(missed > 0)] = math.inf
        gained = missed.max() < _PROGRESS * errors.max()
        values = np.where(missed < errors, found.values, values)
        errors = np.minimum(missed, errors)
        if errors.max() <= _GOAL or (attempt > 2 and not gained):
            break
    with np.errstate(divide="ignore"):
        return np.log(values), errors
